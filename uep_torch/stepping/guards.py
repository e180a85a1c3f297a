"""The checks that raise where a loop would otherwise hang, or let the ranks drift apart."""

from __future__ import annotations

import contextlib
import functools
import time
import warnings
import weakref
from collections.abc import Iterator

import torch
from torch import nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .._support import torch_internals

TO_THE_END = "Let the inner loop run to its end first; to skip a micro-batch, use continue"
_BACKWARD = (
    "call backward() on each micro-batch before you ask for the next, and do not collect them with "
    "list(step) or add up their losses first"
)
#: The models whose loop has shown that it calls `backward` for each micro-batch.
_trusted = weakref.WeakSet[nn.Module]()
#: The DDP wrappers that are in a step, and whose gradients are not reduced yet.
_unreduced: list[nn.Module] = []


@contextlib.contextmanager
def no_collective(problem: str) -> Iterator[None]:
    """Raise after a block that used a collective. Another thread's, as of `async_save`, is allowed."""
    count, start = torch_internals.collectives_in_all_groups(), time.time_ns()
    yield
    if torch_internals.collectives_in_all_groups() != count:
        last = torch_internals.last_own_collective()
        if last is None or last >= start:
            raise RuntimeError(problem)


def forbid_updates(wrapper: nn.Module) -> contextlib.ExitStack:
    """Have `optimizer.step()` raise for this model, until the result is closed."""
    _watch_optimizers()
    _unreduced.append(wrapper)
    (stack := contextlib.ExitStack()).callback(_unreduced.remove, wrapper)
    return stack


@functools.cache
def _watch_optimizers() -> None:
    """One hook serves all steps, since a compiled optimizer recompiles whenever the hooks change."""
    register_optimizer_step_pre_hook(_refuse_early_update)


def _refuse_early_update(optimizer: torch.optim.Optimizer, *_: object) -> None:
    for wrapper in _unreduced:
        own = set(wrapper.parameters())
        if any(each in own for group in optimizer.param_groups for each in group["params"]):
            raise RuntimeError(
                f"optimizer.step() came before the last micro-batch of a step of uep.steps. {TO_THE_END}"
            )


class BackwardCheck:
    """Detects whether the backward passes of one step have run, without waiting for the device."""

    def __init__(self, model: nn.Module | None) -> None:
        self._model, self._count = model, 0
        self._before = [
            (each, each.grad, each.grad is not None and torch_internals.writes_to(each.grad))
            for each in (() if model is None else model.parameters())
        ]

    def after_micro_batch(self) -> None:
        self._count += 1
        if self._model is not None and self._model not in _trusted:
            if not self._has_run():
                raise RuntimeError(f"the first micro-batch of uep.steps changed no gradient; {_BACKWARD}")
            _trusted.add(self._model)

    def after_step(self) -> None:
        if self._count > 1 and self._model is not None and not self._has_run():
            warnings.warn(
                f"no micro-batch of this step changed a gradient. Unless you skipped them, {_BACKWARD}",
                stacklevel=4,
            )
        self._before.clear()

    def _has_run(self) -> bool:
        return any(
            each.grad is not grad or (grad is not None and torch_internals.writes_to(grad) != writes)
            for each, grad, writes in self._before
        )
