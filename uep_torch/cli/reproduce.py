"""`uep reproduce`."""

from __future__ import annotations

import argparse
from typing import Any

from .._support.checks import unknown
from ..experiments import reproduce, settings_file
from ..experiments.errors import UserError
from .flags import add_settings, count, given_settings, nearby
from .output import add_output, output_of

_FOR_CIFAR_ONLY = ("bfloat16",)


def add_to(commands: Any) -> None:
    about = "make the paper's figures, with the paper's points and the gap to them"
    parser = commands.add_parser("reproduce", help=about, description=about)
    parser.add_argument(
        "figures", nargs="+", metavar="FIGURE", help=f"all, or any of {', '.join(reproduce.FIGURES)}"
    )
    parser.add_argument("--quick", action="store_true", help="one seed and a few steps, to try it out")
    parser.add_argument(
        "--seeds", type=count, default=10, metavar="N", help="seeds of an MNIST curve (default: 10)"
    )
    parser.add_argument(
        "--schemes",
        nargs="+",
        default=(),
        type=str.lower,
        metavar="NAME",
        help="make only these CIFAR-10 runs",
    )
    add_output(parser, "runs/reproduce")
    add_settings(parser, "mnist", only=("data_dir", "offline", "device", "threads", *_FOR_CIFAR_ONLY))
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import report
    from ..experiments.reproduce.base import FigureOptions
    from ..experiments.reproduce.figures import make
    from ..experiments.training.inputs import check_devices

    names = [name.lower() for name in arguments.figures]
    for name in names:
        if name not in (choices := ["all", *reproduce.FIGURES]):
            raise UserError(unknown("figure", name, choices))
    given = given_settings(arguments)
    check_devices(settings_file.build(given))
    output = output_of(arguments)
    if output.file and (len(names) > 1 or "all" in names):
        raise UserError(
            f"{output.file.name} can hold one figure; give --out a folder, and add --format {output.format}"
        )
    out = output.folder / "quick" if arguments.quick else output.folder
    for name in reproduce.FIGURES if "all" in names else names:
        values = {
            key: value for key, value in given.items() if name == "cifar10" or key not in _FOR_CIFAR_ONLY
        }
        shared = {name: getattr(arguments, name) for name in ("quick", "jobs", "seeds", "schemes")}
        options = FigureOptions(out=out, format=output.format, file=output.file, settings=values, **shared)
        gaps = make(name, options)
        print(
            f"{name}: {nearby(options.picture(name))} and {nearby(out / name)}.csv",
            report.table(gaps) if gaps else "",
            sep="\n",
            end="\n\n",
        )
