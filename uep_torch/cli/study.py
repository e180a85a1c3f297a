"""`uep study`."""

from __future__ import annotations

import argparse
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
    add_output(parser, "runs/study")
    add_settings(parser, "mnist", only=("data_dir", "offline", "device"))
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from ..experiments import data
    from ..experiments.sweeps import study
    from ..files import write_text

    base = settings_file.build(
        {**given_settings(arguments), "epochs": 10, "eval_every": 20, "eval_growth": 0.08}
    )
    if notice := data.load(base.task, base.data_dir, base.offline).notice:
        print(notice)
    plan = study.Study(arguments.out, base, arguments.seeds)
    if arguments.quick:
        base = base.replace(epochs=1, epoch_steps=5)
        plan = study.Study(arguments.out / "quick", base, 1, 100, 20, study.LATENCIES[:1])
    text = study.tables(study.run(plan, arguments.jobs))
    write_text(plan.out / "time-to-accuracy.md", text + "\n")
    print(f"{text}\n\nThe tables, their CSV and a plot are in {nearby(plan.out)}")
