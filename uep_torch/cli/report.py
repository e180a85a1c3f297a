"""`uep report`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from .flags import add_targets


def add_to(commands: Any) -> None:
    about = "print the table of the finished runs in a folder, without training or loading a plugin"
    parser = commands.add_parser("report", help=about, description=about)
    parser.add_argument("folder", type=Path, help="the --out of a comparison, or any folder of runs")
    add_targets(parser)
    parser.set_defaults(run=run, to_resume=None)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments.sweeps.results import read

    print(read(arguments.folder, arguments.targets))
