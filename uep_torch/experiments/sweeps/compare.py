"""A grid of runs, side by side."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .. import report
from ..report import Record
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.run_folder import Row
from .grid import Cell
from .parallel import folder_of, run_all

SMOOTHING = 50


def run(cells: Sequence[Cell], targets: Sequence[float], out: Path, jobs: int) -> list[Record]:
    """Finish every run, write `results.csv` and `compare.png`, and return the table's lines."""
    runs = [run for cell in cells for run in cell.runs.values()]
    inputs = [Inputs.read(next(iter(cell.runs.values()))) for cell in cells]
    for notice in dict.fromkeys(notice for each in inputs for notice in each.notices()):
        print(notice)
    run_all(runs, jobs, "runs")
    held_out = _held_out(runs[0])
    figure, (by_step, by_time) = report.panels(2, 2)
    by_step.set(xlabel="step", ylabel=f"training accuracy, over {SMOOTHING} steps")
    by_time.set(xlabel="simulated time", ylabel=held_out.replace("_", " "))
    lines, records = [], []
    for number, (name, by_seed) in enumerate(cells):
        seeds = list(by_seed.values())
        logs = [folder_of(seed).read_rows() for seed in seeds]
        found = [_record(name, seed, rows, targets) for seed, rows in zip(seeds, logs, strict=True)]
        lines.append(_line(name, found, targets))
        records += found
        style = {"color": f"C{number % 10}", "linestyle": ("-", "--", ":", "-.")[number // 10 % 4]}
        steps, accuracy = _mean(logs, "step", "train_accuracy")
        by_step.plot(steps, report.smooth(accuracy, SMOOTHING), label=name, **style)
        if seeds[0].waits:
            by_time.plot(*_mean(logs, "simulated_time", _held_out(seeds[0])), **style)
    if any(line.get_xdata().any() for line in by_time.lines):
        report.log_time(by_time)
    report.write_csv(out / "results.csv", records)
    report.save(figure, out / "compare.png")
    return lines


def _held_out(run: Settings) -> str:
    return "validation_accuracy" if run.validation else "test_accuracy"


def _mean(logs: list[list[Row]], x: str, y: str) -> np.ndarray:
    """(2, points) the seeds' mean curve, as far as all of them go."""
    curves = [[(row[x], row[y]) for row in rows if y in row] for rows in logs]
    length = min(map(len, curves))
    return np.array([curve[:length] for curve in curves]).reshape(len(logs), length, 2).mean(0).T


def _record(name: str, run: Settings, rows: list[Row], targets: Sequence[float]) -> Record:
    held_out = _held_out(run)
    times = {
        f"time_to_{target:g}": next(
            (row["simulated_time"] for row in rows if row.get(held_out, 0) >= target), None
        )
        for target in targets
    }
    return {
        "run": name,
        "seed": run.seed,
        "folder": folder_of(run).path.parent.name,
        **(folder_of(run).read_summary() or {}),
        **times,
    }


def _line(name: str, seeds: list[Record], targets: Sequence[float]) -> Record:
    sound = [seed for seed in seeds if seed["status"] != "diverged"]

    def column(key: str, form: str) -> str:
        return report.spread([seed[key] for seed in sound], form) if sound else "-"

    return {
        "run": name,
        "seeds": str(len(sound))
        + (f" (+{len(seeds) - len(sound)} diverged)" if len(sound) < len(seeds) else ""),
        "test accuracy": column("test_accuracy", ".3f"),
        "train accuracy": column("train_accuracy", ".3f"),
        "recovered": f"{statistics.fmean(seed['recovered'] for seed in seeds):.1%}",
        "simulated time": column("simulated_time", ",.0f"),
        **{f"time to {t:g}": report.time_to([seed[f"time_to_{t:g}"] for seed in seeds]) for t in targets},
    }
