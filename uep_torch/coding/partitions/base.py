"""What every partition provides."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor

from ...kernels.terms import UNRANKED, Terms
from ..normals import normals
from ..plan import Shape
from ..scheme_settings import SchemeSettings
from ..tasks import Batch


class Cut(ABC):
    """Two operands, ranked and cut into blocks, in the dtype in which they are coded."""

    @abstractmethod
    def tasks(self, coefficients: np.ndarray, workers: Sequence[int]) -> Iterator[Batch]:
        """These workers' tasks, from all workers' (workers, blocks) coefficients. Replies have one shape."""

    @abstractmethod
    def assemble(self, decoder: np.ndarray, replies: list[Tensor]) -> Tensor:
        """The (m, p) result, from a (blocks, replies) decoder and the replies."""


class Partition(ABC):
    """A way to cut an (m, n) by (n, p) product into blocks, in ranked or in natural order."""

    why_not_factored: ClassVar[str | None] = None

    def __init__(self, settings: SchemeSettings, *, classed: bool) -> None:
        self.blocks, self.norm = settings.blocks, settings.norm if classed else UNRANKED
        self.terms = functools.lru_cache(4096)(self._terms)

    def random_coefficients(self, seed: int, workers: int) -> np.ndarray:
        return normals(seed, workers, self.blocks)

    @abstractmethod
    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        """(windows,) the multiply-adds of a task on each window, in units of 1/K of the product's."""

    @abstractmethod
    def _terms(self, blocks: tuple[int, ...], gains: bytes | None, shape: Shape, flipped: bool) -> Terms:
        """These blocks, each times its gain. With `flipped`, they are those of the transposed product."""

    @abstractmethod
    def cut(self, a: Tensor, b: Tensor) -> Cut:
        """Prepare the operands for encoding."""
