"""`Operation`: the arithmetic of one type of layer, which is all that differs between the types."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor

from ..kernels.operands import Incoming, Operands


class Saved(NamedTuple):
    """The incoming gradient, and the layer's input and weight. One that no gradient needs may be None."""

    grad: Tensor
    x: Any
    weight: Any


class Operation(ABC):
    """It is built from a list of integers, because a custom op cannot take a Python object."""

    #: The layer's draw is shifted by this many bits to give its products' seeds.
    seed_shift: ClassVar[int] = 0

    def __init__(self, geometry: Sequence[int]) -> None:
        self.geometry = geometry

    @abstractmethod
    def forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The layer's output."""

    @abstractmethod
    def bias_gradient(self, grad: Tensor) -> Tensor:
        """It is always exact."""

    @abstractmethod
    def exact(self, saved: Saved, kinds: Sequence[str]) -> list[Tensor]:
        """A gradient for each of `kinds`, by torch's own kernels."""

    @abstractmethod
    def operands(self, saved: Saved, kind: str, incoming: Incoming) -> Operands:
        """A gradient as one matrix product."""

    def needed(self, x: Tensor, weight: Tensor, kinds: Sequence[str]) -> tuple[Tensor | None, Tensor | None]:
        """What has to be kept for the backward pass."""
        return x, weight
