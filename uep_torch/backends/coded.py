"""`coded`: encode the tasks, multiply those that arrive, and decode."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..coding import Plan
from ..coding.partitions import Batch
from .base import InProcess


class Codec:
    """The two ends of one coded product. Whoever holds it only has to get the tasks multiplied."""

    def __init__(self, a: Tensor, b: Tensor, plan: Plan) -> None:
        self.plan, self.dtype = plan, a.dtype
        self.cut = plan.scheme.partition.cut(*((b.t(), a.t()) if plan.flipped else (a, b)))

    def encode(self, workers: Sequence[int]) -> Iterator[Batch]:
        return self.cut.tasks(self.plan, workers)

    def decode(self, workers: list[int], replies: Tensor) -> Tensor:
        """The result from the plan's replies, stacked in the order of `workers`."""
        plan = self.plan
        column = {worker: position for position, worker in enumerate(plan.replies)}
        decoder = plan.scheme.decoder(plan)[:, [column[worker] for worker in workers]]
        result = self.cut.assemble(decoder if plan.gains is None else decoder * plan.gains[:, None], replies)
        return (result.t() if plan.flipped else result).to(self.dtype).contiguous()


class Coded(InProcess):
    def multiply(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        if not plan.scheme.workers:
            return a.mm(b)
        codec = Codec(a, b, plan)
        workers, replies = [], []
        for batch in codec.encode(plan.replies):
            workers += batch.workers
            replies.append(torch.bmm(batch.left, batch.right))
        return codec.decode(workers, torch.cat(replies))
