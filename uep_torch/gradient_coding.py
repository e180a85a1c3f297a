"""`coded_mean`: gradient coding, in which workers hold the examples and return whole gradients."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from . import observing
from .backends import IN_PROCESS
from .checks import refuse
from .coding.plan import Outcome, working_dtype
from .config import UEPConfig, config_or_default
from .product import draw_seed, prepare, record, require_capturable, simulate_outcome, without_autocast

KIND = "step"
#: An importance counts as at least this fraction of the largest, since a loss can be exactly zero.
_LEAST_IMPORTANCE = 1e-6
_DEFAULT = UEPConfig()


def coded_mean(
    losses: Tensor, config: UEPConfig | None = None, *, importance: Tensor | None = None
) -> Tensor:
    """The mean of the examples' losses, with the gradient that a server would decode from its workers.

    Each worker holds some of the batch's examples, and replies with a combination of their gradients. What
    the server decodes is a weighted sum of the examples' gradients, so this takes one ordinary backward pass,
    and serves any model. It takes one draw from torch's global CPU generator. To `observe`, the backward pass
    is one `Product` of the kind `"step"`, whose `error` is that of the examples' weights.

    Args:
        losses: One loss for each example, as `reduction="none"` gives.
        config: The scheme and its settings. The examples are cut into `sum(class_sizes)` blocks, whatever
            `partition` says. The default is `UEPConfig()`.
        importance: One number for each example, by whose size the schemes `now`, `ew`, `weighted` and
            `importance`, and the setting `sample`, rank or draw. By default all are equal, and so they are
            if one is NaN.

    Returns:
        A scalar with the value of `losses.mean()`.

    Raises:
        TypeError: `losses` is not a floating-point tensor.
        ValueError: `losses` or `importance` has another shape, the scheme is no gradient code, or the config
            has thresholds, a `device` or a Dask backend.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model, x, y = torch.nn.Linear(20, 3), torch.randn(18, 20), torch.randint(3, (18,))
        >>> losses = torch.nn.functional.cross_entropy(model(x), y, reduction="none")
        >>> config = uep.UEPConfig(scheme="cyclic", options={"stragglers": 2}, quorum=7)
        >>> with uep.observe() as products:
        ...     uep.coded_mean(losses, config).backward()
        >>> products[0].kind, products[0].replies, products[0].recovered
        ('step', 7, 1.0)
    """
    # The plan is Python on a fresh seed, so there is nothing to compile.
    run = torch.compiler.disable(_coded_mean) if torch.compiler.is_compiling() else _coded_mean
    return run(losses, config, importance)


def _coded_mean(losses: Tensor, config: UEPConfig | None, importance: Tensor | None) -> Tensor:
    config = _DEFAULT if config is None else config_or_default(config)
    if not (isinstance(losses, Tensor) and losses.is_floating_point()):
        raise TypeError(f"coded_mean takes a floating-point tensor of losses, not {losses!r}")
    if losses.dim() != 1 or not len(losses):
        remedy = (
            "take each example's mean first" if losses.dim() > 1 else "compute them with reduction='none'"
        )
        raise ValueError(
            f"coded_mean takes one loss for each example, not the shape {tuple(losses.shape)}; {remedy}"
        )
    if importance is not None:
        if not (isinstance(importance, Tensor) and importance.shape == losses.shape):
            given = tuple(importance.shape) if isinstance(importance, Tensor) else type(importance).__name__
            raise ValueError(
                f"importance must be a tensor of the losses' shape, {tuple(losses.shape)}, not {given}"
            )
        if importance.device != losses.device:
            raise ValueError(f"importance is on {importance.device}; move it to the losses' {losses.device}")
        importance = importance.detach().abs().to(working_dtype(losses.dtype))
    refuse("config for gradient coding", problems_for_examples(config))
    return _CodedMean.apply(losses, importance, config.on_inner_dimension, int(draw_seed()))


def problems_for_examples(config: UEPConfig) -> Iterator[str]:
    """Why this config cannot code whole gradients."""
    if not config.server.scheme.gradient_code:
        yield (
            f"the scheme {config.scheme!r} is no gradient code; use a block code, cyclic, weighted or "
            f"importance, or set gradient_code = True in a scheme of your own"
        )
    if not isinstance(config.backend, str):
        yield "its workers are always simulated; use the backend 'simulated' or 'coded'"
    if config.grad_threshold or config.value_threshold or config.device:
        yield "it has no block products, so drop the thresholds and the products' device"
    if config.encoding == "factored":
        yield "it cuts the examples, which the encoding 'factored' cannot; use 'stacked'"


class _CodedMean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, losses: Tensor, importance: Tensor | None, config: UEPConfig, seed: int) -> Tensor:
        ctx.importance, ctx.config, ctx.seed, ctx.count = importance, config, seed, len(losses)
        return losses.mean()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        require_capturable(grad, ctx.config)
        ones = torch.ones(ctx.count, 1, dtype=working_dtype(grad.dtype), device=grad.device)
        if (importance := ctx.importance) is not None:
            importance = importance.div(importance.amax()).nan_to_num_(1.0).clamp_(min=_LEAST_IMPORTANCE)
        weights = _weights(
            (ones if importance is None else importance).view(1, -1), ones, ctx.config, ctx.seed
        )
        return (weights / ctx.count * grad).to(grad.dtype), None, None, None


def _weights(importance: Tensor, ones: Tensor, config: UEPConfig, seed: int) -> Tensor:
    """(n,) each example's weight in the decoded gradient, from a product's (1, n) and (n, 1) operands."""
    sample, server, plan = prepare(importance, ones, config, seed=seed, kind=KIND)
    outcome = simulate_outcome(server, plan, timed=bool(observing.observers))
    if not outcome.parts:
        weights = ones.new_zeros(len(sample.b))
    elif (
        config.backend == "coded"
        or (found := server.coder.index_weights(sample.a, sample.b, outcome)) is None
    ):
        weights = _by_decoding(sample.a, sample.b, config, outcome)
    else:
        weights = found
    if sample.draw is not None:
        weights = sample.draw.spread(weights / sample.draw.chances)
    if observing.observers:
        product = record(KIND, server, outcome, sample)
        observing.report(product, lambda: float((weights - 1).square().mean().sqrt()), sample.draw)
    return weights


def _by_decoding(importance: Tensor, ones: Tensor, config: UEPConfig, outcome: Outcome) -> Tensor:
    """The derivative of the decoded product with respect to the ones, over the importances."""
    with torch.enable_grad(), without_autocast(ones):
        ones = ones.clone().requires_grad_()
        decoded = IN_PROCESS["coded"](importance, ones, config.server.coder, outcome)
        if not decoded.requires_grad:
            raise config.server.coder.error("decode", "a result that autograd can follow back to b")
        return torch.autograd.grad(decoded, ones)[0].view(-1) / importance.view(-1)
