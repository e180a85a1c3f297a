"""The terms of a product of two matrices: gather, multiply and scatter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from . import helper, moving
from .moving import gather, upload
from .operands import WEIGHT_GRAD, Incoming, Operands
from .ranking import norms
from .terms import ALL, INNER, ROWS, UNRANKED, WHOLE, Pick, Terms

#: Some of a pick's indices, as None for all, a slice or a tensor, and their weights or None.
_Piece = tuple[Any, Tensor | None]


class Matrices(Operands):
    """A and B as they are.

    Args:
        incoming: What is known of `a`, or for a weight's gradient of its transpose.
        examples: How many examples the rows of `a` belong to. By default each row is one.
    """

    def __init__(
        self,
        a: Tensor,
        b: Tensor,
        kind: str = "matmul",
        incoming: Incoming | None = None,
        examples: int | None = None,
    ) -> None:
        self.a, self.other, self.kind, self.examples = a, b, kind, examples
        self.incoming = incoming or Incoming(a.t() if kind == WEIGHT_GRAD else a)
        self.shape = (*a.shape, b.shape[1])  # type: ignore[assignment]

    def replace(self, incoming: Tensor, other: Tensor) -> Self:
        a = incoming.t() if self.kind == WEIGHT_GRAD else incoming
        return type(self)(a, other, self.kind, Incoming(incoming), self.examples)

    def zeros(self) -> Tensor:
        return self.other.new_zeros(self.shape[::2])

    def matrices(self) -> tuple[Tensor, Tensor]:
        return self.a, self.other

    def norms_of_b(self, of_rows: bool, norm: str) -> Tensor:
        return norms(self.other, (int(of_rows),), norm)

    def orders(self, dimensions: Sequence[int], norm: str) -> list[Tensor]:
        # As the helper's products rank, so that rounding cannot make two backends disagree on a near tie.
        if norm == UNRANKED or not (taken := helper.operands(self.a, self.other)):
            return super().orders(dimensions, norm)
        (a, b), native, is_l2 = taken, helper.native, norm == "l2"
        return [
            helper.indices(
                native.index_order(a, b, is_l2)[0]
                if each == INNER
                else native.row_order(a if each == ROWS else b.t(), is_l2)
            )
            for each in dimensions
        ]

    def ranked(self, dimension: int) -> tuple[Any, Any]:
        # The inner weights of Aᵀ·A are the squares of the norms of A's rows.
        if not (taken := helper.operands(*(self.matrices() if dimension == INNER else (self.a.t(), self.a)))):
            return super().ranked(dimension)
        indices, found = helper.native.index_order(*taken, True)
        weights = np.frombuffer(found)[order := np.frombuffer(indices, np.int64)]
        return order, weights if dimension == INNER else np.sqrt(weights)

    def inner_weights(self, terms: Terms) -> Tensor:
        """(n,) the weight of each inner index, in terms that pick nothing else."""
        if terms is WHOLE or not terms:  # with no upload, since a CUDA graph may capture this
            return self.other.new_full(self.shape[1:2], len(terms))
        return self.weights(INNER, self.looked_up(terms)[0].inner)

    def multiply(self, terms: Terms) -> Tensor:
        a, b = self.a, self.other
        if terms is WHOLE:
            return a.mm(b)
        if not terms:
            return self._blank()
        rows, inner, _ = terms[0]
        is_fused = rows.norm != UNRANKED or inner.norm != UNRANKED or isinstance(inner.index, np.ndarray)
        if not (is_fused and (taken := helper.operands(a, b))):
            terms = self.looked_up(terms)
            return self._over_inner(terms[0].inner) if rows is ALL else self._over_rows(terms)
        if rows is not ALL:
            bands = [(each.rows.index, each.columns.index, each.columns.scale) for each in terms]
            result = helper.native.tile_product(*taken, rows.norm == "l2", bands)
        elif inner.norm != UNRANKED:
            result = helper.native.slice_product(*taken, inner.norm == "l2", inner.index, inner.scale)
        else:
            result = helper.native.inner_product(*taken, inner.index, inner.scale)
        return self.guarded(result if taken[0] is a else result.to(a.dtype))

    def _blank(self) -> Tensor:
        overflow = self.overflow()
        return self.zeros() if overflow is None else overflow.new_empty(self.shape[::2]).copy_(overflow)

    def _over_inner(self, pick: Pick) -> Tensor:
        (m, n, p), result, overflow = self.shape, None, self.overflow()
        for index, scale in self._pieces(pick, n, max(256, 2 * moving.CHUNK // (m + p))):
            left, right = gather(self.a, 1, index), gather(self.other, 0, index)
            if scale is not None:
                if (
                    left.dtype == torch.float16
                ):  # a scaled entry could overflow, though its products would not
                    left, right = left.float(), right.float()
                if m <= p:
                    left = _scaled(left, scale, index)
                else:
                    right = _scaled(right, scale.unsqueeze(1), index)
            if result is not None:
                result.addmm_(left, right)
            else:
                result = left.mm(right) if overflow is None else overflow.to(left.dtype).addmm(left, right)
            del left, right
        return self._blank() if result is None else result.to(self.a.dtype)

    def _over_rows(self, terms: Terms) -> Tensor:
        (m, _, p), result = self.shape, self._blank()
        for term in terms:
            for columns, column_scale in self._pieces(term.columns, p, None):
                right = gather(self.other, 1, columns)
                for rows, row_scale in self._pieces(term.rows, m, max(64, moving.CHUNK // p)):
                    tile = gather(self.a, 0, rows).mm(right)  # it is scaled last, for float16's range
                    if row_scale is not None:
                        tile.mul_(row_scale.unsqueeze(1))
                    if column_scale is not None:
                        tile.mul_(column_scale)
                    moving.scatter(result, rows, columns, tile)
                    del tile
                del right
        return self.guarded(result) if result.is_cpu else result

    def _pieces(self, pick: Pick, length: int, most: int | None) -> list[_Piece]:
        """A pick in pieces that bound the temporary memory: of at most `most` indices, on a CPU.

        A device has at most three, so that its launches do not grow with the size.
        """
        (index, scale, _), like = pick, self.other
        scale = None if scale is None else upload(scale, like)
        if index is None:
            return [(None, scale)]
        if isinstance(index, list):
            parts: Sequence[Any] = [slice(*span) for span in index]
            sizes = [stop - start for start, stop in index]
        else:
            index, scale = moving.ascending(upload(index, like), scale)
            parts = index.split(length if most is None else most if like.is_cpu else -(-length // 3))
            sizes = [*map(len, parts)]
        return [*zip(parts, [None] * len(parts) if scale is None else scale.split(sizes), strict=True)]


def _scaled(x: Tensor, scale: Tensor, index: Any) -> Tensor:
    """In place if `x` was gathered by `index`, and so is no view of an operand."""
    return torch.mul(x, scale, out=x if isinstance(index, Tensor) else torch.empty_like(x))
