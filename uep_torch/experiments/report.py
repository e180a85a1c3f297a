"""Tables and pictures of results."""

from __future__ import annotations

import collections
import contextlib
import csv
import io
import itertools
import math
import statistics
import textwrap
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from .._support.files import atomic, write_text
from .._support.tables import as_cell
from .._support.tables import table as table
from .output import FORMATS

Record = Mapping[str, Any]
#: From the palettes of Okabe and Ito and of Paul Tol, which colour-blind readers can tell apart.
_COLOURS = {
    "exact": "#000000",
    "uncoded": "#0072B2",
    "now": "#DDCC77",
    "ew": "#D55E00",
    "repetition": "#882255",
    "weighted": "#56B4E9",
    "importance": "#CC79A7",
    "matdot": "#559955",
    "cyclic": "#E69F00",
    "fractional": "#661100",
    "mds": "#332288",
}
_OTHER_COLOURS = (
    "#777777",
    "#117733",
    "#AA4499",
    "#999933",
    "#6699CC",
    "#004D40",
    "#44AA99",
    "#CC6677",
    "#BBBBBB",
)
#: In inches.
_LEGEND_ROW = 0.21
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>pXh*P"


def colour(scheme: str) -> str:
    """A scheme's colour, which is the same in every plot. A user's scheme gets one by its name."""
    return _COLOURS.get(scheme) or _OTHER_COLOURS[zlib.crc32(scheme.encode()) % len(_OTHER_COLOURS)]


def styles(schemes: Sequence[str]) -> list[dict[str, Any]]:
    """Matplotlib's arguments for a curve of each scheme. Curves of one colour differ in their dashes."""
    used, found = collections.Counter[str](), []
    for own, marker in zip(map(colour, schemes), itertools.cycle(_MARKERS)):
        if used[own] >= len(_DASHES):
            own = min(
                _OTHER_COLOURS, key=lambda other: used[other] + len(_DASHES) * (other in map(colour, schemes))
            )
        dashes = _DASHES[used[own] % len(_DASHES)]
        found.append({"color": own, "linestyle": dashes, "marker": marker, "fillstyle": "none"})
        used[own] += 1
    return found


def legend_labels(
    names: Sequence[Mapping[str, str]], ignored: Sequence[Collection[str]]
) -> tuple[list[str], str]:
    """Each curve's label without the words that all curves have in common, and those words.

    Args:
        names: The words of each curve's name, by setting.
        ignored: The settings that have no effect on each curve, and so cannot set it apart.
    """
    common = {}
    for key in dict.fromkeys(key for words in names for key in words if key != "scheme"):
        found = [words.get(key) for words, unused in zip(names, ignored, strict=True) if key not in unused]
        if len(set(found)) == 1 and len(found) >= min(2, len(names)):
            common[key] = found[0] or ""
    labels = [", ".join(word for key, word in words.items() if key not in common) for words in names]
    return labels, ", ".join(common.values())


def write_csv(path: Path, records: Sequence[Record]) -> None:
    write_text(path, _csv_text(records))


def _csv_text(records: Sequence[Record]) -> str:
    text = io.StringIO()
    names = list({name: None for record in records for name in record})
    csv.writer(text, lineterminator="\n").writerows(
        [f"{v:.10g}" if isinstance(v, float) else as_cell(v) if isinstance(v, str) else v for v in row]
        for row in [names, *(map(record.get, names) for record in records)]
    )
    return text.getvalue()


def save_results(
    tables: Mapping[Path, Sequence[Record] | str], pictures: Mapping[Path, Figure | None]
) -> None:
    """Write tables and their pictures. Earlier ones with other results are first renamed, to `results-1.csv`.

    Args:
        tables: The records of each CSV file, or any other file's text.
        pictures: With None, there is no such picture this time, but an earlier one is renamed too.
    """
    texts = {path: each if isinstance(each, str) else _csv_text(each) for path, each in tables.items()}
    first = next(iter(tables))
    paths = [*tables, *(path.with_suffix(f".{format}") for path in pictures for format in FORMATS)]
    # All are written in full before any takes its place, so a full disk cannot leave a mixed set.
    with contextlib.ExitStack() as stack:
        for path, text in texts.items():
            stack.enter_context(atomic(path)).write_text(text, encoding="utf-8", newline="")
        for path, figure in pictures.items():
            if figure:
                _draw(figure, stack.enter_context(atomic(path)), path.suffix)
        earlier = [path for path in paths if path.exists()]
        same = [
            path.is_file() and path.read_bytes() == texts[path].encode() for path in earlier if path in texts
        ]
        if earlier and not (first.exists() and all(same)):
            for number in itertools.count(1):
                moved = {path: path.with_stem(f"{path.stem}-{number}") for path in paths}
                if not any(path.exists() for path in moved.values()):
                    break
            kept = [path.rename(moved[path]).name for path in earlier]
            print(f"{first.parent} held other results, which are kept as {' and '.join(kept)}.")


