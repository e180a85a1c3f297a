"""`uep study`."""

from __future__ import annotations

import argparse
from collections.abc import Collection
from pathlib import Path
from typing import Any

from .._support.checks import unknown
from ..experiments import settings_file
from ..experiments.errors import UserError
from .flags import add_settings, count, given_settings, nearby
from .output import add_output


def add_to(commands: Any) -> None:
    about = "find which scheme reaches an MNIST accuracy soonest, with each tuned alike"
    parser = commands.add_parser("study", help=about, description=about)
    parser.add_argument(
        "--seeds", type=count, default=5, metavar="N", help="fresh seeds to report (default: 5)"
    )
    parser.add_argument("--quick", action="store_true", help="a few steps under one latency, to try it out")
    parser.add_argument(
        "--also-latency",
        action="append",
        default=[],
        metavar="SPEC",
        help="study this latency too, such as trace:times.csv; may be repeated",
    )
    parser.add_argument(
        "--overhead",
        dest="also_overhead",
        type=float,
        default=0.0,
        metavar="X",
        help="the overhead under those latencies; also plots the gain of sample against the overhead",
    )
    parser.add_argument("--only-also", action="store_true", help="leave out the three built-in latencies")
    parser.add_argument("--contenders", nargs="+", metavar="NAME", help="race only these (default: all)")
    add_output(parser, "runs/study", pictures=False)
    add_settings(parser, "mnist", only=("data_dir", "offline", "device"))
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import study
    from ..experiments.sweeps import races

    own, given, out = arguments.also_overhead, given_settings(arguments), arguments.out
    others = [
        settings_file.build(settings_file.convert_all({"latency": spec}, Path(), "flags")).latency
        for spec in arguments.also_latency
    ]
    if (own or arguments.only_also) and not others:
        raise UserError("--overhead and --only-also are for the latencies of --also-latency; add one")
    if len({Path(each).name for each in others}) < len(others):
        raise UserError("two of --also-latency would share a column's name; rename one file")
    settings_file.build({"charge_work": True, "overhead": own})
    known = study.contenders(study.LATENCIES[0], 0)
    for name in (names := set(arguments.contenders or known)) - known.keys():
        raise UserError(unknown("contender", name, map(repr, known)))
    given["seeds"] = list(range(arguments.seeds))
    usual = [*((each, 0.0) for each in study.LATENCIES), (study.LATENCIES[0], None)]
    if arguments.quick:
        out, usual = out / "quick", usual[:1]
        given |= {"seeds": [0], "epochs": 1, "epoch_steps": 5, "validation": 100}

    def rows_of(latency: str, overhead: float | None, names: Collection[str], folder: Path) -> list[Any]:
        settings = {title: each | given for title, each in study.race(latency, overhead, names).items()}
        return races.run(settings, study.TARGET, folder, arguments.jobs)

    workers = [*([] if arguments.only_also else usual), *((each, own) for each in others)]
    rows = [row for each in workers for row in rows_of(*each, names, out)]
    text = races.save(rows, study.TARGET, out / "time-to-accuracy.csv")
    if own:
        rivals = "mds", study.SAMPLED
        pairs = {each: rows_of(others[0], each, rivals, out / "overhead") for each in (own, *study.OVERHEADS)}
        study.save_gains(pairs, own, out / "overhead.csv")
    print(f"\n{text}\nThe table, its CSV and a plot are in {nearby(arguments.out)}")
