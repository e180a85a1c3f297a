"""How the ranks agree on each split, through the process group's store.

The first rank that needs a batch's split reads every rank's status, decides, and posts each rank's part. So
it does not matter how far ahead a loader prefetches, and the store's traffic grows linearly with the ranks.
Each key is deleted by the last rank that needs it.
"""

from __future__ import annotations

import contextlib
import json
import os
import uuid
import weakref
from typing import Any, NamedTuple

from ..._support.store import Store
from .planning import Estimate, SplitPlan, limit_of, revised
from .splitting import Cost, Problem, positions

#: Seconds to wait for another rank, or for the store, before raising an error.
TIMEOUT = 600.0


class RankStatus(NamedTuple):
    """What a rank tells the one that decides. `fits` says that its loop has shown that it fits the rule."""

    fits: bool = False
    estimate: Estimate | None = None


class Part(NamedTuple):
    """One rank's part of a global batch.

    Attributes:
        positions: Its places in the batch, or with `by_length` among the examples from the longest down.
        limit: What keeps the split from being better, in words.
    """

    positions: list[int]
    by_length: bool
    is_plain: bool
    version: int
    limit: str


class Agreement:
    """Built by one call of `balance` on every rank. It waits until all have made that call.

    Args:
        most: This rank's bound on its batch.
        settings: What has to be the same on all ranks, by name.

    Attributes:
        most: Every rank's bound.
    """

    def __init__(self, group: Any, most: int, settings: dict[str, Any]) -> None:
        self.rank, self._ranks = group.rank(), range(group.size())
        self.most, problem = self._meet(Store(group, "pace.balance", "balance", TIMEOUT), [most, settings])
        #: Keys that this rank has used lately, and that others may never come to delete.
        self._recent: list[str] = []
        weakref.finalize(self, _leave, self._store, self._recent, os.getpid()).atexit = False
        if problem:
            raise ValueError(problem)

    def _meet(self, root: Store, setup: list[Any]) -> tuple[list[int], str]:
        """Agree on a new prefix for our keys. Returns the ranks' bounds, and how their settings differ.

        The store may hold the keys of an earlier call, or of a job before its restart. So each rank posts a
        random ticket, and rank 0 answers every ticket that it sees with its own, which becomes the prefix.
        """
        awaited = "every rank to call pace.balance; call it on all of them, in the same order"
        lobby, ticket = root.awaiting(awaited), uuid.uuid4().hex
        if self.rank:
            lobby.set({f"ticket/{self.rank}": ticket})
            answer, ticket = f"answer/{ticket}", lobby.get(f"answer/{ticket}").decode()
            lobby.delete(answer, f"ticket/{self.rank}")
        self._store, store = root.under(ticket), lobby.under(ticket)
        self.post(RankStatus())
        store.set({f"setup/{self.rank}": json.dumps(setup)})
        if self.rank == 0:
            self._answer_tickets(lobby, ticket)
            setups = self._read("setup")
            store.set({"plan": json.dumps(SplitPlan([Cost()] * len(setups)))})
            store.set({"bounds": json.dumps([[each[0] for each in setups], _differing(setups)])})
        return json.loads(store.get("bounds"))

    def _answer_tickets(self, lobby: Store, own: str) -> None:
        missing, answered = list(self._ranks[1:]), {"", "-"}

        def all_have_come() -> bool | None:
            missing[:] = [rank for rank in missing if not lobby.has(f"{own}/setup/{rank}")]
            # This reads without waiting, and gives "-" if a rank has no ticket.
            for ticket in {lobby.set_if(f"ticket/{rank}", "-", "-") for rank in missing} - answered:
                answered.add(ticket)
                lobby.set({f"answer/{ticket}": own})
            return None if missing else True

        lobby.poll(all_have_come)

    def post(self, status: RankStatus) -> None:
        """A store that has failed is reported when the next split is needed."""
        with contextlib.suppress(RuntimeError):
            self._store.set({f"status/{self.rank}": json.dumps(status)})

    def part(self, name: str, problem: Problem) -> Part:
        """This rank's part of the batch with this name. Ask only once for each name."""
        key, store = f"split/{name}", self._store
        if (taken := store.add(key)) == 1:
            store.set({f"{key}/{rank}": json.dumps(each) for rank, each in enumerate(self._decide(problem))})
        found = Part(*json.loads(store.get(f"{key}/{self.rank}")))
        store.delete(f"{key}/{self.rank}", *[key] * (taken == store.ranks))
        return found

    def is_same_on_all(self, number: int, value: str) -> bool:
        """Whether this is the value that the first rank gave for this number. Numbers rise one by one."""
        self._recent.append(key := f"same/{number}")
        if len(self._recent) > 2:
            self._store.delete(self._recent.pop(0))
        return self._store.set_if(key, "", value) == value

    def _decide(self, problem: Problem) -> list[Part]:
        statuses = [RankStatus(fits, each and Estimate.parse(each)) for fits, each in self._read("status")]
        plan = SplitPlan.parse(json.loads(self._store.get("plan")))
        if all(each.fits for each in statuses):
            plan = revised(plan, [each.estimate for each in statuses], problem)
            self._store.set({"plan": json.dumps(plan)})
        else:
            plan, problem = SplitPlan([Cost()] * len(statuses), -1), problem._replace(lengths=None)
        split = problem._replace(met=plan.met).solve(plan.costs)
        by_length, limit = problem.lengths is not None, limit_of(plan, problem, split)
        is_plain = len(set(split.sizes)) == 1 and not by_length
        return [Part(each, by_length, is_plain, plan.version, limit) for each in positions(split, by_length)]

    def _read(self, topic: str) -> list[Any]:
        return [json.loads(text) for text in self._store.get_each(f"{topic}/{rank}" for rank in self._ranks)]


def _differing(setups: list[Any]) -> str:
    for rank, (_, theirs) in enumerate(setups):
        if names := [name for name, value in setups[0][1].items() if theirs[name] != value]:
            return (
                f"pace.balance needs the same {' and '.join(names)} on all ranks, but ranks 0 and {rank} "
                "differ. To give one rank a smaller batch, lower its `most` instead"
            )
    return ""


def _leave(store: Store, recent: list[str], process: int) -> None:
    """The last rank to drop its loader deletes the loader's keys. A forked worker is no rank."""
    if os.getpid() == process:
        own = [f"{topic}/{rank}" for topic in ("status", "setup") for rank in range(store.ranks)]
        store.leave("left", *recent, *own, "plan", "bounds")
