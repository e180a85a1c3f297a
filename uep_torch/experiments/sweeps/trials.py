"""Running the trials that searches ask for, and keeping their verdicts so that a tuning resumes."""

from __future__ import annotations

import functools
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..._support.files import write_text
from .. import settings_file, user_code
from ..errors import UserError
from ..settings import Settings
from ..training.inputs import Inputs
from ..training.trial import Verdict, trial
from .parallel import Read
from .processes import Jobs, in_fresh_processes
from .searching import Request, Search

#: Of `tuning.csv`, and of the verdicts in `tuning/`.
FORMAT_VERSION = 1


def run_searches(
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
    """A trial, and the file that keeps its verdict."""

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
