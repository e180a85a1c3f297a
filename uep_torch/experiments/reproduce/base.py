"""What the figures have in common: their options, and drawing our curves beside the paper's points."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...registry import BUILT_IN
from .. import report
from ..output import Output
from ..report import Record

#: The colours of curves that are not schemes, such as classes. No built-in scheme has one of them.
_OTHER_CURVES = ("#004488", "#DDAA33", "#BB5566")


@dataclasses.dataclass(frozen=True, kw_only=True)
class FigureOptions:
    out: Path
    format: str = "png"
    quick: bool = False
    jobs: int = 1
    seeds: int = 10
    #: Training settings that say where and how to compute: the data's folder, the device and the like.
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    #: The CIFAR-10 runs to make, or none for all.
    schemes: Sequence[str] = ()
    #: The file of the one picture, if the user has named it.
    file: Path | None = None

    def picture(self, name: str) -> Path:
        return Output(self.out, self.format, self.file).picture(name)


class PaperCurve(NamedTuple):
    """One of our curves, and the paper's points for it if there are any. The points never enter the curve."""

    panel: str
    name: str
    x: np.ndarray
    y: np.ndarray
    paper: dict[float, float]

    def gaps(self) -> np.ndarray:
        """Absolute differences at those of the paper's points that our curve spans."""
        spanned = {x: y for x, y in self.paper.items() if self.x[0] <= x <= self.x[-1]}
        return np.abs(np.interp(list(spanned), self.x, self.y) - list(spanned.values()))


def publish(
    name: str,
    curves: Iterable[PaperCurve],
    options: FigureOptions,
    *,
    x: str,
    y: str,
    columns: int = 1,
    note: str = "",
) -> list[Record]:
    """Write a figure's picture, its CSV and its gaps, and return the gaps."""
    curves = list(curves)
    titles, names = (list(dict.fromkeys(getattr(c, field) for c in curves)) for field in ("panel", "name"))
    figure, axes = report.panels(len(titles), columns)
    figure.suptitle(
        "Lines: uep-torch. Circles: Tegin et al." + (f"\n{note}" if note else ""), fontsize="medium"
    )
    rows: list[Record] = []
    gaps: list[Record] = []
    for curve in curves:
        panel, scheme = axes[titles.index(curve.panel)], curve.name.split()[0].rstrip(",")
        colour = report.colour(scheme) if scheme in BUILT_IN else _OTHER_CURVES[names.index(curve.name)]
        panel.set(title=curve.panel, xlabel=x.replace("_", " "), ylabel=y.replace("_", " "))
        panel.plot(curve.x, curve.y, color=colour, label=curve.name, linewidth=1.2)
        panel.plot(
            list(curve.paper), list(curve.paper.values()), "o", color=colour, fillstyle="none", markersize=4
        )
        which = {"panel": curve.panel, "curve": curve.name}
        rows += [
            {**which, x: a, y: b, "paper": curve.paper.get(a)} for a, b in zip(curve.x, curve.y, strict=True)
        ]
        if len(found := curve.gaps()):
            gaps.append({**which, "points": len(found), "mean gap": found.mean(), "largest gap": found.max()})
    tables = {options.out / f"{name}.csv": rows, options.out / f"{name}-gaps.csv": gaps}
    report.save_results(tables, {options.picture(name): figure})
    return gaps
