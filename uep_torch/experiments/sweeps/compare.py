"""A grid of runs, side by side."""

from __future__ import annotations

import operator
import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...tasks import OWN_TASKS
from .. import naming, report
from ..errors import UserError
from ..output import Output
from ..report import Record
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.run_folder import Row
from ..training.trainer import Trainer
from .grid import Cell
from .parallel import folder_of, run_all

SMOOTHING = 50
_TARGETS = (0.8, 0.9)
#: What the table shows for the times of `exact`.
_NO_TIME = "no workers"


def run(cells: Sequence[Cell], targets: Sequence[float] | None, output: Output, jobs: int) -> list[Record]:
    """Finish every run, write the CSV and the picture, and return the table's lines.

    Args:
        targets: The accuracies to reach, or the losses if there are no class labels.
    """
    inputs = [Inputs.read(cell.first) for cell in cells]
    for notice in dict.fromkeys(notice for each in inputs for notice in each.notices()):
        print(notice)
    if len({cell.first.level for cell in cells if cell.first.waits}) > 1:
        print(
            "The simulated times of the two levels cannot be compared: a step's tasks differ in size and "
            "number."
        )
    has_labels = cells[0].first.task not in OWN_TASKS or Trainer(cells[0].first, inputs[0].dataset).has_labels
    what, targets = "accuracy" if has_labels else "loss", targets or (_TARGETS if has_labels else ())
    if has_labels and not all(0 < target <= 1 for target in targets):
        raise UserError(f"--targets must be accuracies from 0 to 1, not {targets}")
    run_all([run for cell in cells for run in cell.runs.values()], jobs, "runs")
    logs = [[folder_of(run).read_rows() for run in cell.runs.values()] for cell in cells]
    lines, records = [], []
    for cell, by_seed in zip(cells, logs, strict=True):
        pairs = zip(cell.runs.values(), by_seed, strict=True)
        found = [_record(cell.title, run, rows, targets, what) for run, rows in pairs]
        lines.append(_line(cell, found, targets, what))
        records += found
    figure = plot(cells, logs, what)
    if moved := report.save_results(records, output.table("results"), figure, output.picture("compare")):
        print(moved)
    return lines


def plot(cells: Sequence[Cell], logs: Sequence[list[list[Row]]], what: str = "accuracy") -> Figure:
    """The accuracy or the loss against steps and against simulated time, from each cell's rows by seed."""
    figure, (by_step, by_time) = report.panels(2, 2)
    figure.set_size_inches(10, 5)
    by_step.set(xlabel="step", ylabel=f"training {what}, last {SMOOTHING} steps")
    by_time.set(xlabel="simulated time", ylabel=_held_out(cells[0].first, what).replace("_", " "))
    labels, common = _labels(cells)
    styles = report.styles([cell.first.scheme for cell in cells])
    for cell, by_seed, label, style in zip(cells, logs, labels, styles, strict=True):
        steps, accuracies = _curves(by_seed, "step", f"train_{what}")
        _draw(by_step, steps, np.array([report.smooth(each, SMOOTHING) for each in accuracies]), style, label)
        times, accuracies = _curves(by_seed, "simulated_time", _held_out(cell.first, what))
        if cell.first.waits:
            _draw(by_time, times, accuracies, style)
        elif len(times):
            by_time.axhline(
                accuracies[:, -1].mean(), color=style["color"], linestyle=style["linestyle"], lw=1
            )
    if not all(cell.first.waits for cell in cells):
        note = f"Horizontal line: the final {what} of exact, which has\nno workers and so no simulated time"
        by_time.set_title(note, fontsize="small")
    if any(rows[-1]["simulated_time"] for by_seed in logs for rows in by_seed):
        report.log_time(by_time)
    seeds = max(map(len, logs))
    spread = f"Means of {seeds} seeds; bands are ± one standard deviation." if seeds > 1 else "One seed."
    report.set_title(figure, spread, common and f"Common settings: {common}")
    return figure


def _labels(cells: Sequence[Cell]) -> tuple[list[str], str]:
    """The legend's labels, and the settings that they leave out. A baseline keeps its own title."""
    own = [cell for cell in cells if cell.words]
    short, common = report.legend_labels(
        [naming.spoken(c.first, c.words) for c in own], [naming.ignored(c.first) for c in own]
    )
    by_title = {cell.title: label for cell, label in zip(own, short, strict=True)}
    return [by_title.get(cell.title, cell.title) for cell in cells], common


def _draw(axes: Any, x: np.ndarray, y: np.ndarray, style: dict[str, Any], label: str | None = None) -> None:
    """The mean of (seeds, points) values, in a band of one standard deviation."""
    axes.plot(x, mean := y.mean(0), label=label, markevery=max(1, len(x) // 6), markersize=4, **style)
    if len(y) > 1:
        deviation = y.std(0, ddof=1)
        axes.fill_between(x, mean - deviation, mean + deviation, color=style["color"], alpha=0.15, lw=0)


def _held_out(run: Settings, what: str) -> str:
    return f"{'validation' if run.validation else 'test'}_{what}"


def _curves(logs: list[list[Row]], x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
    """(points,) the seeds' mean x, and (seeds, points) each one's y, as far as all of them go."""
    curves = [[(row[x], row[y]) for row in rows if y in row] for rows in logs]
    length = min(map(len, curves))
    points = np.array([curve[:length] for curve in curves]).reshape(len(logs), length, 2)
    return points[..., 0].mean(0), points[..., 1]


def _record(name: str, run: Settings, rows: list[Row], targets: Sequence[float], what: str) -> Record:
    held_out, reaches = _held_out(run, what), operator.ge if what == "accuracy" else operator.le
    times = {
        f"time_to_{target:g}": next(
            (row["simulated_time"] for row in rows if held_out in row and reaches(row[held_out], target)),
            None,
        )
        for target in targets
    }
    return {
        "run": name,
        "seed": run.seed,
        "folder": folder_of(run).path.parent.name,
        **(folder_of(run).read_summary() or {}),
        **(times if run.waits else dict.fromkeys(["simulated_time", *times])),
    }


def _line(cell: Cell, seeds: list[Record], targets: Sequence[float], what: str) -> Record:
    sound = [seed for seed in seeds if seed["status"] != "diverged"]

    def column(key: str, form: str) -> str:
        return report.spread([seed[key] for seed in sound], form) if sound else "-"

    times = {f"time to {t:g}": report.time_to([seed[f"time_to_{t:g}"] for seed in seeds]) for t in targets}
    if cell.first.waits:
        times = {"simulated time": column("simulated_time", ",.0f"), **times}
    else:
        times = dict.fromkeys(["simulated time", *times], _NO_TIME)
    return {
        "run": cell.title,
        "seeds": str(len(sound))
        + (f" (+{len(seeds) - len(sound)} diverged)" if len(sound) < len(seeds) else ""),
        **{
            f"{split} {what}": column(f"{split}_{what}", ".3f" if what == "accuracy" else ".3g")
            for split in ("test", "train")
        },
        "recovered": f"{statistics.fmean(seed['recovered'] for seed in seeds):.1%}",
        **times,
    }
