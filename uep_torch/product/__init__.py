"""One approximate product: sample it, draw its plan, find its outcome, multiply, and report it."""

from __future__ import annotations

import functools

import torch
import torch.nn.functional as F
from torch import Tensor, distributed

from .. import observing
from .._support.checks import check_operands, is_capturing
from ..backends.in_process import simulate_outcome
from ..coding.plan import Plan
from ..coding.server import Server
from ..config import UEPConfig, config_or_default
from ..kernels.matrices import Matrices
from ..kernels.operands import KINDS, Operands
from ..kernels.precision import full_precision, without_autocast
from ..kernels.terms import WHOLE
from ..latency.rounds import current_step
from ..sampling import Sample, sample_of
from .record import Record, described, shape_of

_CPU, _HAS_RANKS = torch.device("cpu"), distributed.is_available()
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
        return approximate(Matrices(a.detach(), b.detach()), config, on_this_rank(draw_seed()))


def draw_seed() -> Tensor:
    """One draw from torch's global CPU generator, whatever the default device."""
    return torch.randint(_SEEDS, (), device=_CPU)


def on_this_rank(seed: Tensor) -> int:
    """A drawn seed with the rank mixed in, since ranks are usually seeded alike. Rank 0 keeps the draw."""
    if not (_HAS_RANKS and distributed.is_initialized()):
        return int(seed.item())
    return (int(seed.item()) + distributed.get_rank() * _RANK_STRIDE) % _SEEDS


def approximate(
    operands: Operands,
    config: UEPConfig,
    seed: int,
    report: observing.Report = observing.report,
    record: Record | None = None,
) -> Tensor:
    """Sample, code and report one product. Turn autograd and autocast off first.

    Args:
        report: Is given the finished product, if anything observes.
        record: Is told of the product, whether or not anything observes.
    """
    like, runner, timed = operands.other, config.runner, bool(observing.observers)
    if not like.is_cpu and is_capturing(like) and (runner.decodes or not config.lossless):
        raise RuntimeError(
            "a UEP product cannot be captured in a CUDA graph, which would replay one set of stragglers for "
            "ever. Leave it out of the capture, or use torch.compile(mode='reduce-overhead'), which does"
        )
    if not all(operands.shape) or like.is_meta:
        return operands.zeros()
    # The layers above may have lost everything. A simulation then draws its plan only if somebody asks.
    may_skip = operands.kind in KINDS and config.sample == 1 and not runner.decodes
    is_zero = may_skip and operands.incoming.is_zero() and not config.lossless
    if is_zero and not timed:
        if record:
            record.defer(config.server, seed)
        return operands.zeros()
    sample, server, plan = prepare(operands, config, seed)
    if is_zero:
        result, outcome = operands.zeros(), simulate_outcome(server, plan)
    else:
        result, outcome = runner.product(sample.operands, server, plan, timed=timed)
    if sample.operands is not operands:
        result = sample.expand(result)
    if record:
        record.note(sample, server, outcome)
    if timed:
        report(
            described(server, outcome, sample.fraction),
            functools.partial(_error, operands, result),
            sample.draw,
        )
    return result


def prepare(operands: Operands, config: UEPConfig, seed: int) -> tuple[Sample, Server, Plan]:
    """The operands after thresholds and sampling, with their server and plan."""
    if config.grad_threshold or config.value_threshold:
        of_a = config.grad_threshold if operands.kind in KINDS else config.value_threshold
        operands = operands.replace(
            _thresholded(operands.incoming.values, of_a), _thresholded(operands.other, config.value_threshold)
        )
    sample, server = Sample(operands), config.server
    if config.sample < 1:
        may_shrink = not server.scheme.workers and "_terms" in server.scheme._shortcuts
        sample = sample_of(operands, config.sample, seed, may_shrink=may_shrink)
        server = server.for_sample(sample.fraction)
    return (
        sample,
        server,
        server.plan(seed, operands.kind, shape_of(sample.operands), operands.other.dtype, current_step()),
    )


def _thresholded(x: Tensor, threshold: float) -> Tensor:
    """With the entries that are no larger than the threshold zeroed. NaN stays."""
    if not threshold:
        return x
    threshold = min(threshold, torch.finfo(x.dtype).max)
    return F.hardshrink(x, threshold) if x.is_floating_point() else x.masked_fill(x.abs() <= threshold, 0)


def _error(operands: Operands, result: Tensor) -> observing.Error:
    """In float64, TF32 plays no part. MPS lacks it."""
    has_float64 = result.device.type in ("cpu", "cuda")
    dtype = torch.promote_types(result.dtype, torch.float64 if has_float64 else torch.float32)
    with full_precision():
        exact = operands.replace(operands.incoming.values.to(dtype), operands.other.to(dtype)).multiply(WHOLE)
    return torch.stack([torch.linalg.norm(result - exact), torch.linalg.norm(exact)]).tolist()
