"""The two values that describe one product: what was drawn, and what came back."""

from __future__ import annotations

import functools
import hashlib
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import DTYPES
from .decoder import well_conditioned

#: (m, n, p), for the product of an (m, n) and an (n, p) matrix.
Shape = tuple[int, int, int]
_EPS = {dtype: torch.finfo(dtype).eps for dtype in DTYPES}


def working_dtype(dtype: torch.dtype, least: torch.dtype = torch.float32) -> torch.dtype:
    """The dtype in which operands are coded. Half precision is too coarse to decode."""
    return dtype if dtype is least else torch.promote_types(dtype, least)


_unpacker = functools.cache(lambda tasks: struct.Struct(f"<{tasks}I").iter_unpack)


class Draws(NamedTuple):
    """Three uniform draws for each task: for its time, for the scheme's use, and to choose its worker.

    Attributes:
        round: The round of a trace that the product meets, or None to draw one.
    """

    time: Sequence[int]
    code: Sequence[int]
    worker: Sequence[int]
    round: int | None = None

    @classmethod
    def of(cls, seed: int, tasks: int) -> Draws:
        # A hash, because starting one of NumPy's generators costs more than a small product.
        stream = hashlib.shake_128(b"%d" % seed).digest(12 * tasks)
        first, second, third = _unpacker(tasks)(stream) if tasks else ((), (), ())
        return cls(first, second, third)


@dataclass(frozen=True, eq=False)
class Plan:
    """What is known of one product before it starts. A scheme's methods are given it.

    It never depends on the values in the tensors, so using it never waits for a GPU.

    Attributes:
        kind: `"matmul"`, `"input_grad"` (G·Vᵀ), `"weight_grad"` (Xᵀ·G), or `"step"` for `coded_mean`.
        shape: (m, n, p), for the product of an (m, n) and an (n, p) matrix.
        dtype: The working precision, in which tasks are encoded, multiplied and decoded. It is that of the
            operands, or the scheme's `working_dtype` if that is finer.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> class Telling(uep.Scheme):
        ...     def encode(self, a, b, plan):
        ...         print(plan.kind, plan.shape, plan.dtype)
        ...         return [(a, b)] * self.workers, None
        ...
        ...     def enough(self, replied, plan):
        ...         return len(replied) > 0
        ...
        ...     def decode(self, replies, state):
        ...         return next(iter(replies.values()))
        >>> uep.register_scheme("telling", Telling)
        >>> a, b = torch.ones(2, 3).half(), torch.ones(3, 4).half()
        >>> c = uep.matmul(a, b, uep.UEPConfig(scheme="telling", quorum=1))
        matmul (2, 3, 4) torch.float32
    """

    seed: int
    kind: str
    shape: Shape
    dtype: torch.dtype
    draws: Draws

    def rng(self) -> np.random.Generator:
        """Get this product's random numbers.

        Returns:
            A new NumPy generator. Every call starts the same stream again, so `encode` and `enough` can draw
                the same code.
        """
        return np.random.default_rng(self.seed)

    def well_conditioned(self, rows: np.ndarray) -> bool:
        """Check whether a linear system can be solved accurately in `dtype`.

        Args:
            rows: (replies, unknowns) real or complex coefficients.

        Returns:
            True if there are enough rows, and their condition number times the machine epsilon is at most
                0.001.
        """
        return len(rows) >= rows.shape[1] and well_conditioned(rows, self.eps)

    @property
    def eps(self) -> float:
        """The machine epsilon of `dtype`."""
        return _EPS[self.dtype]

    @property
    def flipped(self) -> bool:
        """Whether the caller holds Bᵀ and Aᵀ and wants (A·B)ᵀ, as torch stores a weight transposed."""
        return self.kind == "weight_grad"


def flip(a: Tensor, b: Tensor, plan: Plan) -> tuple[Tensor, Tensor]:
    """Convert between the operands that the caller holds and those that a scheme sees. See `Plan.flipped`."""
    return (b.t(), a.t()) if plan.flipped else (a, b)


class Recovery(NamedTuple):
    """What some replies determine.

    Attributes:
        parts: The parts that they give, ascending. A block code's parts are its blocks; others have one.
        share: The fraction of the product that they give; 1 only if there is nothing left to wait for.
    """

    parts: tuple[int, ...]
    share: float


class Outcome(NamedTuple):
    """The result of waiting for a plan's tasks.

    Attributes:
        replies: The tasks whose replies are decoded, ascending.
        parts, share: As in `Recovery`.
        gains: One factor for each of the scheme's parts, which `rescale` applies, or None for all ones.
        time: How long the server waited. A simulation that nobody observes leaves it out.
        needed: The replies that were in when the wait ended, or None if that is all of `replies`.
        unused: Tasks that count too, but came after the wait had ended and are not decoded.
        arrivals: The times of real replies, in their order. A simulation's follow from its plan.
    """

    plan: Plan
    replies: list[int]
    parts: tuple[int, ...]
    share: float
    gains: np.ndarray | None = None
    time: float | None = None
    needed: int | None = None
    unused: Sequence[int] = ()
    arrivals: Mapping[int, float] | None = None

    @property
    def gain(self) -> float:
        """The factor of a scheme that has one part."""
        return 1.0 if self.gains is None else self.gains.item()

    @property
    def counted(self) -> list[int]:
        return sorted([*self.replies, *self.unused])
