"""How the ranks agree on each split, through the process group's store.

The first rank that needs a batch's split reads every rank's status, decides, and posts each rank's part. So
it does not matter how far ahead a loader prefetches, and the store's traffic grows linearly with the ranks.
Each key is deleted by the last rank that needs it.
"""

from __future__ import annotations

import contextlib
import json
import os
import time
import uuid
import weakref
from datetime import timedelta
from typing import Any, NamedTuple

from ...parallel import explaining_store_errors
from .planning import Estimate, SplitPlan, limit_of, revised
from .splitting import Cost, Problem, positions

#: Seconds to wait for another rank, or for the store, before raising an error.
TIMEOUT = 600.0
_ROOT = "uep_torch/balance"


class Status(NamedTuple):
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
        self._store = group.get_group_store().clone()  # holding the group's own would keep its server up
        self._store.set_timeout(timedelta(seconds=TIMEOUT))
        awaited = "every rank to call pace.balance; call it on all of them, in the same order"
        with explaining_store_errors("pace.balance", awaited):
            self.most, problem = self._meet([most, settings])
        #: Keys that this rank has used lately, and that others may never come to delete.
        self._recent: list[str] = []
        leave = weakref.finalize(
            self, _leave, self._store, self._prefix, self._ranks, self._recent, os.getpid()
        )
        leave.atexit = False
        if problem:
            raise ValueError(problem)

    def _meet(self, setup: list[Any]) -> tuple[list[int], str]:
        """Agree on a new prefix for our keys. Returns the ranks' bounds, and how their settings differ.

        The store may hold the keys of an earlier call, or of a job before its restart. So each rank posts a
        random ticket, and rank 0 answers every ticket that it sees with its own, which becomes the prefix.
        """
        store, ticket = self._store, uuid.uuid4().hex
        if self.rank:
            store.set(f"{_ROOT}/ticket/{self.rank}", ticket)
            answer, ticket = f"{_ROOT}/answer/{ticket}", store.get(f"{_ROOT}/answer/{ticket}").decode()
            store.delete_key(answer)
            store.delete_key(f"{_ROOT}/ticket/{self.rank}")
        self._prefix = f"{_ROOT}/{ticket}"
        self.post(Status())
        store.set(f"{self._prefix}/setup/{self.rank}", json.dumps(setup))
        if self.rank == 0:
            self._answer_tickets(ticket)
            setups = self._read("setup")
            store.set(f"{self._prefix}/plan", json.dumps(SplitPlan([Cost()] * len(setups))))
            store.set(
                f"{self._prefix}/bounds", json.dumps([[each[0] for each in setups], _differing(setups)])
            )
        return json.loads(store.get(f"{self._prefix}/bounds"))

    def _answer_tickets(self, own: str) -> None:
        store, give_up = self._store, time.monotonic() + TIMEOUT
        missing, answered = list(self._ranks[1:]), set[str]()
        while missing := [rank for rank in missing if not store.check([f"{self._prefix}/setup/{rank}"])]:
            if time.monotonic() > give_up:
                raise RuntimeError(f"timeout: ranks {missing} are missing")
            for rank in missing:
                # It reads without waiting, and gives "-" if the rank has no ticket.
                ticket = store.compare_set(f"{_ROOT}/ticket/{rank}", "-", "-").decode()
                if ticket not in ("", "-", *answered):
                    answered.add(ticket)
                    store.set(f"{_ROOT}/answer/{ticket}", own)
            time.sleep(0.01)

    def post(self, status: Status) -> None:
        """A store that has failed is reported when the next split is needed."""
        with contextlib.suppress(RuntimeError):
            self._store.set(f"{self._prefix}/status/{self.rank}", json.dumps(status))

    def part(self, name: str, problem: Problem) -> Part:
        """This rank's part of the batch with this name. Ask only once for each name."""
        key, store = f"{self._prefix}/split/{name}", self._store
        awaited = "the split of a batch; another rank, or the host of the store, has probably died"
        with explaining_store_errors("pace.balance", awaited):
            if (taken := store.add(key, 1)) == 1:
                parts = self._decide(problem)
                store.multi_set(
                    [f"{key}/{rank}" for rank in self._ranks], [json.dumps(each) for each in parts]
                )
            found = Part(*json.loads(store.get(f"{key}/{self.rank}")))
            store.delete_key(f"{key}/{self.rank}")
            if taken == len(self._ranks):
                store.delete_key(key)
        return found

    def is_same_on_all(self, number: int, value: str) -> bool:
        """Whether this is the value that the first rank gave for this number. Numbers rise one by one."""
        self._recent.append(key := f"{self._prefix}/same/{number}")
        with explaining_store_errors("pace.balance", "the other ranks' epoch"):
            if len(self._recent) > 2:
                self._store.delete_key(self._recent.pop(0))
            return self._store.compare_set(key, "", value).decode() == value

    def _decide(self, problem: Problem) -> list[Part]:
        statuses = [Status(fits, each and Estimate.parse(each)) for fits, each in self._read("status")]
        plan = SplitPlan.parse(json.loads(self._store.get(f"{self._prefix}/plan")))
        if all(each.fits for each in statuses):
            plan = revised(plan, [each.estimate for each in statuses], problem)
            self._store.set(f"{self._prefix}/plan", json.dumps(plan))
        else:
            plan, problem = SplitPlan([Cost()] * len(statuses), -1), problem._replace(lengths=None)
        split = problem._replace(met=plan.met).solve(plan.costs)
        by_length, limit = problem.lengths is not None, limit_of(plan, problem, split)
        is_plain = len(set(split.sizes)) == 1 and not by_length
        return [Part(each, by_length, is_plain, plan.version, limit) for each in positions(split, by_length)]

    def _read(self, topic: str) -> list[Any]:
        keys = [f"{self._prefix}/{topic}/{rank}" for rank in self._ranks]
        return [json.loads(text) for text in self._store.multi_get(keys)]


def _differing(setups: list[Any]) -> str:
    for rank, (_, theirs) in enumerate(setups):
        if names := [name for name, value in setups[0][1].items() if theirs[name] != value]:
            return (
                f"pace.balance needs the same {' and '.join(names)} on all ranks, but ranks 0 and {rank} "
                "differ. To give one rank a smaller batch, lower its `most` instead"
            )
    return ""


def _leave(store: Any, prefix: str, ranks: range, recent: list[str], process: int) -> None:
    """The last rank to drop its loader deletes the loader's keys. A forked worker is no rank."""
    with contextlib.suppress(RuntimeError):
        if os.getpid() == process and store.add(f"{prefix}/left", 1) == len(ranks):
            own = [f"{topic}/{rank}" for topic in ("status", "setup") for rank in ranks]
            for key in [*recent, *(f"{prefix}/{name}" for name in (*own, "plan", "bounds", "left"))]:
                store.delete_key(key)
