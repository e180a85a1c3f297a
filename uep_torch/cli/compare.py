"""`uep compare`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..experiments import settings_file
from ..experiments.errors import UserError
from ..experiments.settings import TASKS
from .flags import (
    add_output,
    add_plugin,
    add_settings,
    given_settings,
    nearby,
    split_commas,
    tensorboard_command,
)
from .train import for_task

#: The settings that may take several values, and the other spelling of each one's flag.
AXES = {"scheme": "schemes", "partition": "partitions", "tmax": "deadlines", "seed": "seeds"}
_DEFAULT_AXES: dict[str, list[Any]] = {"scheme": ["exact", "uncoded", "now", "ew"], "seed": [0, 1, 2]}


def add_to(commands: Any) -> None:
    about = "train a grid of schemes, partitions, deadlines and seeds, and compare them"
    parser = commands.add_parser(
        "compare",
        help=about,
        usage="%(prog)s [TASK] [--config FILE] [SETTING ...]",
        description=f"{about}. The defaults shown are MNIST's.",
    )
    parser.add_argument("chosen_task", nargs="?", choices=list(TASKS), help="the network (default: mnist)")
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file, with lists for the grid; flags win"
    )
    for name, plural in AXES.items():
        default = " ".join(map(str, _DEFAULT_AXES.get(name, [settings_file.defaults("mnist")[name]])))
        parser.add_argument(
            f"--{name}",
            f"--{plural}",
            dest=plural,
            nargs="+",
            metavar="VALUE",
            help=f"one or more (default: {default})",
        )
    parser.add_argument(
        "--targets",
        type=float,
        nargs="+",
        default=[0.8, 0.9],
        metavar="X",
        help="accuracies to time (default: 0.8 0.9)",
    )
    parser.add_argument(
        "--baselines",
        action="store_true",
        help="add the two that lose nothing: uncoded and mds with no deadline",
    )
    add_plugin(parser)
    add_output(parser, "runs/compare")
    add_settings(parser, "mnist", without=(*AXES, "run_dir", "resume"))
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import report
    from ..experiments.sweeps import compare

    if not all(0 < target <= 1 for target in arguments.targets):
        raise UserError(f"--targets must be accuracies from 0 to 1, not {arguments.targets}")
    path = arguments.config
    table = settings_file.read_table(path) if path else {}
    axes = {}
    for name, plural in AXES.items():
        listed = table.pop(plural, None) if name not in table else table.pop(name)
        if flag := getattr(arguments, plural):
            listed = flag if name == "tmax" else split_commas(flag)  # a comma there may be a decimal one
        if listed == []:
            raise UserError(f"{name} is an empty list; give one value or more")
        if (listed := _DEFAULT_AXES.get(name) if listed is None else listed) is not None:
            each = listed if isinstance(listed, list) else [listed]
            axes[name] = [settings_file.convert_all({name: value}, Path(), "grid")[name] for value in each]
    values = settings_file.convert_all(table, path.parent if path else Path(), f"settings in {path}")
    values.update(given_settings(arguments))
    values = for_task(values, arguments.chosen_task or values.get("task", "mnist"))
    out = arguments.out
    cells = compare.grid(values, axes, out)
    if arguments.baselines:
        cells.update(compare.baselines(values, axes, out))
    print(report.table(compare.run(cells, arguments.targets, out, arguments.jobs)))
    print(f"\nplot    {nearby(out / 'compare.png')}\ntable   {nearby(out / 'results.csv')}")
    print(f"curves  {tensorboard_command(out)}")
