"""`steps`: its arguments, and the choice between its two ways of moving work."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from torch import nn

from .._support.checks import is_count
from .epochs import ClaimingSteps, HandOverSteps, Steps


def steps(
    model: nn.Module | None,
    batches: Iterable[Any],
    *,
    accumulate: int,
    start: int = 0,
    hand_over: bool | None = None,
) -> Steps:
    """Accumulate gradients under DDP, with quick ranks taking over micro-batches from slow ones.

    Call it on every rank, once an epoch. A step has `accumulate` micro-batches for each rank, as under plain
    DDP, but a quick rank runs more of them than a slow one. The gradients are reduced once, as the inner loop
    ends. Ranks run different numbers of micro-batches, so the inner loop must have no collective.

    Args:
        model: The DDP wrapper, or a module that holds it. None if your loop reduces the gradients itself.
            With no process group, any module will do, and this is plain accumulation.
        batches: This rank's loader, or any iterable. Steps go on until all ranks have run out.
        accumulate: The micro-batches in a step for each rank, on average.
        start: The steps to skip, to resume within an epoch. The loader must repeat its order. Without
            hand-over, it must be a `DataLoader` with a `DistributedSampler` and no workers.
        hand_over: With True, each rank reads what it reads under plain DDP, and a late rank sends its loaded
            micro-batches to the others. You thereby say that a micro-batch may run on any rank. With False,
            no data is sent, and a quick rank loads more itself. That gives plain DDP's steps only for a
            `DataLoader` with a `DistributedSampler` and no workers. Only then, or on one rank, may it
            be left out, which means False.

    Returns:
        An iterable of steps, each of which yields the micro-batches that this rank is to run. With hand-over,
            `step.own` lists those that this rank has read. The iterable has a length if `batches` has one and
            hand-over is on, or if `batches` is a `DataLoader` with a `DistributedSampler`.

    Raises:
        ValueError: The model is sharded, or has a `SyncBatchNorm` or a static graph; an argument is missing
            or out of range; `start` would miss data; or the ranks' samplers or arguments differ.
        RuntimeError: The inner loop used a collective, did not call `backward`, or was left early; or another
            rank has died.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model = torch.nn.Linear(20, 2)  # in a real job, DistributedDataParallel(model)
        >>> optimizer = torch.optim.SGD(model.parameters(), 0.1)
        >>> for step in uep.steps(model, torch.randn(16, 4, 20), accumulate=8, hand_over=True):
        ...     for batch in step:
        ...         (model(batch).square().mean() / 8).backward()
        ...     optimizer.step()
        ...     optimizer.zero_grad()
    """
    if not is_count(accumulate):
        raise ValueError(f"accumulate must be a whole number of micro-batches from 1 up, not {accumulate!r}")
    if not is_count(start, 0):
        raise ValueError(f"start must be a whole number of steps from 0 up, not {start!r}")
    if not (hand_over is None or isinstance(hand_over, bool)):
        raise ValueError(f"hand_over must be True, False or None, not {hand_over!r}")
    if hand_over:
        return HandOverSteps(model, batches, int(accumulate), int(start))
    return ClaimingSteps(model, batches, int(accumulate), int(start), is_chosen=hand_over is False)
