"""`Step`: runs one step's micro-batches with the checks after each, and then reduces."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable, Iterator
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from . import guards, reducing
from .handing_over import HandOverStep

_COLLECTIVE = (
    "the inner loop of uep.steps used a collective. Ranks run different numbers of micro-batches, so it "
    "would hang; move it before or after the inner loop"
)


class Step:
    """The micro-batches that this rank runs in one step. It can be iterated once."""

    def __init__(
        self, micro_batches: Iterable[Any], model: nn.Module | None, wrapper: DistributedDataParallel | None
    ) -> None:
        self._micro_batches, self._model, self._wrapper = micro_batches, model, wrapper
        self._running, self._started, self.finished = self._run(), False, False
        self._own: list[Any] | None = None
        self._updates_forbidden = (
            contextlib.ExitStack() if wrapper is None else guards.forbid_updates(wrapper)
        )

    @property
    def own(self) -> list[Any]:
        """This rank's own micro-batches of the step, wherever they will run. Ask before the inner loop."""
        if not isinstance(self._micro_batches, HandOverStep):
            raise RuntimeError("step.own needs hand-over; pass hand_over=True to uep.steps")
        if self._own is None:
            if self._started:
                raise RuntimeError(
                    "step.own came after the inner loop began, so some micro-batches are gone; ask for it "
                    "before that loop"
                )
            self._own = self._micro_batches.own()
        return list(self._own)

    def __iter__(self) -> Iterator[Any]:
        if self._started:
            raise RuntimeError(
                "a step of uep.steps can be iterated only once; do all the work in one inner loop"
            )
        self._started = True
        yield from self._running  # a `break` drops this generator, which ends `no_sync` at once
        self.finished = True
        self._updates_forbidden.close()

    def close(self) -> None:
        self._running.close()
        self._updates_forbidden.close()

    def _run(self) -> Generator[Any, None, None]:
        with contextlib.nullcontext() if self._wrapper is None else reducing.accumulating(self._wrapper):
            backward = guards.BackwardCheck(self._model)
            for batch in self._micro_batches:
                with guards.no_collective(_COLLECTIVE):
                    yield batch
                backward.after_micro_batch()
        backward.after_step()
        if self._wrapper is not None:
            reducing.reduce_gradients(self._wrapper)
