"""What a scheme pays for its accuracy: workers, arithmetic and traffic."""

from __future__ import annotations

import dataclasses
import math
import statistics
from typing import NamedTuple

from torch import Tensor

from ...backends.in_process import simulate_outcome
from ...coding.codec import Codec, multiply_adds
from ...config import UEPConfig
from ...kernels.matrices import Matrices
from ...product import prepare

#: Products whose tasks are built and weighed. The tasks of `now` and `ew` vary with the windows drawn.
_BUILT = 50


class Costs(NamedTuple):
    """Means over products.

    Attributes:
        task_work: One task's multiply-adds, as a fraction of the whole product's.
        bytes_sent: The size of all workers' operands together.
        bytes_received: The size of all workers' replies together.
        replies_needed: The replies that are in when a wait with no deadline ends.
        dtype: That in which the tasks are coded.
    """

    workers: int
    task_work: float
    bytes_sent: float | None
    bytes_received: float | None
    replies_needed: float
    dtype: str | None = None


def measure_costs(a: Tensor, b: Tensor, config: UEPConfig, trials: int) -> Costs:
    """The costs of `a @ b`, from the tasks that a cluster would be sent."""
    workers, built = config.server.scheme.workers, min(trials, _BUILT)
    if not workers:
        return Costs(0, 0.0, 0.0, 0.0, 0.0)
    config = dataclasses.replace(config, tmax=math.inf) if config.tmax < math.inf else config
    work, sent, received, needed = 0, 0, 0, []
    for seed in range(trials):
        sample, server, plan = prepare(Matrices(a, b), config, seed)
        needed.append(simulate_outcome(server, plan).needed or 0)
        tasks = Codec(*sample.operands.matrices(), server.scheme, plan).tasks if seed < built else None
        for batch in tasks.batches(range(workers)) if tasks else ():
            count, left, right = len(batch.workers), batch.left[0], batch.right[0]
            work += count * multiply_adds(left, right)
            sent += count * (left.numel() + right.numel()) * left.itemsize
            received += count * left.shape[0] * right.shape[1] * left.itemsize
    task_work = work / (built * workers * multiply_adds(a, b))
    return Costs(
        workers,
        task_work,
        sent / built,
        received / built,
        statistics.fmean(needed),
        str(plan.dtype).removeprefix("torch."),
    )
