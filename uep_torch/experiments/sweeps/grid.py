"""The runs of a comparison: every combination of the swept settings, each in a folder of its own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .. import naming, settings_file
from ..errors import UserError
from ..settings import Settings
from .parallel import folder_of, placed

MOST_RUNS = 100_000
_LOSSLESS = {"tmax": math.inf, "quorum": None, "rescale": False, "workers": None}
#: The ways to lose nothing.
BASELINES: dict[str, dict[str, Any]] = {
    "wait for all": {"scheme": "uncoded", **_LOSSLESS},
    "mds, no deadline": {"scheme": "mds", "encoding": "stacked", **_LOSSLESS},
    "factored mds, no deadline": {"scheme": "mds", "encoding": "factored", **_LOSSLESS},
}


class Cell(NamedTuple):
    """The runs that differ in their seed alone, and what plots and tables call them."""

    title: str
    runs: dict[int, Settings]


def cells(
    values: Mapping[str, Any], axes: Mapping[str, Sequence[Any]], out: Path, *, baselines: bool
) -> list[Cell]:
    """Settings that a scheme ignores give it no further runs. Runs lie in `out/<name>/seed<N>`."""
    if math.prod(map(len, axes.values())) > MOST_RUNS:
        raise UserError(f"this grid has more than {MOST_RUNS:,} runs; sweep fewer values")
    swept = [name for name, listed in axes.items() if len(set(listed)) > 1]
    points = [{**values, **dict(zip(axes, each, strict=True))} for each in itertools.product(*axes.values())]
    wanted: list[tuple[str | None, dict[str, Any]]] = [(None, point) for point in points]
    for (title, fields), point in itertools.product(BASELINES.items() if baselines else (), points):
        if not (fields.get("encoding") == "factored" and point.get("partition") == "cxr"):
            wanted.append((title, {**point, **fields}))
    found: dict[str, Cell] = {}
    for baseline, point in wanted:
        settings = settings_file.build(point)
        name = naming.run_name(settings, swept)
        runs = found[name].runs if name in found else {}
        first = runs.setdefault(settings.seed, _placed(settings, out / name, swept))
        if first.latency != settings.latency and "latency" not in naming.ignored(settings):
            raise UserError(f"{first.latency} and {settings.latency} give runs one name; rename one file")
        words = naming.parts(settings, swept)
        rest = [words[key] for key in swept if key in words and key not in BASELINES.get(baseline or "", ())]
        found[name] = Cell(", ".join([baseline, *rest]) if baseline else name, runs)
    return list(found.values())


def _placed(settings: Settings, folder: Path, swept: Collection[str]) -> Settings:
    """The run in `folder`, unless format 1, whose names held fewer settings, has it or another run there."""
    seed = f"seed{settings.seed}"
    usual, old = placed(settings, folder / seed), placed(settings, folder.with_name(settings.label()) / seed)

    def changes(run: Settings) -> set[str] | None:
        return set(folder_of(run).changes(run)) if folder_of(run).config.exists() else None

    if changes(usual) is None:
        is_there = changes(old) == set() and not ("epochs" in swept and folder_of(old).is_extended_by(old))
        return old if is_there and not folder_of(old).has_other_data(old) else usual
    taken = (changes(usual) or set()) - naming.NAMED_IF_SWEPT - {"latency"}
    return placed(settings, folder.with_name(f"{folder.name}-2") / seed) if taken else usual
