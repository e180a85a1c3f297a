"""A tuned comparison on MNIST for each kind of worker, and one table and picture of them all."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from .. import report
from ..data.base import SAMPLE
from ..output import Output
from ..report import Record
from . import axes, comparing

RECIPE = {"epochs": 10, "shuffle": True, "lr": 0.4}


def run(races: Mapping[str, Mapping[str, Any]], target: float, out: Path, jobs: int) -> list[Record]:
    """Tune the rate and all that a contender's entries vary. Returns the rows of each `summary.csv`.

    Args:
        races: The settings of each comparison, by the name of its workers. Each entry has a label.
    """
    found: list[Record] = []
    for workers, settings in races.items():
        given = axes.read(({**RECIPE, "stop_accuracy": target, **settings}, Path(), "settings"))
        firsts: dict[str, dict[str, Any]] = {}
        varied = {"lr": None}
        for entry in given["scheme"]:
            first = firsts.setdefault(entry.label, own := {**entry.settings, **entry.options})
            varied |= dict.fromkeys(name for name in first | own if first.get(name) != own.get(name))
        print(f"\n{workers}:")
        output = Output(out / re.sub(r"[^\w.]+", "-", workers).strip("-"))
        print(race := comparing.compare(given, output, [target], jobs, tune=list(varied)))
        found += [{"workers": workers, **each} for each in race._summaries]
    return found


def _time(row: Record, target: float) -> tuple[float, float]:
    """The mean time and its standard error. NaN if a seed diverged."""
    mean, deviation = (row[f"time_to_{target:g}_{each}"] for each in ("mean", "std"))
    return mean or math.nan, (deviation or 0) / math.sqrt(row["seeds"] or 1)


def table(rows: Sequence[Record], target: float) -> str:
    lines = {row["run"]: {"contender": row["run"]} | {each["workers"]: "" for each in rows} for row in rows}
    for row in rows:
        (mean, error), is_bound = _time(row, target), row[f"time_to_{target:g}_is_lower_bound"]
        cell = "≥ " * is_bound + f"{mean:,.0f} ± {error:,.0f}"
        lines[row["run"]][row["workers"]] = "diverged" if row["diverged"] else cell
    return f"{_title(rows, target)}:\n\n{report.table(list(lines.values()))}\n"


def _title(rows: Sequence[Record], target: float) -> str:
    data = f" on {SAMPLE}" * (rows[0]["dataset"] == SAMPLE)
    return f"Simulated time to a test accuracy of {target:g}{data}, with its standard error"


def plot(rows: Sequence[Record], target: float) -> Figure:
    kinds, names = ([*dict.fromkeys(row[key] for row in rows)] for key in ("workers", "run"))
    figure, panels = report.panels(len(kinds), min(3, len(kinds)), sharey=True)
    for row in rows:
        (mean, error), is_bound = _time(row, target), row[f"time_to_{target:g}_is_lower_bound"]
        marker, label = (">", "a lower bound: some seed did not get there") if is_bound else ("o", None)
        panel = panels[kinds.index(row["workers"])]
        panel.errorbar(
            mean, names.index(row["run"]), xerr=error, fmt=marker, color="black", ms=4, label=label
        )
    for panel, kind in zip(panels, kinds, strict=False):
        panel.set_title(kind, fontsize="medium")
        panel.set_yticks(range(len(names)), names)
        panel.set_ylim(len(names) - 0.5, -0.5)
        if 0 < panel.dataLim.x1 < math.inf:
            report.log_time(panel)
    for panel in panels[len(kinds) :]:
        panel.remove()
    report.set_title(figure, _title(rows, target))
    return figure


def save(rows: Sequence[Record], target: float, path: Path) -> str:
    """Write the rows as this CSV file, with their table and their picture beside it. Returns the table."""
    tables: dict[Path, Any] = {path: rows, path.with_suffix(".md"): (text := table(rows, target))}
    report.save_results(tables, {path.with_suffix(".png"): plot(rows, target)})
    return text
