"""Choosing each contender's settings, by trials on held-out examples and with seeds of their own."""

from __future__ import annotations

import functools
import hashlib
import itertools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from ..._support.checks import is_number, unknown
from ..._support.files import write_text
from ...registry import SCHEMES
from .. import data, naming, settings_file, user_code
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.trial import Verdict, trial
from . import combinations
from .entries import NOT_SWEPT
from .parallel import Read
from .processes import Jobs, in_fresh_processes
from .searching import MOST_MOVES, Request, Search, search
from .tables import Measure, plain_cell

#: Of `tuning.csv`, and of the trials that are kept in `tuning/`.
FORMAT_VERSION = 1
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
    firsts, groups = [each for each in points if each["seed"] == seeds[0]], dict[str, dict[str, Any]]()
    for point, run in zip(firsts, combinations.build_each(firsts), strict=True):
        if run:  # the rate is left to the search, and what a scheme ignores gives no further candidate
            name = naming.parts(run.replace(lr=1.0) if "lr" in names else run, names)
            groups.setdefault(_contender_of(point, names), {}).setdefault(
                repr(name), (point, _for_trials(run))
            )
    contenders = [[*each.values()] for each in groups.values()]
    searches = [search([run for _, run in each], own_seeds, climbs="lr" in names) for each in contenders]
    hardest = (max if measure.what == "accuracy" else min)(measure.targets, default=None)
    chosen, trials = [], list[Record]()
    for number, (own, (best, tried)) in enumerate(
        zip(contenders, _run(searches, hardest, out, jobs), strict=True)
    ):
        point, first = next(
            pair for pair in own if best in (pair[1], "lr" in names and pair[1].replace(lr=best.lr))
        )
        choice = _in_words(best, first, [run for _, run in own], names)
        chosen += [
            {**point, "lr": best.lr, "validation": 0, "seed": seed, "choice": choice} for seed in seeds
        ]
        trials += [
            {
                "contender": number + 1,
                "scheme": run.scheme,
                "label": point["label"],
                **{name: plain_cell(_value(run, name)) for name in names},
                "seed": run.seed,
                "steps": verdict.steps,
                "cost": verdict.cost if verdict.cost < math.inf else None,
                f"validation_{measure.what}": _last(verdict, measure),
                "is_chosen": run.replace(seed=best.seed) == best,
                "dataset": data.load(run.task, run.data_dir, run.offline).name,
                "format_version": FORMAT_VERSION,
            }
            for run, verdict in tried
        ]
    return Tuning(chosen, trials)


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
    rest = {
        **point,
        "options": {name: value for name, value in point["options"].items() if name not in names},
    }
    return repr({name: value for name, value in rest.items() if name not in (*names, "seed")})


def _for_trials(run: Settings) -> Settings:
    examples = len(data.load(run.task, run.data_dir, run.offline).train)
    return run.replace(validation=run.validation or max(1, examples // 10), threads=run.threads or 1)


def _value(run: Settings, name: str) -> Any:
    """None if the scheme ignores it."""
    if name not in settings_file.FIELDS:
        return run.config().server.scheme.options.get(name)
    return None if name in naming.ignored(run) else getattr(run, name)


def _last(verdict: Verdict, measure: Measure) -> float | None:
    sign = -1 if measure.what == "accuracy" else 1
    return sign * verdict.shortfall if verdict.shortfall < math.inf else None


def _in_words(best: Settings, first: Settings, candidates: Sequence[Settings], names: Sequence[str]) -> str:
    words = []
    for name in names:
        value, values = _value(best, name), {_value(each, name) for each in candidates}
        if name == "lr":
            is_at_edge = abs(math.log2(best.lr / first.lr)) >= MOST_MOVES
        elif len(values) < 2:
            continue
        else:
            numbers = [each for each in values if is_number(each)]
            is_at_edge = len(numbers) > 1 and value in (min(numbers), max(numbers))
        shown = f"{value:g}" if isinstance(value, float) else "none" if value is None else plain_cell(value)
        words.append(f"{name} {shown}{' (at an edge)' * is_at_edge}")
    return ", ".join(words)


def _run(
    searches: Sequence[Search], target: float | None, out: Path, jobs: Jobs
) -> list[tuple[Settings, list[tuple[Settings, Verdict]]]]:
    """Each search's choice and trials. They go on in step, so that the number of jobs changes nothing."""
    asking, tried = {each: next(each) for each in searches}, {each: list[Any]() for each in searches}
    best = {}
    with tqdm(desc="trials", smoothing=0) as bar:
        while asking:
            kept = {request: _Kept(request, target, out) for some in asking.values() for request in some}
            verdicts = {request: each.read() for request, each in kept.items()}
            missing = [request for request, verdict in verdicts.items() if verdict is None]
            calls = [functools.partial(kept[each].run, Read.of(each.settings, jobs)) for each in missing]
            verdicts.update(zip(missing, in_fresh_processes(calls, jobs, bar.update), strict=True))
            for each, requests in list(asking.items()):
                tried[each] += [(request.settings, verdicts[request]) for request in requests]
                try:
                    asking[each] = each.send([verdict for _, verdict in tried[each][-len(requests) :]])
                except StopIteration as stop:
                    best[each] = stop.value
                    del asking[each]
    return [(best[each], tried[each]) for each in searches]


class _Kept:
    """A trial, and the file that keeps its verdict, so that a tuning resumes."""

    def __init__(self, request: Request, target: float | None, out: Path) -> None:
        inputs = Inputs.read(request.settings)
        self._request, self._target = request, target
        self._can_be_checked = not inputs.why_unchecked(inputs.fingerprint)
        about = repr((settings_file.dumps(request.settings), target, request.limit, inputs.fingerprint))
        self._path = out / "tuning" / f"{hashlib.sha256(about.encode()).hexdigest()[:24]}.json"

    def read(self) -> Verdict | None:
        if not (self._can_be_checked and self._path.exists()):
            return None
        try:
            saved = json.loads(self._path.read_bytes())
            is_stale = user_code.changed(saved["code"], in_this_process=False)
            return (
                None if is_stale or saved["format_version"] != FORMAT_VERSION else Verdict(*saved["verdict"])
            )
        except (ValueError, KeyError, TypeError):
            raise UserError(f"{self._path} is damaged; delete it, and its trial is run again") from None

    def run(self, read: Read) -> Verdict:
        settings, limit = self._request
        verdict = trial(settings, read.opened(settings), self._target, limit)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_text(
            self._path,
            json.dumps({"format_version": FORMAT_VERSION, "verdict": verdict, "code": user_code.loaded}),
        )
        return verdict
