"""Gradient codes on MNIST, each tuned alike: `python -m benchmarks.gradient_coding TRACE`. It resumes.

Work is charged under the default latency, and under the trace with its overhead. It is not charged on workers
that differ, since `song-choi` sizes its tasks by chances that the charge would change.
"""

from __future__ import annotations

import argparse
import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np

import uep_torch as uep
from uep_torch.experiments import plugins, report
from uep_torch.experiments.report import Record
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps.study import results
from uep_torch.experiments.sweeps.study.contenders import LATENCIES, TARGETS, Choice, Contender, Entry, Study

#: Every contender has 16 workers, and the older schemes 16 blocks, which puts them all on one clock.
CLASS_SIZES = (1, 3, 12)
WORKERS = sum(CLASS_SIZES)
QUORUMS = [Choice(quorum) for quorum in (14, 8, 4, 2, 1)]
_TOLERATED = [wait._replace(stragglers=s) for wait in (Choice(), *QUORUMS[1:]) for s in (1, 3)]
CONTENDERS = {
    "wait for all": Contender({"scheme": "fractional"}, [Choice(stragglers=0)], exact=True),
    "K-sync": Contender(
        {"scheme": "fractional", "options": {"stragglers": 0, "decoder": "one-step"}}, QUORUMS
    ),
    "fractional": Contender({"scheme": "fractional"}, _TOLERATED),
    "cyclic": Contender({"scheme": "cyclic"}, _TOLERATED),
    "ew": Contender({"scheme": "ew"}, [wait._replace(workers=WORKERS) for wait in QUORUMS]),
    "importance": Contender({"scheme": "importance"}, [wait._replace(workers=WORKERS) for wait in QUORUMS]),
    "song-choi": Contender(
        {"scheme": "song-choi"}, [Choice(reply_share=share) for share in (0.8, 0.4, 0.15)]
    ),
}
#: The mean times of a third of the workers each, where they differ.
MEANS = (0.5, 2, 8)


def cell_of(seeds: list[Record]) -> str:
    times = [each[f"time_to_{TARGETS[-1]:.2f}"] for each in seeds]
    if None in times:
        return f"not reached by {times.count(None)} of {len(times)}"
    mean, error = statistics.fmean(times), statistics.stdev(times) / math.sqrt(len(times))
    return f"{mean:,.0f} ± {error:,.0f} ({mean / seeds[0]['step_time']:,.0f} steps)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, help="times of at least 16 workers")
    parser.add_argument("--overhead", type=float, default=0.67, help="of the trace (default: %(default)s)")
    parser.add_argument("--data-dir", help="a folder with MNIST")
    parser.add_argument("--out", type=Path, default=Path("runs/gradient-coding"))
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    plugins.load([str(Path(__file__).parents[1] / "examples" / "song_choi.py")])
    arguments.out.mkdir(parents=True, exist_ok=True)
    if not (unequal := arguments.out.resolve() / "workers-that-differ.npy").exists():
        uep.Trace(np.random.default_rng(0).exponential(np.resize(MEANS, WORKERS), (5000, WORKERS))).save(
            unequal
        )
    recipe: dict[str, Any] = {"epochs": 10, "shuffle": True, "eval_every": 20, "eval_growth": 0.05}
    base = Settings.of(level="step", class_sizes=CLASS_SIZES, data_dir=arguments.data_dir, **recipe)
    columns = [
        Entry(LATENCIES[0], True, ""),
        Entry(f"trace:{arguments.trace.resolve()}", True, "", arguments.overhead),
        Entry(f"trace:{unequal}", False, ""),
    ]
    cells = [
        column._replace(contender=name)
        for name in CONTENDERS
        for column in columns
        if name != "song-choi" or not column.charge_work
    ]
    records = results.measure(
        Study(out=arguments.out, base=base, seeds=3, contenders=CONTENDERS), cells, arguments.jobs
    )
    report.write_csv(arguments.out / "gradient-coding.csv", records)
    table = {name: {"contender": name} | {each["latency"]: "" for each in records} for name in CONTENDERS}
    for (name, latency), seeds in results.grouped(records, "contender", "latency").items():
        table[name][latency] = cell_of(seeds)
    print(report.table(list(table.values())))


if __name__ == "__main__":
    main()
