"""The pictures of a comparison."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..._support.checks import is_number
from .. import naming, report
from ..data.base import SAMPLE
from ..errors import UserError
from ..report import Record
from ..training.run_folder import Row
from .grid import Cell
from .tables import Measure, sound, values_of

SMOOTHING = 50
_LARGEST = 1e100


class Line(NamedTuple):
    """A contender's rows by seed, and which seeds diverged. Those are left out, unless all did."""

    label: str
    scheme: str
    waits: bool
    logs: Sequence[list[Row]]
    diverged: Sequence[bool]


def plot(
    lines: Sequence[Line], measure: Measure, common: str, dataset: str, why_no_times: str | None
) -> Figure:
    """The accuracy or the loss against steps, and against simulated time unless there is `why_no_times`."""
    what, x = measure.what, "step" if why_no_times else "simulated_time"
    figure, (by_step, by_time) = report.panels(2, 2)
    figure.set_size_inches(10, 5)
    by_step.set(xlabel="step", ylabel=f"training {what}, last {SMOOTHING} steps")
    by_time.set(xlabel=x.replace("_", " "), ylabel=f"{measure.split} {what}")
    for (label, _, waits, by_seed, lost), style in zip(
        lines, report.styles([each.scheme for each in lines]), strict=True
    ):
        if any(lost):
            label += f" ({sum(lost)} of {len(lost)} seeds diverged)"
            by_seed = [rows for rows, is_lost in zip(by_seed, lost, strict=True) if not is_lost] or by_seed
        _draw(by_step, [_curve(rows, "step", f"train_{what}", SMOOTHING) for rows in by_seed], style, label)
        tested = [_curve(rows, x, measure.column) for rows in _evaluated_alike(by_seed, measure.column)]
        if waits or why_no_times:
            _draw(by_time, tested, style)
        elif last := [curve[-1, 1] for curve in tested if len(curve)]:
            by_time.axhline(np.mean(last), color=style["color"], linestyle=style["linestyle"], lw=1)
    if not (why_no_times or all(each.waits for each in lines)):
        note = f"Horizontal line: the final {what} of exact, which has\nno workers and so no simulated time"
        by_time.set_title(note, fontsize="small")
    if not why_no_times and 0 < by_time.dataLim.x1 < math.inf and any(each.waits for each in lines):
        report.log_time(by_time)
    seeds = max(len(each.logs) for each in lines)
    spread = f"Means of {seeds} seeds; bands are ± one standard deviation." if seeds > 1 else "One seed."
    report.set_title(
        figure, spread + _of_data(dataset), common and f"Common settings: {common}", why_no_times or ""
    )
    return figure


def _of_data(dataset: str) -> str:
    return " On the built-in sample of MNIST." * (dataset == SAMPLE)


def _evaluated_alike(by_seed: Sequence[list[Row]], column: str) -> list[list[Row]]:
    """The rows of the steps at which any seed was evaluated. The others are interpolated there."""
    own = [
        np.array([(row["step"], row[column]) for row in rows if column in row]).reshape(-1, 2).T
        for rows in by_seed
    ]
    first = max((steps[0] for steps, _ in own if len(steps)), default=0)
    shown = {step for steps, _ in own for step in steps.tolist() if step >= first}
    return [
        [
            {**row, column: float(np.interp(row["step"], steps, values))}
            for row in rows
            if row["step"] in shown and row["step"] <= steps.max(initial=-1)
        ]
        for rows, (steps, values) in zip(by_seed, own, strict=True)
    ]


def labels_of(cells: Sequence[Cell]) -> tuple[list[str], str]:
    """The legend's labels, and the settings that they leave out. A baseline or a label is kept."""
    own = [cell for cell in cells if cell.words]
    short, common = report.legend_labels(
        [naming.spoken(c.first, c.words) for c in own], [naming.ignored(c.first) for c in own]
    )
    by_title = {cell.title: label for cell, label in zip(own, short, strict=True) if not cell.is_labelled}
    return [by_title.get(cell.title, cell.title) for cell in cells], common


