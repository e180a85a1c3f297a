"""`coded_mean`: gradient coding, in which workers hold the examples and return whole gradients."""

from __future__ import annotations

import functools
import warnings
import weakref
from collections.abc import Iterator

import torch
from torch import Tensor

from . import observing
from ._support.checks import refuse
from ._support.torch_internals import in_transform, never_compiled
from .backends import DaskBackend
from .coding.gradient_code import GradientCode
from .coding.plan import working_dtype
from .coding.scheme import Scheme, SchemeError
from .config import UEPConfig, config_or_default
from .kernels.matrices import Matrices
from .kernels.operands import STEP
from .kernels.precision import without_autocast
from .product import approximate, draw_seed, on_this_rank
from .sampling import count_kept

#: An importance counts as at least this fraction of the largest, since a loss can be exactly zero.
_LEAST_IMPORTANCE = 1e-6
_DEFAULT = UEPConfig()
_warned = weakref.WeakSet[Scheme]()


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
        config: The scheme and its settings. A `GradientCode` cuts the examples into its own parts, and any
            other scheme into `sum(class_sizes)` blocks, whatever `partition` and `grid` say. The
            default is `UEPConfig()`.
        importance: One number for each example, by whose size the schemes `now`, `ew`, `weighted` and
            `importance`, and the setting `sample`, rank or draw. By default all are equal, and so they are
            if one is NaN.

    Returns:
        A scalar with the value of `losses.mean()`. With class weights or `ignore_index`, torch's own mean
            divides by something else.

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
    if losses.dim() != 1 or not losses.numel():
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
    refuse("config for gradient coding", problems_for_examples(config))
    config = config.on_inner_dimension
    has_parts = isinstance(scheme := config.server.scheme, GradientCode)
    if has_parts and losses.shape[0] * config.sample < scheme.blocks:
        _warn_of_empty_parts(scheme, max(1, count_kept(config.sample, len(losses))))
    if importance is not None:
        is_read = config.sample < 1 or not has_parts
        importance = importance.detach().abs().to(working_dtype(losses.dtype)) if is_read else None
    if in_transform():
        if config.lossless or observing.exact_blocks:
            return losses.mean()
        raise RuntimeError(
            "torch.func and forward-mode AD cannot pass through a coded_mean that may lose replies; use "
            "losses.mean(), or the scheme 'exact'"
        )
    mean, seed = losses.mean(), on_this_rank(draw_seed())
    if mean.grad_fn is not None:  # a hook, since an autograd Function would slow a small model's step
        mean.grad_fn.register_hook(functools.partial(_coded_gradient, config, seed, importance))
    return mean


def _warn_of_empty_parts(scheme: Scheme, examples: int) -> None:
    if scheme not in _warned:
        _warned.add(scheme)
        warnings.warn(
            f"this gradient code has {scheme.blocks} parts, but the batch only {examples} examples, so some "
            "workers hold nothing. Use a larger batch, or fewer parts.",
            stacklevel=4,
        )


def problems_for_examples(config: UEPConfig) -> Iterator[str]:
    """Why this config cannot code whole gradients."""
    if config.encoding == "factored":
        yield "it cuts the examples, which the encoding 'factored' cannot; use 'stacked'"
        return
    config = config.on_inner_dimension
    if not config.server.scheme.gradient_code:
        yield (
            f"the scheme {config.scheme!r} is no gradient code; use a GradientCode, a block code, weighted "
            "or importance, or set gradient_code = True in a scheme of your own"
        )
    if isinstance(config.runner, DaskBackend):
        yield "its workers are always simulated; use the backend 'simulated' or 'coded'"
    if config.grad_threshold or config.value_threshold or config.device:
        yield "it has no block products, so drop the thresholds and the products' device"


@never_compiled
def _coded_gradient(
    config: UEPConfig, seed: int, importance: Tensor | None, plain: tuple[Tensor | None], _: object
) -> tuple[Tensor] | None:
    """The (n,) gradient of the losses, from that of their plain mean. None leaves it as it is."""
    if observing.exact_blocks or (grad := plain[0]) is None:
        return None
    ones = grad.new_ones(grad.shape[0], 1, dtype=working_dtype(grad.dtype))
    if importance is not None:
        importance = importance.div(importance.amax()).nan_to_num_(1.0).clamp_(min=_LEAST_IMPORTANCE)
    with without_autocast(grad), torch.enable_grad():
        weights = approximate(
            Weighing((ones if importance is None else importance).view(1, -1), ones, STEP), config, seed
        )
    return ((weights * grad).to(grad.dtype),)


class Weighing(Matrices):
    """The (1, n) importances times (n, 1) ones. Its result is each example's weight in that product."""

    multiply = Matrices.inner_weights

    def matrices(self) -> tuple[Tensor, Tensor]:
        self._followed = self.other.clone().requires_grad_()
        return self.a, self._followed

    def folded(self, product: Tensor) -> Tensor:
        """The product's derivative with respect to the ones, over the importances. It needs grad mode."""
        if not product.requires_grad:
            raise SchemeError(
                "in a gradient code, decode must return a result that autograd can follow back to b"
            )
        return torch.autograd.grad(product, self._followed)[0].view(-1) / self.a.view(-1)
