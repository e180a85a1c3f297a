"""Every combination of the settings that are given several values."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from ..._support.checks import problems_of, unknown
from ...registry import SCHEMES
from .. import naming, settings_file, stored
from ..errors import UserError
from ..settings import Settings
from .entries import as_entry

MOST_COMBINATIONS = 100_000
#: The values of each setting.
Axes = Mapping[str, Sequence[Any]]


def swept(axes: Axes, runs: Sequence[Settings | None] = ()) -> list[str]:
    """The settings that have more than one value, or in which the entries make these runs differ."""
    entries = [*map(as_entry, axes["scheme"])]
    own = [name for entry in entries for name in (*entry.settings, *["options"] * bool(entry.options))]
    differing = [name for name in own if len({getattr(run, name) for run in runs if run}) > 1]
    return list(dict.fromkeys([*(name for name, listed in axes.items() if len(set(listed)) > 1), *differing]))


def combinations(values: Mapping[str, Any], axes: Axes) -> list[dict[str, Any]]:
    """`values`, with one value from each axis added in every possible way. A scheme gets only its options.

    The settings of a scheme's entry win, and its `label` is added, with the `entry` as it was typed.

    Raises:
        UserError: There are too many, a scheme is unknown, or no scheme declares one of the options.
    """
    if math.prod(map(len, axes.values())) > MOST_COMBINATIONS:
        raise UserError(f"this grid has more than {MOST_COMBINATIONS:,} combinations; sweep fewer values")
    points = [{**values, **dict(zip(axes, each, strict=True))} for each in itertools.product(*axes.values())]
    for point in points:
        point["scheme"] = (entry := as_entry(point["scheme"])).scheme
        if entry.scheme not in SCHEMES:
            settings_file.build(point)  # raises, with the names to choose from
        point["entry"] = entry
    declared = {point["scheme"]: SCHEMES[point["scheme"]].default_options for point in points}
    known = list(dict.fromkeys(option for options in declared.values() for option in options))
    for name in points[0].get("options", ()):
        if name not in known:
            raise UserError(
                unknown("option", name, known) if known else f"these schemes have no options; drop {name!r}"
            )
    for point in points:
        own, entry = declared[point["scheme"]], point["entry"]
        options = {name: value for name, value in point.get("options", {}).items() if name in own}
        point.update(
            entry.settings, options={**options, **entry.options}, label=entry.label, entry=entry.origin
        )
    return points


def titles(
    labels: Sequence[str | None],
    runs: Sequence[Settings],
    named: Sequence[dict[str, str]],
    *,
    tuned: bool = False,
) -> list[str | None]:
    """Each run's label, followed by what sets it apart from other runs with that label.

    Args:
        named: The words of each run's name.
        tuned: Tuning chose the runs, so two contenders may well have the same.
    """
    by_name, by_label = dict[str, str | None](), collections.defaultdict(list)
    for label, words in zip(labels, named, strict=True):
        if by_name.setdefault(name := "-".join(words.values()), label) != label and not tuned:
            raise UserError(f"two contenders are both {name}, and differ only in their label; drop one")
        by_label[label].append(words)
    varied = {
        label: {key for key in set().union(*group) if len({words.get(key) for words in group}) > 1}
        for label, group in by_label.items()
    }
    return [
        label
        and ", ".join(
            [label, *(text for key, text in naming.spoken(run, words).items() if key in varied[label])]
        )
        for label, run, words in zip(labels, runs, named, strict=True)
    ]


def build_each(points: Sequence[Mapping[str, Any]], *, quietly: bool = False) -> list[Settings | None]:
    """The settings of each combination. One that is invalid is None, and a printed line says why.

    Raises:
        UserError: All of them are invalid.
    """
    built: list[Settings | None] = []
    skipped = []
    points = [
        {name: value for name, value in point.items() if name not in ("label", "entry", "choice")}
        for point in points
    ]
    for point in points:
        problems = problems_of(lambda: built.append(stored.settings_of(**point)))  # noqa: B023 - called at once
        if problems:
            built.append(None)
            skipped.append(f"Skipping a combination with {point['scheme']}: {'; '.join(problems)}.")
    if not any(built):
        settings_file.build(points[0])  # raises
    for line in () if quietly else dict.fromkeys(skipped):
        print(line)
    return built
