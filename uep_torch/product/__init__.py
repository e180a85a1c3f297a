"""One approximate product: sample it, draw its plan, find its outcome, multiply, and report it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, distributed

from .. import observing, sampling
from .._support.checks import check_operands, is_capturing
from ..backends.in_process import simulate_outcome
from ..coding.plan import Plan
from ..coding.server import Server
from ..config import UEPConfig, config_or_default
from ..kernels import without_autocast
from ..latency.rounds import current_step
from ..sampling import Sample
from .record import Record, described, shape_of

_CPU = torch.device("cpu")
_SEEDS, _RANK_STRIDE = 1 << 62, 0x9E3779B97F4A7C15


def matmul(a: Tensor, b: Tensor, config: UEPConfig | None = None) -> Tensor:
    """Approximate `a @ b` from the workers that reply in time.

    The config's scheme turns the product into tasks, and decodes the replies that meet the deadline or the
    quorum. A block that cannot be decoded is zero. Each call takes one draw from torch's global CPU
    generator, so `torch.manual_seed` makes it repeatable. In a process group, the rank is part of the draw.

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
        return approximate(a.detach(), b.detach(), config, seed=on_this_rank(draw_seed()))[0]


def draw_seed() -> Tensor:
    """One draw from torch's global CPU generator, whatever the default device."""
    return torch.randint(_SEEDS, (), device=_CPU)


def on_this_rank(seed: Tensor) -> int:
    """A drawn seed with the rank mixed in, since ranks are usually seeded alike. Rank 0 keeps the draw."""
    rank = distributed.get_rank() if distributed.is_available() and distributed.is_initialized() else 0
    return (int(seed.item()) + rank * _RANK_STRIDE) % _SEEDS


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
    record: Record | None = None,
) -> tuple[Tensor, bool]:
    """The approximate `a @ b`, and whether the scheme lost nothing. Turn autograd and autocast off first.

    Args:
        a: (m, n). For a layer it is the incoming gradient, transposed for `"weight_grad"`.
        b: (n, p).
        a_is_zero: Lets a lossy simulation multiply nothing, and draw its plan only if somebody asks for it.
        shrink: Draws the sample of the operands. By default `config.sample` of the inner indices is drawn.
        report: Is given the finished product, if anything observes.
        record: Is told of the product, whether or not anything observes.
    """
    if not a.is_cpu:
        require_capturable(a, config)
    skip, timed = a_is_zero and not config.runner.decodes and not config.lossless, bool(observing.observers)
    if (skip and not timed) or not (a.numel() and b.numel()) or a.is_meta:
        if record and skip and a.numel() and b.numel():
            record.defer(config.server, seed)
        return a.new_zeros(a.shape[0], b.shape[1]), True
    sample, server, plan = prepare(a, b, config, seed=seed, kind=kind, shrink=shrink)
    if skip:
        result, outcome = a.new_zeros(len(sample.a), b.shape[1]), simulate_outcome(server, plan, timed=timed)
    else:
        result, outcome = config.runner.product(sample.a, sample.b, server, plan, timed=timed)
    if sample.draw is not None:
        result = sample.expand(result)
    if record:
        record.note(sample, server, outcome)
    if timed:
        error = functools.partial(observing.error_against, torch.mm, (a, b), result)
        report(described(server, outcome, sample.fraction), error, sample.draw)
    return result, outcome.share == 1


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
        server = config.server.for_sample(sample.fraction)
    return (
        sample,
        server,
        server.plan(seed, kind, shape_of(sample.a, sample.b, kind), a.dtype, current_step()),
    )


def require_capturable(operand: Tensor, config: UEPConfig) -> None:
    """Raise if a CUDA graph is being captured, unless the product is the same at every replay."""
    if is_capturing(operand) and (config.runner.decodes or not config.lossless):
        raise RuntimeError(
            "a UEP product cannot be captured in a CUDA graph, which would replay one set of stragglers for "
            "ever. Leave it out of the capture, or use torch.compile(mode='reduce-overhead'), which does"
        )


def sparsified(a: Tensor, b: Tensor, config: UEPConfig, kind: str) -> tuple[Tensor, Tensor]:
    """The operands, with the entries that are no larger than their thresholds zeroed. NaN stays."""

    def shrink(x: Tensor, threshold: float) -> Tensor:
        if not threshold:
            return x
        threshold = min(threshold, torch.finfo(x.dtype).max)
        return F.hardshrink(x, threshold) if x.is_floating_point() else x.masked_fill(x.abs() <= threshold, 0)

    of_a = config.value_threshold if kind == "matmul" else config.grad_threshold
    return shrink(a, of_a), shrink(b, config.value_threshold)
