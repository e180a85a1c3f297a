"""The search for one contender's best settings. It asks for trials, and runs none itself."""

from __future__ import annotations

import math
import statistics
from collections.abc import Generator, Sequence
from typing import NamedTuple

from ..settings import Settings
from ..training.trial import Verdict

_MOST_MOVES = 8
#: This many of the best on the first seed are tried on the others, if they took at most this times the best.
_FINALISTS, _SLACK = 3, 1.5


class Request(NamedTuple):
    """A run, which stops once it has taken `limit`."""

    settings: Settings
    limit: float


Search = Generator[list[Request], list[Verdict], Settings]


def search(candidates: Sequence[Settings], seeds: Sequence[int], rates: Sequence[float]) -> Search:
    """Yields trials that can run at once, is sent their verdicts, and returns the best settings.

    Args:
        rates: If there are any, the rate is halved and doubled from the best of these, or the best so far.
    """
    tried: dict[Settings, Verdict] = {}

    def attempt(*some: Settings) -> Generator[list[Request], list[Verdict], None]:
        limit = _SLACK * min((each.cost for each in tried.values()), default=math.inf)
        if new := [each for each in some if each not in tried]:
            verdicts = yield [Request(each.replace(seed=seeds[0]), limit) for each in new]
            tried.update(zip(new, verdicts, strict=True))

    def rank(each: Settings) -> tuple[float, ...]:
        return *tried[each].score, each.lr  # if all diverge, the lowest rate is the nearest to working

    def beside(each: Settings) -> list[Settings]:
        return [each.replace(lr=each.lr * factor) for factor in (2, 0.5)]

    def close(some: Sequence[Settings]) -> list[Settings]:
        return [each for each in some if tried[each].cost <= _SLACK * tried[first].cost]

    yield from attempt(*(candidates[0].replace(lr=rate) for rate in rates))
    for here in candidates:
        if rates:
            here = here.replace(lr=min(tried, key=rank).lr)
        yield from attempt(here)
        for _ in range(_MOST_MOVES if rates else 0):
            yield from attempt(*beside(here))
            if (better := min(here, *beside(here), key=rank)) == here:
                break
            here = better
    first, *others = sorted(tried, key=rank)[:_FINALISTS]
    best, best_score, finalists = first, (math.inf, math.inf), [first, *close(others)]
    for count, each in enumerate(finalists if len(finalists) > 1 else [], 1):
        limit = best_score[0] * len(seeds) - tried[each].cost if best_score[0] < math.inf else math.inf
        verdicts = [tried[each], *(yield [Request(each.replace(seed=seed), limit) for seed in seeds[1:]])]
        costs, ends = zip(*(verdict.score for verdict in verdicts), strict=True)
        if (score := (statistics.fmean(costs), statistics.fmean(ends))) < best_score:
            best, best_score = each, score
        if rates and best != first and count == len(finalists) < _MOST_MOVES:  # the winner has moved
            yield from attempt(*(new := [other for other in beside(best) if other not in tried]))
            finalists += close(new)
    return best
