"""One approximate product: sample it, draw its plan, find its outcome, multiply, and report it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from . import chances, kernels, observing, sampling
from .backends import IN_PROCESS
from .checks import check_operands, is_capturing, missing_device
from .coding.coder import Coder
from .coding.plan import Outcome, Plan
from .config import UEPConfig, config_or_default
from .latency.rounds import current_step
from .sampling import Sample
from .server import Server, Work

_CPU = torch.device("cpu")


def matmul(a: Tensor, b: Tensor, config: UEPConfig | None = None) -> Tensor:
    """Approximate `a @ b` from the workers that reply in time.

    The config's scheme turns the product into tasks, and decodes the replies that meet the deadline or the
    quorum. A block that cannot be decoded is zero. Each call takes one draw from torch's global CPU
    generator, so `torch.manual_seed` makes it repeatable.

    Args:
        a: An (m, n) matrix.
        b: An (n, p) matrix, of the same floating-point dtype and on the same device.
        config: The scheme and its settings. The default is `UEPConfig()`.

    Returns:
        The (m, p) approximation, in the operands' dtype and on their device. It carries no gradient.

    Raises:
        TypeError: The operands are not tensors of one floating-point dtype, or `config` is not a `UEPConfig`.
        ValueError: The shapes or the devices do not match, or a user's scheme returned something unusable.
        RuntimeError: The config's device or cluster is not available, or a CUDA graph is being captured.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> a, b = torch.randn(60, 40), torch.randn(40, 30)
        >>> config = uep.UEPConfig(scheme="mds", quorum=12)  # any 9 of the 15 workers are enough
        >>> torch.allclose(uep.matmul(a, b, config), a @ b, atol=1e-4)
        True
    """
    # The plan is Python on a fresh seed, so there is nothing to compile.
    return (torch.compiler.disable(_matmul) if torch.compiler.is_compiling() else _matmul)(a, b, config)


def _matmul(a: Tensor, b: Tensor, config: UEPConfig | None) -> Tensor:
    config = config_or_default(config)
    check_operands(a, b)
    with without_autocast(a):
        return approximate(a.detach(), b.detach(), config, seed=int(draw_seed()))[0]


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[object]:
    """Turn autocast off on this tensor's device, where it would code in half precision."""
    return contextlib.nullcontext() if x.is_meta else torch.autocast(x.device.type, enabled=False)


def draw_seed() -> Tensor:
    """One draw from torch's global CPU generator, whatever the default device."""
    return torch.randint(1 << 62, (), device=_CPU)


def approximate(
    a: Tensor,
    b: Tensor,
    config: UEPConfig,
    *,
    seed: int,
    kind: str = "matmul",
    a_is_zero: bool = False,
    shrink: Callable[[Tensor, Tensor], Sample] | None = None,
    report: observing.Report = observing.report,
) -> tuple[Tensor, bool]:
    """The approximate `a @ b`, and whether the scheme lost nothing. Turn autograd and autocast off first.

    Args:
        a: (m, n). For a layer it is the incoming gradient, transposed for `"weight_grad"`.
        b: (n, p).
        a_is_zero: Lets a lossy simulation multiply nothing, and draw its plan only for an observer.
        shrink: Draws the sample of the operands. By default `config.sample` of the inner indices is drawn.
        report: Is given the finished product, if anything observes.
    """
    if not a.is_cpu:
        require_capturable(a, config)
    skip = a_is_zero and config.backend == "simulated" and not config.lossless
    if (skip and not observing.observers) or not (a.numel() and b.numel()) or a.is_meta:
        return a.new_zeros(a.shape[0], b.shape[1]), True
    sample, server, plan = prepare(a, b, config, seed=seed, kind=kind, shrink=shrink)
    if isinstance(config.backend, str) or not server.scheme.workers:
        outcome = simulate_outcome(server, plan, timed=bool(observing.observers))
        result = multiply_here(
            sample.a, sample.b, config, server.coder, outcome._replace(parts=()) if skip else outcome
        )
    else:
        result, outcome = config.backend.product(sample.a, sample.b, server, plan)
    if sample.draw is not None:
        result = sample.expand(result)
    if observing.observers:
        report(
            record(kind, server, outcome, sample), lambda: observing.relative_error(a, b, result), sample.draw
        )
    return result, outcome.share == 1