def _draw(axes: Any, curves: list[np.ndarray], style: dict[str, Any], label: str = "") -> None:
    """The mean of the seeds that got to each point, in a band of one standard deviation."""
    points = np.ma.masked_all((len(curves), max(map(len, curves)), 2))
    for own, curve in zip(points, curves, strict=True):
        own[: len(curve)] = curve
    (x, mean), deviation = points.mean(0).T, points[..., 1].std(0, ddof=1)
    axes.plot(x, mean, label=report.in_legend(label), markevery=max(1, len(x) // 6), markersize=4, **style)
    if len(curves) > 1:
        axes.fill_between(x, mean - deviation, mean + deviation, color=style["color"], alpha=0.15, lw=0)


def _curve(rows: list[Row], x: str, y: str, smoothing: int = 1) -> np.ndarray:
    """(points, 2) without those that are too large to draw."""
    points = np.array([(row[x], row[y]) for row in rows if y in row]).reshape(-1, 2)
    points = points[(np.abs(points) < _LARGEST).all(1)]
    return np.stack([points[:, 0], report.smooth(points[:, 1], smoothing)], 1)


def require_swept_number(cells: Sequence[Cell], name: str) -> None:
    """Refuse an `--against` that has nothing to draw."""
    values = [values_of(cell.first) for cell in cells]
    names = dict.fromkeys(name for each in values for name in each)
    swept = [name for name in names if len({each[name] for each in values if _is_finite(each.get(name))}) > 1]
    if name not in swept:
        choices = (
            f"choose from {', '.join(swept)}" if swept else "give one several values, as in --tmax 0.5 1 2"
        )
        raise UserError(
            f"--against needs a setting or an option that has several numbers, and {name} has not; {choices}"
        )


def plot_against(
    cells: Sequence[Cell], records: Sequence[list[Record]], measure: Measure, name: str
) -> Figure:
    """The final accuracy or loss against a setting. Cells that differ in nothing else make one line."""
    lines: dict[str, list[tuple[Cell, Any, list[float]]]] = {}
    for cell, seeds in zip(cells, records, strict=True):
        x, column = values_of(cell.first).get(name), measure.column
        # Which of the other settings are ignored may depend on this one, so all of them count.
        others = {**values_of(cell.first, ignored=True), name: _is_finite(x) or x}
        label = cell.is_labelled and _without(cell, name, _is_finite(x)).title
        line = lines.setdefault(repr([others, label]), [])
        line.append((cell, x, [seed[column] for seed in sound(seeds)]))
    figure, (axes,) = report.panels(1, 1)
    figure.set_size_inches(7, 5)
    labels, common = labels_of(
        [_without(line[0][0], name, _is_finite(line[0][1])) for line in lines.values()]
    )
    styles = report.styles([line[0][0].first.scheme for line in lines.values()])
    for line, label, style in zip(lines.values(), map(report.in_legend, labels), styles, strict=True):
        points = [(x, *report.mean_and_deviation(found)) for _, x, found in line if found]
        if points and _is_finite(line[0][1]):
            x, means, deviations = zip(*sorted(points, key=lambda point: point[0]), strict=True)
            axes.errorbar(x, means, [each or 0 for each in deviations], label=label, capsize=2, **style)
        elif points:  # it ignores the setting, or has no finite value of it
            axes.axhline(points[0][1], label=label, color=style["color"], linestyle=style["linestyle"], lw=1)
    axes.set(xlabel=naming.in_words(name), ylabel=f"final {measure.split} {measure.what}")
    if 0 < 10 * axes.dataLim.x0 <= axes.dataLim.x1:
        report.log_time(axes)
    report.set_title(
        figure,
        "Means over the seeds, ± one standard deviation." + _of_data(records[0][0]["dataset"]),
        common and f"Common settings: {common}",
    )
    return figure


def _without(cell: Cell, name: str, is_drawn: bool) -> Cell:
    """The cell, with the setting on the x axis left out of its title and its words."""
    key = name if hasattr(cell.first, name) else "options"
    if not is_drawn:
        return cell
    phrase = (
        f"{name} {values_of(cell.first)[name]}"
        if key == "options"
        else naming.spoken(cell.first, {key: ""})[key]
    )
    words = {**cell.words}
    if key == "options" and key in words:
        words[key] = words[key].replace(naming.option_word(name, values_of(cell.first)[name]), "").strip("-")
    words = {each: word for each, word in words.items() if word and (each != key or key == "options")}
    return cell._replace(title=cell.title.replace(f", {phrase}", ""), words=words)


def _is_finite(value: Any) -> bool:
    return is_number(value) and math.isfinite(value)
