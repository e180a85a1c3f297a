"""Tables and pictures of results."""

from __future__ import annotations

import csv
import io
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from ..files import atomic, write_text
from ..tables import table as table

Record = Mapping[str, Any]


def write_csv(path: Path, records: Sequence[Record]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({name: None for record in records for name in record}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(
        {k: f"{v:.10g}" if isinstance(v, float) else v for k, v in each.items()} for each in records
    )
    write_text(path, text.getvalue())


def spread(values: Sequence[float], form: str) -> str:
    """The mean, and the standard deviation if there is more than one value."""
    mean = f"{statistics.fmean(values):{form}}"
    return f"{mean} ± {statistics.stdev(values):{form}}" if len(values) > 1 else mean


def time_to(times: Sequence[float | None]) -> str:
    """How long several seeds took to reach an accuracy. None is a seed that never did."""
    reached = [time for time in times if time is not None]
    if not reached:
        return "not reached"
    shown = spread(reached, ",.0f" if max(reached) >= 100 else ".2f")
    return shown if len(reached) == len(times) else f"{shown} ({len(reached)} of {len(times)})"


def smooth(values: np.ndarray, width: int) -> np.ndarray:
    """The centred moving mean, over fewer values at the ends."""
    sums, at = np.concatenate([[0], np.cumsum(values)]), np.arange(len(values))
    start, stop = (at - width // 2).clip(0), (at + (width + 1) // 2).clip(max=len(values))
    return (sums[stop] - sums[start]) / (stop - start)


def panels(count: int, columns: int, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure and its axes. It needs no screen, and leaves pyplot's state alone."""
    rows = -(-count // columns)
    figure = Figure(figsize=(max(6.4, 4 * columns), 3.2 * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def log_time(axes: Any) -> None:
    """A logarithmic x axis with short labels; matplotlib's own collide on a range of a decade or two."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3) if high < 1000 * low else (1,)))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Figure, path: Path) -> None:
    """Save a figure, with one legend below all its panels."""
    entries = {
        name: line
        for axes in figure.axes
        for line, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 8)))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
    with atomic(path) as scratch:
        figure.savefig(scratch, format="png", dpi=100)