def record(kind: str, server: Server, outcome: Outcome, sample: Sample) -> observing.Product:
    """What `observe` is told of a finished product."""
    return observing.Product(
        layer=None,
        kind=kind,
        workers=server.scheme.workers,
        replies=len(outcome.replies),
        blocks=server.coder.recovered_blocks(outcome.parts),
        recovered=outcome.share,
        time=outcome.time or 0.0,
        error=None,
        sampled=1.0 if sample.draw is None else sample.draw.fraction,
        needed=len(outcome.replies) if outcome.needed is None else outcome.needed,
    )


def prepare(
    a: Tensor,
    b: Tensor,
    config: UEPConfig,
    *,
    seed: int,
    kind: str = "matmul",
    shrink: Callable[[Tensor, Tensor], Sample] | None = None,
) -> tuple[Sample, Server, Plan]:
    """The operands after thresholds and sampling, with their server and plan. See `approximate`."""
    if config.grad_threshold or config.value_threshold:
        a, b = sparsified(a, b, config, kind)
    if shrink is None and config.sample == 1:
        sample, server = Sample(a, b), config.server
    else:
        sample = shrink(a, b) if shrink else sampling.of_inner_indices(a, b, config.sample, seed)
        server = config.server.for_sample(1.0 if sample.draw is None else sample.draw.fraction)
    (m, n), p = sample.a.shape, sample.b.shape[1]
    shape = (p, n, m) if kind == "weight_grad" else (m, n, p)
    return sample, server, server.plan(seed, kind, shape, a.dtype, current_step())


def require_capturable(operand: Tensor, config: UEPConfig) -> None:
    """Raise if a CUDA graph is being captured, unless the product is the same at every replay."""
    if is_capturing(operand) and not (config.lossless and config.backend == "simulated"):
        raise RuntimeError(
            "a UEP product cannot be captured in a CUDA graph, which would replay one set of stragglers for "
            "ever. Leave it out of the capture, or use torch.compile(mode='reduce-overhead'), which does"
        )


def simulate_outcome(server: Server, plan: Plan, *, timed: bool = True) -> Outcome:
    """The outcome of a plan whose own draws decide who replies."""
    work = server.work(plan.shape, plan.kind) if server.charge_work else None
    return outcome_of(server, plan, work, server.replies(plan, work), timed=timed)


def outcome_of(server: Server, plan: Plan, work: Work, replies: list[int], *, timed: bool = False) -> Outcome:
    """What these simulated replies recover, and with `timed`, how long the server waits for them."""
    parts, share = server.coder.recover(replies, plan)
    gains = chances.gains(server, work) if server.rescale and parts else None
    time, needed = server.wait(plan, work, replies, share) if timed else (None, None)
    return Outcome(plan, replies, parts, share, gains, time, needed)


def multiply_here(a: Tensor, b: Tensor, config: UEPConfig, coder: Coder, outcome: Outcome) -> Tensor:
    """The result of a simulated outcome, computed in this process."""
    device = config.device if isinstance(config.backend, str) else None  # otherwise it is on a cluster
    if device is not None and (problem := missing_device(device)):
        raise RuntimeError(problem)
    if not outcome.parts:
        return a.new_zeros(a.shape[0], b.shape[1])
    multiply = IN_PROCESS["coded" if config.backend == "coded" and coder.workers else "simulated"]
    if device is None:
        return multiply(a, b, coder, outcome)
    there = a.new_empty(0, device=device)
    with without_autocast(there):
        return multiply(kernels.move(a, there), kernels.move(b, there), coder, outcome).to(a.device)


def sparsified(a: Tensor, b: Tensor, config: UEPConfig, kind: str) -> tuple[Tensor, Tensor]:
    """The operands, with the entries that are no larger than their thresholds zeroed. NaN stays."""

    def shrink(x: Tensor, threshold: float) -> Tensor:
        if not threshold:
            return x
        threshold = min(threshold, torch.finfo(x.dtype).max)
        return F.hardshrink(x, threshold) if x.is_floating_point() else x.masked_fill(x.abs() <= threshold, 0)

    of_a = config.value_threshold if kind == "matmul" else config.grad_threshold
    return shrink(a, of_a), shrink(b, config.value_threshold)
