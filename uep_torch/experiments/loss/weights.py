"""`uep loss --level step`: the error of the examples' weights, where no matrices are needed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...backends.in_process import simulate_outcome
from ...coding.chances import reply_counts
from ...coding.codec import work_of
from ...config import UEPConfig
from ...gradient_coding import Weighing
from ...kernels.operands import STEP
from ...product import prepare
from .costs import Costs

#: Examples in each part, so that `sample` and the schemes that cut by class have some to choose from.
_IN_A_PART = 24


def operands(config: UEPConfig) -> tuple[Tensor, Tensor]:
    """Those of `coded_mean` for a batch of equally important examples, whose parts are equal."""
    ones = torch.ones(_IN_A_PART * config.server.scheme.blocks, 1, dtype=torch.float64)
    return ones.t(), ones


def measure_costs(config: UEPConfig, trials: int) -> Costs:
    """The traffic depends on the model, and is left out."""
    if not config.server.scheme.workers:
        return Costs(0, 0.0, None, None, 0.0)
    work, needed = [], []
    for seed in range(trials):
        sample, server, plan = prepare(Weighing(*operands(config), STEP), config, seed)
        tasks = (scheme := server.scheme)._task_work(work_of(scheme, plan.shape, STEP), plan)
        work.append(np.mean(tasks) * sample.fraction / scheme._settings.blocks)
        needed.append(simulate_outcome(server, plan).needed or 0)
    return Costs(scheme.workers, float(np.mean(work)), None, None, float(np.mean(needed)))


def closed_forms(
    config: UEPConfig, counts: Sequence[int], deadlines: Sequence[float]
) -> list[np.ndarray | None]:
    """They hold if every set of replies is as likely as any other of its size."""
    server = config.server
    errors = getattr(server.scheme, "_expected_errors", lambda: None)()
    arrivals, work = server.waiting.arrivals, np.array(server.work(None) or [1.0])
    if (
        errors is None
        or config.sample < 1
        or config.rescale
        or not arrivals.alike
        or arrivals.rounds is not None
    ):
        return [None, None]
    on_time = [arrivals.chances(deadline, work[:1])[:, 0] for deadline in deadlines]
    by_deadline = np.array([reply_counts(server.waiting, each) @ errors for each in on_time])
    return [errors[np.minimum(counts, server.waiting.quorum)], by_deadline]