def spread(mean: float, deviation: float | None, form: str) -> str:
    """The mean, and the standard deviation if there is one."""
    return f"{mean:{form}}" if deviation is None else f"{mean:{form}} ± {deviation:{form}}"


def mean_and_deviation(values: Sequence[float]) -> tuple[float, float | None]:
    """There is no standard deviation of one value, or if one is infinite."""
    mean = sum(value / len(values) for value in values)
    return mean, statistics.stdev(values) if len(values) > 1 and math.isfinite(mean) else None


def in_legend(label: str) -> str:
    """Matplotlib leaves out a label that starts with an underscore."""
    return f" {label}" if label.startswith("_") else label


def smooth(values: np.ndarray, width: int, *, centred: bool = False) -> np.ndarray:
    """The mean of each value and those before it, `width` in all, or as many as there are.

    With `centred`, half of them come after it. That makes a rising curve start too high, so it is only for
    matching a published curve.
    """
    sums, at = np.concatenate([[0], np.cumsum(values)]), np.arange(len(values))
    stop = at + ((width + 1) // 2 if centred else 1)
    start, stop = (stop - width).clip(0), stop.clip(max=len(values))
    return (sums[stop] - sums[start]) / (stop - start)


def panels(count: int, columns: int, **options: Any) -> tuple[Figure, list[Any]]:
    """A figure and its axes. It needs no screen, and leaves pyplot's state alone."""
    rows = -(-count // columns)
    figure = Figure(figsize=(max(6.4, 4 * columns), 3.2 * rows + 0.8), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for each in axes:
        each.grid(alpha=0.3)
    return figure, axes


def set_title(figure: Figure, *lines: str) -> None:
    """Put the lines that are not empty above all panels, wrapped to the figure's width."""
    wrapped = [textwrap.fill(line, int(figure.get_figwidth() * 12)) for line in lines if line]
    figure.suptitle("\n".join(wrapped), fontsize="medium")


def log_time(axes: Any) -> None:
    """A logarithmic x axis with short labels; matplotlib's own overlap on a range of a decade or two."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if high < 4.2 * low:  # too narrow to be sure of three of the ticks below
        axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3))
    elif high < 10 * low:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2.5, 4, 6)))
    else:
        subs = (1, 2, 5) if high < 100 * low else (1, 3) if high < 1000 * low else (1,)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=subs))
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def save(figure: Figure, path: Path) -> None:
    """Save a figure in the format that its path names, with one legend below all its panels."""
    with atomic(path) as scratch:
        _draw(figure, scratch, path.suffix)


def with_legend(figure: Figure) -> Figure:
    """Give it one legend below all its panels. It grows by the legend's height, so they keep their size."""
    entries = {
        name: line
        for axes in figure.axes
        for line, name in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries and not figure.legends:
        columns = max(1, int(figure.get_figwidth() * 12 / (max(map(len, entries)) + 8)))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW * ((len(entries) - 1) // columns))
    legends = (text for legend in figure.legends for text in legend.get_texts())
    for text in (*figure.texts, *legends, *(axes.title for axes in figure.axes)):
        text.set_parse_math(False)  # they may hold a file's name, in which `$` would start a formula
    return figure


def _draw(figure: Figure, path: Path, suffix: str) -> None:
    with_legend(figure)
    with rc_context({"pdf.fonttype": 42}):  # publishers refuse the default Type 3 fonts
        figure.savefig(path, format=suffix.lower().lstrip("."), dpi=100)
