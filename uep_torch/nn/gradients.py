"""How a layer's backward pass gets its two gradient products."""

from __future__ import annotations

import math
import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..config import UEPConfig
from ..product import approximate
from ..torch_internals import in_transform, is_batched_gradient


class Backward(NamedTuple):
    """What the products of one backward pass through a layer share.

    Attributes:
        seed: The layer's draw in the forward pass.
        overflow: A scalar that is NaN if the incoming gradient holds an inf or a NaN, and else zero or None.
            It is added to the results, because losing a block must not hide an overflow.
        all_zero: The incoming gradient is known to be zero, as it is behind a layer that recovered nothing.
    """

    seed: int
    overflow: Tensor | None
    all_zero: bool

    @classmethod
    def of(cls, grad: Tensor, seed: int) -> Backward:
        """Go through the gradient once. Its range is read only on the CPU, where that costs no wait."""
        if not grad.numel():
            return cls(seed, None, True)
        least, most = (torch.view_as_real(grad.resolve_conj()) if grad.is_complex() else grad).aminmax()
        if grad.is_cpu and type(least) is Tensor:
            low, high = least.item(), most.item()
            if math.isfinite(low) and math.isfinite(high):
                return cls(seed, None, low == high == 0)
        return cls(seed, least * 0 + most * 0, False)


class Gradients(ABC):
    """Computes a layer's two gradient products. A forward pass keeps it for its backward pass."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = weakref.ref(layer)

    @property
    @abstractmethod
    def lossless(self) -> bool:
        """Whether torch's own gradients may stand in for these."""

    @abstractmethod
    def product(self, kind: str, grad: Tensor, other: Tensor, backward: Backward) -> Tensor:
        """`grad @ other`: G·Vᵀ for `"input_grad"`, or Gᵀ·X for `"weight_grad"`."""

    @abstractmethod
    def describe(self) -> str:
        """What the layer's `repr` shows."""

    def begin(self, wanted: Sequence[bool]) -> bool:
        """Start a pass that wants the input's gradient, the weight's or both. True leaves it to torch."""
        return False

    def end(self) -> None:  # noqa: B027 - optional
        """Finish what `begin` started."""

    def require_lossless(self, what: str) -> None:
        """Allow `what` only if the gradients are exact, for then plain autograd gives the right answer."""
        if not self.lossless:
            raise RuntimeError(
                f"{what} cannot pass through a UEP layer that may lose blocks: its gradients are random "
                "approximations. Call model.eval(), or use UEPConfig(scheme='exact'), for exact derivatives."
            )

    def needs_autograd(self, grad: Tensor) -> bool:
        """Whether this backward pass is itself differentiated or batched. Raises if that cannot be right."""
        if torch.is_grad_enabled():
            self.require_lossless("A second derivative (create_graph=True)")
        elif in_transform() or is_batched_gradient(grad):
            self.require_lossless("A batched backward pass (vmap, is_grads_batched)")
        else:
            return False
        return True


class CodedGradients(Gradients):
    """A layer's configs at one moment."""

    def __init__(self, layer: nn.Module, config: UEPConfig, weight_grad_config: UEPConfig | None) -> None:
        super().__init__(layer)
        self.input_config = config
        self.weight_config = weight_grad_config or config

    @property
    def lossless(self) -> bool:
        return self.input_config.lossless and self.weight_config.lossless

    def describe(self) -> str:
        def fields(config: UEPConfig) -> str:
            shown = ("scheme", "partition", "tmax", *(["quorum"] if config.quorum else []))
            return ", ".join(f"{name}={getattr(config, name)}" for name in shown)

        own = (
            "" if self.weight_config is self.input_config else f", weight_grad=({fields(self.weight_config)})"
        )
        return fields(self.input_config) + own

    def product(self, kind: str, grad: Tensor, other: Tensor, backward: Backward) -> Tensor:
        of_weight = kind == "weight_grad"
        result, whole = approximate(
            grad,
            other,
            self.weight_config if of_weight else self.input_config,
            seed=2 * backward.seed + of_weight,
            kind=kind,
            layer=self.layer(),
            a_is_zero=backward.all_zero,
        )
        return result if whole or backward.overflow is None else result.add_(backward.overflow)


def blame_unusual(error: Exception, *tensors: Tensor | None) -> None:
    """Raise in our own words if one of these tensors has an unusual type or layout."""
    for x in tensors:
        if x is not None and (type(x) not in (Tensor, nn.Parameter) or x.layout is not torch.strided):
            raise TypeError(
                f"a UEP layer could not code its gradients with a {type(x).__name__} of layout {x.layout}; "
                "pass ordinary tensors, or leave this layer unconverted"
            ) from error
