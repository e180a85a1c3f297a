"""`uep loss`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._support.checks import missing_device
from ..config.fields import ProductFields
from ..experiments import data
from ..experiments.errors import UserError
from ..experiments.settings import CLUSTER, STEP_LEVEL, Settings
from ..latency.specs import describe_latency
from .axes import add_axes, read_axes
from .flags import add_plugin, add_settings, count, description, nearby
from .output import add_output, output_of

_NOT_SWEPT = ("scheme", "partition", "tmax", "grad_threshold")
#: The settings that bear on one product, and may have several values.
_SWEPT = (
    *(each.name for each in fields(ProductFields) if each.name not in _NOT_SWEPT),
    "backend",
    "product_device",
)
_SINGLE = ("level", "seed", "data_dir", "offline")
_SCHEMES = ["uncoded", "repetition", "mds", "now", "ew", "importance"]
_SYNTHETIC = ("paper", "paper-rxc", "paper-cxr")
#: The settings in which the paper's synthetic figures differ from its training, and how each is printed.
_IN_WORDS: dict[str, Callable[[Settings], str]] = {
    "workers": lambda run: str(run.workers or "as in the table"),
    "latency": lambda run: run.latency,
    "omega": lambda run: (
        f"{run.omega or 1:g}"
        if run.omega or run.config().latency.measured
        else f"blocks/{'machines' if run.machines else 'workers'}"
    ),
    "class_sizes": lambda run: " ".join(map(str, run.class_sizes)),
    "window_probs": lambda run: " ".join(map(str, run.window_probs)),
}
_SIZE, _LAYER = 90, 2
_EXAMPLES = (
    "uep loss --level step --workers 30 --schemes cyclic:stragglers=4 fractional:stragglers=4",
    "uep loss --config configs/synthetic.toml",
    "uep loss --schemes mds now ew --workers 15 30",
    "uep loss --schemes mds importance --sample 1 0.25 --matrices mnist",
    "uep loss --plugin examples/polynomial.py --schemes polynomial --options points=real points=complex",
)


def add_to(commands: Any) -> None:
    about = "plot one product's error against the replies and against the deadline"
    parser = commands.add_parser(
        "loss",
        help=about,
        usage="%(prog)s [--config FILE] [SETTING ...]",
        description=description(
            f"{about.capitalize()}.\nEach combination of the settings that have several values is a curve.",
            _EXAMPLES,
        ),
    )
    add_axes(parser, {"scheme": " ".join(_SCHEMES), "partition": "rxc", "tmax": "chosen from the latency"})
    parser.add_argument(
        "--matrices",
        nargs="+",
        metavar="SOURCE",
        help="paper (default): the paper's synthetic matrices for the first partition, or paper-rxc or "
        "paper-cxr; mnist: a real weight gradient; or your A and B, in one or two .npy, .npz or .pt files",
    )
    parser.add_argument("--size", type=count, metavar="N", help=f"of the paper's matrices (default: {_SIZE})")
    parser.add_argument("--layer", type=int, choices=(1, 2, 3), help=f"for mnist (default: {_LAYER})")
    parser.add_argument(
        "--trials", type=count, default=200, metavar="N", help="products behind each point (default: 200)"
    )
    add_plugin(parser)
    add_output(parser, "runs/loss", runs=False)
    helps = {
        "seed": "fixes the matrices and the trials",
        "sample": "first shrink the product to this fraction of its inner dimension, such as 0.25 or 1/3",
        "value_threshold": "zero the entries of both matrices that are no larger than this",
        "backend": "simulated or coded",
        "level": "product, or step for the weights that a gradient code gives the parts of a batch",
    }
    add_settings(parser, "mnist", only=(*_SWEPT, *_SINGLE), several=_SWEPT, helps=helps)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import report
    from ..experiments.loss import figure
    from ..experiments.sweeps import combinations, entries

    given = read_axes(arguments)
    given.pop("format_version", None)
    deadlines = given.pop("tmax", None)
    if deadlines and not all(0 <= deadline < math.inf for deadline in deadlines):
        raise UserError(f"deadlines must be finite and not negative, since they are plotted; not {deadlines}")
    if arguments.trials < 2:
        raise UserError("a standard error needs at least 2 trials; raise --trials")
    if len(given.get("level", ())) > 1:
        raise UserError("the two levels have different errors, so they cannot share a plot; give one level")
    values = {"tmax": math.inf, **{name: given.pop(name)[0] for name in _SINGLE if name in given}}
    axes = {"scheme": _SCHEMES, **{n: given.pop(n) for n in ("scheme", "partition", *_SWEPT) if n in given}}
    if given:
        print(f"Ignoring the settings that are for training: {', '.join(given)}.")
    for entry in map(entries.as_entry, axes["scheme"]):
        for name in entry.settings.keys() - {"partition", *_SWEPT}:
            remedy = "give --deadlines for all" if name == "tmax" else "drop it"
            raise UserError(f"a contender of uep loss cannot have a {name} of its own; {remedy}")
    points = combinations.combinations(values, axes)
    if any(point.get("backend") == CLUSTER for point in points):
        raise UserError("uep loss simulates its workers; give a cluster's times as --latency empirical:FILE")
    built = combinations.build_each(points)
    contenders, labels = (
        [*filter(None, built)],
        [p["label"] for p, run in zip(points, built, strict=True) if run],
    )
    for device in filter(None, dict.fromkeys(each.product_device for each in contenders)):
        if problem := missing_device(device):
            raise UserError(problem)
    for notice in filter(None, map(describe_latency, dict.fromkeys(each.latency for each in contenders))):
        print(notice)
    source, matrices = " ".join(arguments.matrices or ["paper"]).lower(), None
    if contenders[0].level != STEP_LEVEL:
        a, b, about = _matrices(source, arguments, contenders[0])
        matrices, about = (a, b), f"{about}, {len(a)}×{len(b)} times {len(b)}×{b.shape[1]}"
    elif arguments.matrices or arguments.size or arguments.layer:
        raise UserError("--level step measures the parts' weights, and needs no matrices; drop their flags")
    else:
        source, about = "", "The weights of a batch's parts, all equally important"
    (output := output_of(arguments)).picture("loss").parent.mkdir(parents=True, exist_ok=True)
    swept, trials = combinations.swept(axes, contenders), arguments.trials
    lines = figure.run(
        matrices,
        contenders,
        labels=labels,
        swept=swept,
        deadlines=deadlines,
        trials=trials,
        about=about,
        output=output,
    )
    if matrices:
        print(f"{about}.", *_settings_in_use(contenders, source), "", report.table(lines), "", sep="\n")
        print("A task's work is a fraction of the whole product's, and the bytes are those of all workers.")
    else:
        print(f"{about}.\n\n{report.table(lines)}\n\nA task's work is a fraction of the batch.")
    print("With no deadline, the wait ends at the replies needed. The final loss is from all replies.")
    print(f"\nplot    {nearby(output.picture('loss'))}\nvalues  {nearby(output.table('loss'))}")


def _settings_in_use(contenders: list[Settings], source: str) -> list[str]:
    """Lines that give the settings of the codes and the workers, and say whether they are the paper's."""
    from ..experiments.reproduce.theory import SYNTHETIC

    def listed(name: str) -> str:
        return " or ".join(dict.fromkeys(map(_IN_WORDS[name], contenders)))

    lines = ["Settings: " + "; ".join(f"{name} {listed(name)}" for name in _IN_WORDS) + "."]
    configs = [each.config() for each in contenders]
    if source in _SYNTHETIC:
        is_papers = all(getattr(c, name) == getattr(SYNTHETIC, name) for c in configs for name in _IN_WORDS)
        lines.append(
            "These are the settings of the paper's figures on these matrices."
            if is_papers
            else "The paper's figures on these matrices have other settings. For those, add "
            "--config configs/synthetic.toml in a clone."
        )
    return lines


