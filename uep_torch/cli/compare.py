"""`uep compare`."""

from __future__ import annotations

import argparse
from typing import Any

from ..experiments import plugins, settings_file
from ..experiments.errors import UserError
from ..experiments.settings import task_names
from ..experiments.settings_file import FIELDS
from ..experiments.sweeps.axes import DEFAULT_AXES, PLURALS
from ..experiments.sweeps.entries import NOT_SWEPT
from .axes import add_axes, read_axes
from .flags import (
    add_plugin,
    add_settings,
    add_targets,
    description,
    nearby,
    tensorboard_command,
)
from .output import add_output, output_of
from .train import for_task

_EXAMPLES = (
    "uep compare --schemes exact ew weighted --rescale --tmax 0.25 0.5",
    "uep compare --schemes importance --quorum 1 3 --lr 0.05 0.1 0.2 --baselines",
    "uep compare --schemes mds:tmax=inf,lr=0.4 ew:partition=cxr,lr=0.2,label=Paper",
    "uep compare --schemes mds ew:quorum=1,quorum=3,quorum=8 --tune lr quorum --targets 0.9",
    "uep compare --plugin examples/parity.py --schemes parity ew --tmax 2 6",
)


def add_to(commands: Any) -> None:
    about = "train every combination of the settings that are given several values, and compare them"
    parser = commands.add_parser(
        "compare",
        help=about,
        usage="%(prog)s [TASK] [--config FILE] [SETTING ...]",
        description=description(f"{about.capitalize()}.\nThe defaults shown are MNIST's.", _EXAMPLES),
    )
    parser.add_argument(
        "chosen_task",
        nargs="?",
        type=str.lower,
        choices=task_names(),
        help="the network, or a plugin's task (default: mnist)",
    )
    usual = settings_file.defaults("mnist")
    add_axes(parser, {name: " ".join(map(str, DEFAULT_AXES.get(name, [usual[name]]))) for name in PLURALS})
    add_targets(parser)
    parser.add_argument(
        "--tune",
        nargs="+",
        default=[],
        metavar="SETTING",
        help="choose these swept settings for each contender, by trials; lr needs only a first value",
    )
    parser.add_argument(
        "--baselines",
        action="store_true",
        help="add the runs with exact gradients: waiting for all workers, and mds in both encodings",
    )
    parser.add_argument(
        "--against", metavar="SETTING", help="also draw the final accuracy against this swept number"
    )
    parser.add_argument(
        "--cluster", metavar="ADDRESS", help="spread the runs over the workers of this Dask scheduler"
    )
    add_plugin(parser)
    add_output(parser, "runs/compare")
    add_settings(parser, "mnist", without=(*PLURALS, "run_dir", "resume"), several=FIELDS.keys() - NOT_SWEPT)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments.sweeps import comparing, means

    task, output, axes = _take_task(arguments), output_of(arguments), read_axes(arguments)
    if not (task or "task" in axes) and (
        own := [name for kind, name in plugins.registered if kind == "task"]
    ):
        raise UserError(
            f"a plugin has the task {own[0]}, so name one: uep compare {own[0]}, or uep compare mnist"
        )
    given = {"task": axes["task"][0]} if "task" in axes else {}
    axes["task"] = [for_task(given, task or given.get("task", "mnist"))["task"]]
    against = (arguments.against or "").lower().replace("-", "_")
    against = {plural: name for name, plural in PLURALS.items()}.get(against, against)
    against = against if against in FIELDS else arguments.against  # an option keeps its case
    print(
        comparing.compare(
            axes,
            output,
            arguments.targets,
            arguments.jobs,
            tune=arguments.tune,
            baselines=arguments.baselines,
            against=against,
            cluster=arguments.cluster,
        )
    )
    print(f"\nplot    {nearby(output.picture('compare'))}\ntable   {nearby(output.table('results'))}")
    print(f"summary {nearby(output.beside('summary').table('summary'))}")
    if arguments.tune:
        print(f"trials  {nearby(output.beside('tuning').table('tuning'))}")
    if against:
        print(f"against {nearby(output.beside('against').picture('against'))}")
    print(f"curves  {tensorboard_command(output.folder / means.FOLDER)}")
    print(f"seeds   {tensorboard_command(output.folder)}")


def _take_task(arguments: argparse.Namespace) -> str | None:
    """The task on the command line. After a flag with several values, it is parsed as the last of them."""
    if arguments.chosen_task:
        return arguments.chosen_task
    for name, value in vars(arguments).items():
        if name in (*FIELDS, "tune") and value and isinstance(value, list):
            for words in value if isinstance(value[0], list) else [value]:
                if len(words) > 1 and words[-1].lower() in task_names():
                    return words.pop().lower()
    return None
