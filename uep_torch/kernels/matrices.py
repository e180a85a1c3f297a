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
from .terms import ALL, COLUMNS, INNER, ROWS, UNRANKED, WHOLE, Pick, Terms

#: Some of a pick's indices, as None for all, a slice or a tensor, and their weights or None.
_Piece = tuple[Any, Tensor | None]
#: With at most this many rows or inner indices, moving columns takes a CPU longer than multiplying them.
_THIN = 16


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
        m, n = a.shape
        self.shape = m, n, b.shape[1]

    def replace(self, incoming: Tensor, other: Tensor) -> Self:
        a = incoming.t() if self.kind == WEIGHT_GRAD else incoming
        return type(self)(a, other, self.kind, Incoming(incoming), self.examples)

    def zeros(self) -> Tensor:
        return self.other.new_zeros(self.shape[0], self.shape[2])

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
        if not terms:
            return self._blank()
        a, b = self.a, self.other
        if terms is WHOLE:
            return a.mm(b)
        rows, inner, _ = terms[0]
        if rows.norm == UNRANKED and isinstance(rows.index, list):
            return self._in_rectangles(terms)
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

    def _in_rectangles(self, terms: Terms) -> Tensor:
        """Tiles in their own order need no gathering."""
        a, b, result = self.a, self.other, self._blank()
        for rows, _, columns in terms:
            for top, bottom in rows.index:
                strip, some = result[top:bottom], a[top:bottom]
                for left, right in columns.index:
                    strip[:, left:right].addmm_(some, b[:, left:right], beta=0)
                if columns.scale is not None:
                    strip.mul_(self.weights(COLUMNS, columns))
        return result

    def _over_inner(self, pick: Pick) -> Tensor:
        (m, n, p), result, overflow = self.shape, None, self.overflow()
        for index, scale in self._pieces(pick, n, max(256, 2 * moving.CHUNK // (m + p))):
            left, right = gather(self.a, 1, index), gather(self.other, 0, index)
            if scale is not None:
                # A scaled entry could overflow float16, though its products would not.
                if left.dtype == torch.float16:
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
        (m, n, p), a, b = self.shape, self.a, self.other
        if (
            min(m, n) <= _THIN < p
            and isinstance(terms[0].columns.index, Tensor)
            and a.is_cpu
            and a.itemsize >= 4
        ):
            of_a, of_b = (
                torch.stack([self.weights(at, term[at]) for term in terms]) for at in (ROWS, COLUMNS)
            )
            if m <= n:
                return self.guarded(a.mm(b).mul_(of_a.t().mm(of_b)))
            if len(terms) * n <= 2 * _THIN:  # the terms side by side, along the inner dimension
                return self.guarded(
                    (of_a.t()[:, :, None] * a[:, None]).flatten(1).mm((of_b[:, None] * b).flatten(0, 1))
                )
        result = self._blank()
        for term in terms:
            ((columns, column_scale),) = self._pieces(term.columns, p, None)
            # The pieces are along the longer of the rows and the inner dimension.
            right = gather(b, 1, columns) if m >= n or columns is None else None
            most_rows = None if right is None else max(64, moving.CHUNK // p)
            for rows, row_scale in self._pieces(term.rows, m, most_rows):
                tile = self._long_tile(rows, columns) if right is None else gather(a, 0, rows).mm(right)
                if row_scale is not None:  # it is scaled last, for float16's range
                    tile.mul_(row_scale.unsqueeze(1))
                moving.scatter(
                    result, rows, columns, tile if column_scale is None else tile.mul_(column_scale)
                )
                del tile
            del right
        return self.guarded(result) if a.is_cpu else result  # a CPU's `scatter` overwrites the blank

    def _long_tile(self, rows: Tensor, columns: Tensor) -> Tensor:
        (_, n, p), a, b = self.shape, self.a, self.other
        if a.is_cpu:
            step = max(256, 2 * moving.CHUNK // (len(rows) + len(columns)))
        else:  # in halves only if it would gather nearly all of B
            step = n if len(columns) <= 2 * -(-p // 3) else -(-n // 2)
        tile = gather(a[:, :step], 0, rows).mm(gather(b[:step], 1, columns))
        for at in range(step, n, step):
            tile.addmm_(gather(a[:, at : at + step], 0, rows), gather(b[at : at + step], 1, columns))
        return tile

    def _pieces(self, pick: Pick, length: int, most: int | None) -> list[_Piece]:
        """A pick in pieces that bound the temporary memory: of at most `most` indices, on a CPU.

        A device has at most three, or one for each span, so that its launches do not grow with the size.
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
            most = length if most is None else most if like.is_cpu else -(-length // 3)
            if most >= index.shape[0]:
                return [(index, scale)]
            sizes = [*map(len, parts := index.split(most))]
        return [*zip(parts, [None] * len(parts) if scale is None else scale.split(sizes), strict=True)]


def _scaled(x: Tensor, scale: Tensor, index: Any) -> Tensor:
    """In place if `x` was gathered by `index`, and so is no view of an operand."""
    return torch.mul(x, scale, out=x if isinstance(index, Tensor) else torch.empty_like(x))
