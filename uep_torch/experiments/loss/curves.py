"""Measuring each scheme's loss against the replies and against the deadline."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import ticker
from torch import Tensor

from ... import analysis
from ...analysis.loss import has_closed_form
from ...analysis.measuring import trial_losses
from ...analysis.waits import read_waits
from ...config import UEPConfig
from ...gradient_coding import Weighing
from ...kernels.matrices import Matrices
from ...kernels.operands import STEP
from ...product import prepare
from . import weights

#: The default deadlines run up to the time by which this fraction of the slowest scheme's tasks are back.
_FINISHED = 0.85


class Curve(NamedTuple):
    """The mean loss at each x, its standard error, and its closed form if there is one."""

    x: np.ndarray
    loss: np.ndarray
    error: np.ndarray
    closed_form: np.ndarray | None


def default_deadlines(
    operands: Callable[[UEPConfig], tuple[Tensor, Tensor]], configs: Sequence[UEPConfig]
) -> list[float]:
    """About a dozen round deadlines, from 0 until most tasks of every config are back."""
    longest = 0.0
    for config in configs:
        _, server, first = prepare(Matrices(*operands(config)), config, 0)
        plans = [server.plan(seed, first.kind, first.shape, first.dtype) for seed in range(50)]
        times = np.concatenate([server.times(plan, server.work(first.shape)) for plan in plans])
        if np.isfinite(times).any():
            longest = max(longest, float(np.quantile(times[np.isfinite(times)], _FINISHED)))
    ticks = ticker.MaxNLocator(16, steps=[1, 2, 2.5, 5, 10]).tick_values(0, longest or 1)
    return [float(f"{tick:.6g}") for tick in ticks]


def measure_curves(
    matrices: tuple[Tensor, Tensor] | None,
    config: UEPConfig,
    *,
    counts: Sequence[int],
    deadlines: Sequence[float],
    trials: int,
    after_each: Callable[[], object] = lambda: None,
) -> tuple[Curve, Curve]:
    """The curves against the replies and the deadline. With no matrices, those of the examples' weights."""
    waits = read_waits(config, counts, None)[0] + read_waits(config, None, deadlines)[0]
    operands = Matrices(*matrices) if matrices else Weighing(*weights.operands(config), STEP)
    losses = trial_losses(operands, config, waits, trials, after_each)
    by_count, by_deadline = (
        _closed_forms(*matrices, config, counts, deadlines)
        if matrices
        else weights.closed_forms(config, counts, deadlines)
    )
    means, errors, split = losses.mean(0), losses.std(0, ddof=1) / math.sqrt(len(losses)), len(counts)
    return (
        Curve(np.array(counts), means[:split], errors[:split], by_count),
        Curve(np.array(deadlines), means[split:], errors[split:], by_deadline),
    )


def _closed_forms(
    a: Tensor, b: Tensor, config: UEPConfig, counts: Sequence[int], deadlines: Sequence[float]
) -> list[np.ndarray | None]:
    by_count, by_deadline = (has_closed_form(config, by_count=each) for each in (True, False))
    if not (by_count or by_deadline):
        return [None, None]
    energies = analysis.class_energies(a, b, config)
    return [
        np.asarray(analysis.expected_loss(config, energies, received=counts)) if by_count else None,
        np.asarray(analysis.expected_loss(config, energies, deadline=deadlines)) if by_deadline else None,
    ]
