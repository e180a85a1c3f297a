"""`uep study`."""

from __future__ import annotations

import argparse
import dataclasses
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
    from ..experiments import data
    from ..experiments.sweeps.study import overhead, results
    from ..experiments.sweeps.study.contenders import CONTENDERS, LATENCIES, Study

    recipe = {"epochs": 10, "shuffle": True, "eval_every": 20, "eval_growth": 0.05}
    base = settings_file.build({**given_settings(arguments), **recipe})
    others = [
        settings_file.build(settings_file.convert_all({"latency": spec}, Path(), "flags")).latency
        for spec in arguments.also_latency
    ]
    if (arguments.also_overhead or arguments.only_also) and not others:
        raise UserError("--overhead and --only-also are for the latencies of --also-latency; add one")
    settings_file.build({"charge_work": True, "overhead": arguments.also_overhead})
    for name in set(arguments.contenders or ()) - CONTENDERS.keys():
        raise UserError(unknown("contender", name, map(repr, CONTENDERS)))
    if notice := data.load(base.task, base.data_dir, base.offline).notice:
        print(notice)
    study = Study(
        out=arguments.out,
        base=base,
        seeds=arguments.seeds,
        latencies=[*(() if arguments.only_also else LATENCIES[: 1 if arguments.quick else None]), *others],
        overheads=dict.fromkeys(others, arguments.also_overhead),
        contenders={name: CONTENDERS[name] for name in arguments.contenders or CONTENDERS},
    )
    if arguments.quick:
        few: dict[str, Any] = {"seeds": 1, "validation": 100, "timed_steps": 20, "quick": True}
        study = dataclasses.replace(
            study, out=study.out / "quick", base=base.replace(epochs=1, epoch_steps=5), **few
        )
    text = results.tables(results.run(study, arguments.jobs))
    if arguments.also_overhead:
        overhead.run(dataclasses.replace(study, contenders=CONTENDERS), others[0], arguments.jobs)
    print(f"{text}\n\nThe tables, their CSV and a plot are in {nearby(study.out)}")
