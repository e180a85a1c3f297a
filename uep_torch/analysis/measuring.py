"""The loss of any scheme, measured on real products."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_operands, is_count
from ..backends.in_process import Coded, Simulated, simulate_outcome
from ..coding.plan import Outcome, Plan
from ..coding.server import Server
from ..config import UEPConfig, config_or_default
from ..kernels.matrices import Matrices
from ..kernels.operands import STEP
from ..kernels.precision import full_precision
from ..kernels.terms import WHOLE
from ..product import draw_seed, prepare
from .waits import Deadline, Received, Wait, read_waits


def measured_loss(
    a: Tensor,
    b: Tensor,
    config: UEPConfig,
    *,
    received: Received = None,
    deadline: Deadline = None,
    trials: int = 200,
) -> float | np.ndarray:
    """Measure the mean of ‖Ĉ − C‖² / ‖C‖², where Ĉ is the config's approximation of C = `a @ b`.

    This is `expected_loss` by experiment, so it works for any scheme, and includes the noise of `sample`.
    Each trial draws one product's code and stragglers, and all points of a curve use the same trials. The
    seeds come from torch's global CPU generator, which is then put back as it was. The workers are always
    simulated with the config's `latency`, even if its backend is a cluster.

    Args:
        a: An (m, n) matrix.
        b: An (n, p) matrix, of the same floating-point dtype and on the same device.
        config: The scheme and its settings.
        received: Decode from the first this many replies, however late they are. Tasks that would fail come
            last. No more than the config's `quorum` count. It may be a sequence.
        deadline: Decode from the replies that are in by this time. It may be a sequence. With neither
            argument, it is `config.tmax`.
        trials: The number of products behind each mean.

    Returns:
        The mean loss, or an array with one for each value in the sequence.

    Raises:
        TypeError: The operands are not tensors of one floating-point dtype.
        ValueError: The shapes do not match, `a @ b` is zero or not finite, both `received` and `deadline`
            are given, or a value is out of range.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> a, b = torch.randn(18, 5), torch.randn(5, 18)
        >>> uep.analysis.measured_loss(a, b, uep.UEPConfig(scheme="mds"), received=[8, 12]).round(6).tolist()
        [1.0, 0.0]
    """
    config = config_or_default(config)
    waits, many = read_waits(config, received, deadline)
    check_operands(a, b)
    means = trial_losses(Matrices(a, b), config, waits, trials).mean(0)
    return means if many else float(means[0])


def trial_losses(
    operands: Matrices,
    config: UEPConfig,
    waits: Sequence[Wait],
    trials: int,
    after_each: Callable[[], object] = lambda: None,
) -> np.ndarray:
    """(trials, waits) the loss of each trial's product, when the server waits in each of these ways."""
    a, b = operands.a, operands.other
    backend = config.runner if isinstance(config.runner, Coded) else Simulated()
    if not is_count(trials):
        raise ValueError(f"trials must be a whole number from 1 up, not {trials!r}")
    losses = np.empty((trials, len(waits)))
    with_deadline = functools.cache(Server.with_deadline)  # each one keeps the gains that it works out
    follows = torch.enable_grad() if operands.kind == STEP else torch.no_grad()  # see `Weighing.folded`
    with torch.random.fork_rng([]), follows, torch.autocast(a.device.type, enabled=False):
        dtype = torch.promote_types(
            a.dtype, torch.float64 if a.is_cpu else torch.float32
        )  # MPS has no float64
        with full_precision():
            exact = operands.replace(a.to(dtype), b.to(dtype)).multiply(WHOLE)
        if not 0 < (size := float(torch.linalg.vector_norm(exact))) < np.inf:
            raise ValueError(
                f"the loss is relative to the norm of a @ b, which is {size}; give other operands"
            )
        for trial in range(trials):
            sample, server, plan = prepare(operands, config, int(draw_seed()))
            known: dict[object, float] = {}  # many waits end with the same replies
            for point, wait in enumerate(waits):
                own = with_deadline(server, wait.deadline)
                is_rebuilt = own.scheme is not server.scheme  # it assigns the workers by their chances
                own_plan = (
                    own.plan(plan.seed, plan.kind, plan.shape, a.dtype, plan.draws.round)
                    if is_rebuilt
                    else plan
                )
                outcome = _outcome(own, own_plan, wait.received)
                key = (
                    own.scheme,
                    *outcome.replies,
                    None if outcome.gains is None else outcome.gains.tobytes(),
                )
                if key not in known:
                    result = sample.expand(backend.multiply(sample.operands, own.scheme, outcome))
                    known[key] = (float(torch.linalg.vector_norm(result - exact)) / size) ** 2
                losses[trial, point] = known[key]
            after_each()
    return losses


def _outcome(server: Server, plan: Plan, received: int | None) -> Outcome:
    if received is None:
        return simulate_outcome(server, plan, timed=False)
    first = server.arrival_order(plan, server.work(plan.shape, plan.kind))[:received]
    return simulate_outcome(server, plan, timed=False, replies=sorted(first))
