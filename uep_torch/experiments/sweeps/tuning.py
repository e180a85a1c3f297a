"""Choosing each contender's settings, by trials on held-out examples and with seeds of their own."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..._support.checks import is_number, unknown
from ...registry import SCHEMES
from .. import data, naming, settings_file
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..training.trial import Verdict
from . import clocks, combinations
from .entries import NOT_SWEPT
from .processes import Jobs
from .searching import search
from .tables import Measure, plain_cell
from .trials import FORMAT_VERSION, run_searches

_FIRST_SEED, _SEEDS = 1000, 3
Point = dict[str, Any]


class Tuning(NamedTuple):
    """
    Attributes:
        points: The points that were chosen, each with every seed. Their `choice` has words on it.
        trials: A record of each.
    """

    points: list[Point]
    trials: list[Record]


def tuned(points: Sequence[Point], names: Sequence[str], measure: Measure, out: Path, jobs: Jobs) -> Tuning:
    """Choose among each contender's points, which differ only in these settings or options."""
    seeds = list(dict.fromkeys(point["seed"] for point in points))
    own_seeds = [*itertools.islice((n for n in itertools.count(_FIRST_SEED) if n not in seeds), _SEEDS)]
    contenders, given = _candidates([each for each in points if each["seed"] == seeds[0]], names)
    searches = [
        search(list(each), own_seeds, rates if "lr" in names else ())
        for each, rates in zip(contenders, given, strict=True)
    ]
    hardest = (max if measure.what == "accuracy" else min)(measure.targets, default=None)
    found, chosen, trials = run_searches(searches, hardest, out, jobs), [], list[Record]()
    for number, (own, (best, tried)) in enumerate(zip(contenders, found, strict=True), 1):
        first = best if best in own else next(run for run in own if run.replace(lr=best.lr) == best)
        point = {
            **own[first],
            "lr": best.lr,
            "validation": 0,
            "choice": _in_words(best, [*own], tried, names),
        }
        chosen += [{**point, "seed": seed} for seed in seeds]
        about = {"contender": number, "scheme": best.scheme, "label": point["label"]}
        trials += [about | _record(run, verdict, best, names, measure) for run, verdict in tried]
    return Tuning(chosen, trials)


def _candidates(
    points: Sequence[Point], names: Sequence[str]
) -> tuple[list[dict[Settings, Point]], list[list[float]]]:
    """Each contender's trials with their points, and its rates. An ignored setting adds no trial."""
    rates: dict[str, dict[float, None]] = {}
    groups: dict[str, dict[str, tuple[Settings, Point]]] = {}
    for point, run in zip(points, combinations.build_each(points), strict=True):
        if run:
            name = repr(naming.parts(run.replace(lr=1.0) if "lr" in names else run, names))
            groups.setdefault(_contender_of(point, names), {}).setdefault(name, (_for_trials(run), point))
            rates.setdefault(_contender_of(point, names), {})[run.lr] = None
    found = [dict(each.values()) for each in groups.values()]
    for problem in filter(
        None, (clocks.difference({naming.run_name(run): run for run in own}) for own in found)
    ):
        raise UserError(f"tuning cannot compare these trials' times, since {problem}")
    return found, [[*each] for each in rates.values()]


def _record(
    run: Settings, verdict: Verdict, best: Settings, names: Sequence[str], measure: Measure
) -> dict[str, Any]:
    last = -verdict.shortfall if measure.what == "accuracy" else verdict.shortfall
    return {
        "run": naming.run_name(run),
        **{name: plain_cell(_value(run, name)) for name in names},
        "seed": run.seed,
        "steps": verdict.steps,
        "cost": verdict.cost if verdict.cost < math.inf else None,
        f"validation_{measure.what}": last if math.isfinite(last) else None,
        "is_chosen": run.replace(seed=best.seed) == best,
        "dataset": data.load(run.task, run.data_dir, run.offline).name,
        "format_version": FORMAT_VERSION,
    }


def checked(names: Sequence[str], points: Sequence[Point]) -> list[str]:
    """The names as settings or options, each of which some contender sweeps. The rate needs no sweep."""
    options = {name for point in points for name in SCHEMES[point["scheme"]].default_options}
    known = [
        *(settings_file.FIELDS.keys() - {"scheme", "seed", "options", "validation", *NOT_SWEPT}),
        *options,
    ]
    found = [name if name in options else name.lower().replace("-", "_") for name in names]
    for name in found:
        if name not in known:
            raise UserError(unknown("setting to tune", name, sorted(known), list_choices=False))
        values: dict[str, set[str]] = {}
        for point in points:
            given = point["options"].get(name, point.get(name))
            values.setdefault(_contender_of(point, found), set()).add(repr(given))
        if name != "lr" and max(map(len, values.values())) < 2:
            raise UserError(f"{name} has one value, so there is nothing to tune; give it several")
    return list(dict.fromkeys(found))


def _contender_of(point: Point, names: Sequence[str]) -> str:
    """Entries with one label are one contender's candidates, so that settings can be tuned together."""
    free = {*names, "seed", *(["entry"] if point["label"] else [])}
    options = {name: value for name, value in point["options"].items() if name not in names}
    return repr(sorted(each for each in {**point, "options": options}.items() if each[0] not in free))


def _for_trials(run: Settings) -> Settings:
    examples = len(data.load(run.task, run.data_dir, run.offline).train)
    return run.replace(validation=run.validation or max(1, examples // 10), threads=run.threads or 1)


def _value(run: Settings, name: str) -> Any:
    """None if the scheme ignores it."""
    if name not in settings_file.FIELDS:
        return run.config().server.scheme.options.get(name)
    return None if name in naming.ignored(run) else getattr(run, name)


def _in_words(
    best: Settings,
    candidates: Sequence[Settings],
    tried: Sequence[tuple[Settings, Verdict]],
    names: Sequence[str],
) -> str:
    if all(verdict.shortfall == math.inf for _, verdict in tried):
        return "nothing, since every trial diverged"
    words = []
    for name in names:
        value, values = _value(best, name), {_value(each, name) for each in candidates}
        if name == "lr":
            rates = [run.lr for run, _ in tried if run.replace(lr=best.lr, seed=best.seed) == best]
            is_at_edge = value in (min(rates), max(rates))
        elif len(values) < 2:
            continue
        else:
            numbers = [each for each in values if is_number(each)]
            is_at_edge = len(numbers) > 1 and value in (min(numbers), max(numbers))
        shown = f"{value:g}" if isinstance(value, float) else "none" if value is None else plain_cell(value)
        words.append(f"{name} {shown}{' (at an edge)' * is_at_edge}")
    return ", ".join(words)
