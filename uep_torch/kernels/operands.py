"""`Operands`: the two sides of one product, which give the norms and multiply the terms."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from . import helper, moving
from .ranking import descending, norms
from .terms import INNER, ROWS, UNRANKED, Pick, Term, Terms

INPUT_GRAD, WEIGHT_GRAD = KINDS = ("input_grad", "weight_grad")
#: The kind of `coded_mean`'s product.
STEP = "step"
#: In a larger gradient, `is_zero` looks at two rows first.
_SEEN_AT_ONCE = 1 << 16


class Incoming:
    """A layer's incoming gradient G, with what both of its products learn of it.

    As a matrix, its columns are dimension 1, and its rows are all the other dimensions.
    """

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self._norms: dict[tuple[bool | None, str], Tensor] = {}
        self.inspected: tuple[Tensor | None, bool] | None = None

    def norms(self, of_rows: bool, norm: str) -> Tensor:
        if (of_rows, norm) not in self._norms:
            dims = (1,) if of_rows else (0, *range(2, self.values.dim()))
            self._norms[of_rows, norm] = norms(self.values, dims, norm).flatten()
        return self._norms[of_rows, norm]

    def norms_of_examples(self) -> Tensor:
        """The `l2` norms along dimension 0."""
        if (None, "l2") not in self._norms:
            self._norms[None, "l2"] = norms(self.values.flatten(1), (1,), "l2")
        return self._norms[None, "l2"]

    def is_zero(self) -> bool:
        """Whether it is known to be. Values are read only on the CPU, where that costs no wait."""
        if self.inspected:
            return self.inspected[1]
        if not (values := self.values).is_cpu or type(values) is not Tensor:
            return False
        if values.numel() > _SEEN_AT_ONCE and values[:: 1 + len(values) // 2].count_nonzero():
            return False
        return self.inspect()[1]

    def inspect(self) -> tuple[Tensor | None, bool]:
        """`Operands.overflow`, and whether it is all zero. Any norms that are known spare a pass over it."""
        values, known = self.values, next(iter(self._norms.values())) if self._norms else None
        if not values.numel():
            self.inspected = None, True
        elif not values.is_cpu or type(values) is not Tensor:
            # An l2 norm can overflow in a finite G. The default config needs the columns' l1 norms next.
            known = self.norms((True, "l1") in self._norms, "l1")
            self.inspected = torch.mul(known.amax(), 0, out=values.new_empty(())), False
        elif known is not None and 0 < known.amax().item() < math.inf:
            self.inspected = None, False
        else:
            parts = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
            least, most = parts.aminmax()
            low, high = least.item(), most.item()
            is_finite = math.isfinite(low) and math.isfinite(high)
            self.inspected = None if is_finite else values.new_full((), math.nan), low == high == 0
        return self.inspected


class Operands(ABC):
    """An (m, n) matrix A and an (n, p) matrix B, which need not exist as such.

    For an input's gradient, A is G and B the weight. For a weight's, A is Gᵀ and B the layer's input.

    Attributes:
        kind: As in `Plan`.
        incoming: G, or else A.
        other: The tensor behind B. It has the dtype and the device of the result.
        shape: (m, n, p).
    """

    kind: str
    incoming: Incoming
    other: Tensor
    shape: tuple[int, int, int]

    @abstractmethod
    def replace(self, incoming: Tensor, other: Tensor) -> Self:
        """The same product of other tensors."""

    @abstractmethod
    def multiply(self, terms: Terms) -> Tensor:
        """The sum of the terms, as a new tensor. Unless they are `WHOLE`, it is `guarded`."""

    @abstractmethod
    def zeros(self) -> Tensor:
        """A result that is all zero."""

    @abstractmethod
    def matrices(self) -> tuple[Tensor, Tensor]:
        """A and B themselves."""

    def folded(self, product: Tensor) -> Tensor:
        """The result, from an (m, p) stand-in for the product of `matrices`."""
        return product

    @abstractmethod
    def norms_of_b(self, of_rows: bool, norm: str) -> Tensor:
        """The norm of each row of B, or of each column, as a new tensor."""

    def norms(self, dimension: int, norm: str) -> Tensor:
        """The weights by which a dimension is ranked. An inner index has the product of its two norms."""
        of_rows = self.kind == WEIGHT_GRAD
        if dimension == ROWS:
            return self.incoming.norms(not of_rows, norm)
        of_b = self.norms_of_b(dimension == INNER, norm)
        return of_b.mul_(self.incoming.norms(of_rows, norm)) if dimension == INNER else of_b

    def orders(self, dimensions: Sequence[int], norm: str) -> list[Tensor]:
        """Each dimension's indices, from the largest weight down."""
        if norm == UNRANKED:
            return [torch.arange(self.shape[each], device=self.other.device) for each in dimensions]
        return descending([self.norms(each, norm) for each in dimensions])

    def ranked(self, dimension: int) -> tuple[Any, Any]:
        """The order by the `l2` norm, and the weights in it.

        On the CPU they are NumPy arrays, so that callers may branch on values. Otherwise they are tensors.
        """
        if not helper.is_readable(weights := self.norms(dimension, "l2")):
            return weights.sort(descending=True, stable=True)[::-1]
        order = descending([weights])[0].numpy()
        return order, weights.numpy()[order].astype(float)

    def looked_up(self, terms: Terms) -> Terms:
        """The terms, with their spans of a ranking replaced by the indices there."""
        if not (ranked := [at for at, pick in enumerate(terms[0]) if pick.norm != UNRANKED]):
            return terms
        orders = dict(zip(ranked, self.orders(ranked, terms[0][ranked[0]].norm), strict=True))

        def indices(at: int, pick: Pick) -> Pick:
            return Pick(moving.take_spans(orders[at], pick.index), pick.scale) if at in orders else pick

        return [Term(*map(indices, range(3), term)) for term in terms]

    def weights(self, dimension: int, pick: Pick) -> Tensor:
        """Every index's weight under a pick that is `looked_up`, in at least float32."""
        (index, scale, _), like = pick, self.other
        if isinstance(index, Tensor):
            found = like.new_zeros(
                self.shape[dimension], dtype=torch.promote_types(like.dtype, torch.float32)
            )
            if scale is None:
                return found.index_fill_(0, index, 1)
            return found.index_copy_(0, index, moving.upload(scale, like))
        on_host = np.zeros(self.shape[dimension])
        on_host[slice(None) if index is None else moving.listed(index)] = 1 if scale is None else scale
        return moving.upload(on_host, like)

    def overflow(self) -> Tensor | None:
        """For a layer, a scalar that is NaN if G is not finite, and otherwise zero or None.

        A lost block must not hide an inf or a NaN from `GradScaler`.
        """
        return (self.incoming.inspected or self.incoming.inspect())[0] if self.kind in KINDS else None

    def guarded(self, result: Tensor) -> Tensor:
        """A result that may have lost something, with any `overflow` added in place."""
        return result if (overflow := self.overflow()) is None else result.add_(overflow)

    def decoded(self, product: Tensor, *, is_whole: bool) -> Tensor:
        """The result, from what a scheme has decoded of the product of `matrices`."""
        return self.folded(product) if is_whole else self.guarded(self.folded(product))