def _matrices(source: str, arguments: argparse.Namespace, settings: Settings) -> tuple[Tensor, Tensor, str]:
    """A and B, and words that say what they are."""
    from ..experiments.loss import matrices, matrix_files

    if arguments.size and source not in _SYNTHETIC:
        raise UserError("--size is for the paper's synthetic matrices; drop it, or drop --matrices")
    if arguments.layer and source != "mnist":
        raise UserError("--layer is for a gradient of MNIST's network; add --matrices mnist")
    if source in _SYNTHETIC:
        partition, size = source.partition("-")[2] or settings.partition, arguments.size or _SIZE
        if size**2 > matrix_files.MOST_ENTRIES:
            raise UserError(f"--size is past the limit of {math.isqrt(matrix_files.MOST_ENTRIES)}; lower it")
        torch.manual_seed(settings.seed)
        return *matrices.synthetic(partition, size), f"The paper's synthetic matrices for {partition}"
    if source == "mnist":
        dataset, layer = data.load("mnist", settings.data_dir, settings.offline), arguments.layer or _LAYER
        if dataset.notice:
            print(dataset.notice)
        about = f"The weight gradient of layer {layer}, trained on {dataset.name}"
        return *matrices.mnist_gradient(dataset, layer, settings.seed), about
    paths = [Path(each).expanduser() for each in arguments.matrices]
    if len(paths) == 1 and not paths[0].suffix:
        raise UserError(f"--matrices takes {', '.join(_SYNTHETIC)}, mnist or files, not {source!r}")
    return *matrix_files.read(paths), f"The matrices in {' and '.join(path.name for path in paths)}"
