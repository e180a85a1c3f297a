"""The runs of a comparison: every combination of the swept settings, each in a folder of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .. import naming
from ..settings import STEP_LEVEL, Settings
from . import combinations
from .combinations import Axes
from .parallel import folder_of, placed

_LOSSLESS: dict[str, Any] = {
    "tmax": math.inf,
    "quorum": None,
    "rescale": False,
    "workers": None,
    "options": {},
}
#: The settings that give exact gradients with workers.
BASELINES: dict[str, dict[str, Any]] = {
    "wait for all": {"scheme": "uncoded", **_LOSSLESS},
    "mds, no deadline": {"scheme": "mds", "encoding": "stacked", **_LOSSLESS},
    "factored mds, no deadline": {"scheme": "mds", "encoding": "factored", **_LOSSLESS},
}


class Cell(NamedTuple):
    """The runs that differ in their seed alone.

    Attributes:
        title: What tables call them.
        runs: Each seed's settings.
        words: The words of their name, by setting. A baseline has none.
    """

    title: str
    runs: dict[int, Settings]
    words: dict[str, str]

    @property
    def first(self) -> Settings:
        return next(iter(self.runs.values()))


def cells(values: Mapping[str, Any], axes: Axes, out: Path, *, baselines: bool) -> list[Cell]:
    """The runs of a grid, placed in `out/<name>/seed<N>`. A setting that a scheme ignores adds no runs."""
    swept, points = combinations.swept(axes), combinations.combinations(values, axes)
    wanted: list[tuple[str | None, dict[str, Any]]] = [(None, point) for point in points]
    for (title, fields), point in itertools.product(BASELINES.items() if baselines else (), points):
        cuts_inner = point.get("partition") == "cxr" or point.get("level") == STEP_LEVEL
        if not (fields.get("encoding") == "factored" and cuts_inner):
            wanted.append((title, {**point, **fields}))
    built = combinations.build_each([point for _, point in wanted])
    found: dict[str, Cell] = {}
    for (baseline, _), settings in zip(wanted, built, strict=True):
        if settings is None:
            continue
        name = naming.run_name(settings, swept)
        runs = found[name].runs if name in found else {}
        first = runs.setdefault(settings.seed, _placed(settings, out / name, swept))
        naming.require_same_latency(first, settings)
        words = naming.parts(settings, swept)
        rest = [
            naming.spoken(settings, words)[key]
            for key in swept
            if key in words and key not in BASELINES.get(baseline or "", ())
        ]
        found[name] = Cell(", ".join([baseline, *rest]), runs, {}) if baseline else Cell(name, runs, words)
    return list(found.values())


def _placed(settings: Settings, folder: Path, swept: Collection[str]) -> Settings:
    """Place a run in `folder`, allowing for what the first release, with its shorter names, left on disk."""
    seed = f"seed{settings.seed}"
    usual, old = placed(settings, folder / seed), placed(settings, folder.with_name(settings.label()) / seed)

    def changes(run: Settings) -> set[str] | None:
        return set(folder_of(run).changes(run)) if folder_of(run).config.exists() else None

    if changes(usual) is None:
        is_there = changes(old) == set() and not ("epochs" in swept and folder_of(old).is_extended_by(old))
        return old if is_there and not folder_of(old).has_other_data(old) else usual
    taken = (changes(usual) or set()) - naming.NAMED_IF_SWEPT - {"latency"}
    return placed(settings, folder.with_name(f"{folder.name}-2") / seed) if taken else usual
