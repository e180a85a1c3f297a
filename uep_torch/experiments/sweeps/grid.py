"""The runs of a comparison: every combination of the swept settings, each in a folder of its own."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...tasks import OWN_TASKS
from .. import naming, settings_file
from ..errors import UserError
from ..settings import STEP_LEVEL, Settings
from ..training.run_folder import RunFolder
from . import combinations
from .combinations import Axes
from .parallel import placed

_LOSSLESS: dict[str, Any] = {
    "tmax": math.inf,
    "quorum": None,
    "rescale": False,
    "workers": None,
    "options": {},
    "policy": "none",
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
        is_labelled: The user has given the title, so legends show it too.
        choice: Words on what tuning chose.
    """

    title: str
    runs: dict[int, Settings]
    words: dict[str, str]
    is_labelled: bool = False
    choice: str = ""

    @property
    def first(self) -> Settings:
        return next(iter(self.runs.values()))


def points(values: Mapping[str, Any], axes: Axes, *, baselines: bool) -> list[dict[str, Any]]:
    """Every combination, and then any baselines."""
    return [*combinations.combinations(values, axes), *(_baselines(values, axes) if baselines else [])]


def cells(every: Sequence[dict[str, Any]], axes: Axes, out: Path, tuned: Sequence[str] = ()) -> list[Cell]:
    """The points' runs, placed in `out/<name>/seed<N>`. A setting that a scheme ignores adds no runs."""
    built, count = combinations.build_each(every), sum(point["entry"] is not None for point in every)
    swept = [
        *combinations.swept(axes, built[:count]),
        *(name for name in tuned if name in settings_file.FIELDS),
    ]
    # An entry that differs from a baseline only in how long it runs must not get the baseline's name.
    swept += sorted(naming.NAMED_IF_SWEPT.intersection(combinations.swept(axes, built)) - set(swept))
    valid = [(point, run) for point, run in zip(every, built, strict=True) if run]
    runs, own = [run for _, run in valid], sum(map(bool, built[:count]))
    named = naming.told_apart(runs, [naming.parts(run, swept) for run in runs])
    labels = combinations.titles(
        [point["label"] for point, _ in valid[:own]], runs[:own], named[:own], tuned=bool(tuned)
    )
    found: dict[object, Cell] = {}
    for (point, settings), words, label in itertools.zip_longest(valid, named, labels):
        name = naming.shortened("-".join(words.values()))
        key = (name, label) if tuned and label else name
        cell = found.setdefault(key, Cell(label or name, {}, words, bool(label), point.get("choice", "")))
        first = cell.runs.setdefault(settings.seed, _placed(settings, out / name, swept))
        naming.require_same_latency(first, settings)
        if (baseline := point["label"]) and not (label or cell.is_labelled):
            spoken = naming.spoken(settings, words)
            rest = [
                spoken[each] for each in swept if each in words and each not in (*BASELINES[baseline], *tuned)
            ]
            found[name] = Cell(", ".join([baseline, *rest]), cell.runs, {}, choice=cell.choice)
    for title, count in collections.Counter(cell.title for cell in found.values()).items():
        if count > 1:
            raise UserError(f"two contenders would both be called {title}; choose another label")
    return list(found.values())


def _baselines(values: Mapping[str, Any], axes: Axes) -> list[dict[str, Any]]:
    """They take the command's settings, and no entry's."""
    plain = combinations.combinations(values, {**axes, "scheme": ["mds"], "options": [{}]})
    return [
        {**point, **fields, "label": title, "entry": None}
        for (title, fields), point in itertools.product(BASELINES.items(), plain)
        if fields.get("encoding") != "factored"
        or not (point.get("partition") == "cxr" or point.get("level") == STEP_LEVEL)
    ]


def _placed(settings: Settings, folder: Path, swept: Collection[str]) -> Settings:
    """Place a run in `folder`, allowing for what the first release, with its shorter names, left on disk."""
    seed = f"seed{settings.seed}"
    usual, old = placed(settings, folder / seed), placed(settings, folder.with_name(settings.label()) / seed)

    def changes(run: Settings) -> set[str] | None:
        return set(RunFolder.of(run).changes(run)) if RunFolder.of(run).config.exists() else None

    if changes(usual) is None:
        is_there = changes(old) == set() and not ("epochs" in swept and RunFolder.of(old).is_extended_by(old))
        return old if is_there and not RunFolder.of(old).has_other_data(old) else usual
    if (
        settings.task in OWN_TASKS and RunFolder.of(usual).version < 6
    ):  # whatever its `shuffle`, it is refused
        return usual
    taken = (changes(usual) or set()) - naming.NAMED_IF_SWEPT - {"latency"}
    return placed(settings, folder.with_name(f"{folder.name}-2") / seed) if taken else usual
