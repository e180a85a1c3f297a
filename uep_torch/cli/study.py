"""`uep study`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..experiments import settings_file
from .flags import add_output, add_settings, count, given_settings, nearby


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
        help="study this latency too, such as empirical:times.csv; may be repeated",
    )
    add_output(parser, "runs/study")
    add_settings(parser, "mnist", only=("data_dir", "offline", "device"))
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import data
    from ..experiments.sweeps.study import results
    from ..experiments.sweeps.study.contenders import LATENCIES, Study
    from ..files import write_text

    recipe = {"epochs": 10, "shuffle": True, "eval_every": 20, "eval_growth": 0.05}
    base = settings_file.build({**given_settings(arguments), **recipe})
    others = [
        settings_file.build(settings_file.convert_all({"latency": spec}, Path(), "flags")).latency
        for spec in arguments.also_latency
    ]
    if notice := data.load(base.task, base.data_dir, base.offline).notice:
        print(notice)
    study = Study(out=arguments.out, base=base, seeds=arguments.seeds, latencies=[*LATENCIES, *others])
    if arguments.quick:
        few: dict[str, Any] = {
            "seeds": 1,
            "validation": 100,
            "timed_steps": 20,
            "latencies": [LATENCIES[0], *others],
        }
        study = Study(
            out=arguments.out / "quick", base=base.replace(epochs=1, epoch_steps=5), quick=True, **few
        )
    text = results.tables(results.run(study, arguments.jobs))
    write_text(study.out / "time-to-accuracy.md", text + "\n")
    print(f"{text}\n\nThe tables, their CSV and a plot are in {nearby(study.out)}")
