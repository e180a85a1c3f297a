"""Parts of the product of an (m, n) and an (n, p) matrix. Each result is a new (m, p) tensor."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import helper
from .moving import Interval, chunk_elements, gather, take_spans, upload
from .ranking import inner_order, tile_orders

Values = np.ndarray | Tensor


class Band(NamedTuple):
    """A set of rows and columns of a result, as ranges of their ranks, and optionally each column's gain."""

    rows: list[Interval]
    columns: list[Interval]
    gains: np.ndarray | None


def inner_product(a: Tensor, b: Tensor, index: Values, scale: Values | None) -> Tensor:
    """Σ_i scale[i] · outer(a[:, index[i]], b[index[i]]), gathered a bounded piece at a time."""
    if isinstance(index, np.ndarray) and not isinstance(scale, Tensor) and helper.takes(a, b):
        return helper.native.inner_product(a, b, index, scale)
    index, scale = upload(index, a), None if scale is None else upload(scale, a)
    m, p, count = a.shape[0], b.shape[1], index.shape[0]
    step = max(256, 2 * chunk_elements(a) // (m + p))
    result = None
    for start in range(0, count, step):
        some = index if count <= step else index[start : start + step]
        left, right = gather(a, 1, some), gather(b, 0, some)
        if scale is not None:
            factors = scale if count <= step else scale[start : start + step]
            if a.dtype == torch.float16:  # a scaled entry could overflow, though its products would not
                left, right = left.float(), right.float()
            if m <= p:
                left.mul_(factors)
            else:
                right.mul_(factors.unsqueeze(1))
        result = left.mm(right) if result is None else result.addmm_(left, right)
    return a.new_zeros(m, p) if result is None else result.to(a.dtype)


def row_product(a: Tensor, b: Tensor, index: Values, scale: Values) -> Tensor:
    """These distinct rows of `a @ b`, each times its scale, and zero in the others."""
    rows = upload(index, a)
    some = gather(a, 0, rows).mm(b).mul_(upload(scale, a).unsqueeze(1))  # scaled last, for float16's range
    return a.new_zeros(a.shape[0], b.shape[1]).index_copy_(0, rows, some)


def ranked_slices_product(
    a: Tensor, b: Tensor, norm: str, spans: list[Interval], scale: np.ndarray | None
) -> Tensor:
    """`inner_product` over these ranges of `inner_order`."""
    if helper.takes(a, b):
        return helper.native.slice_product(a, b, norm == "l2", spans, scale)
    return inner_product(a, b, take_spans(inner_order(a, b, norm), spans), scale)


def ranked_tiles_product(
    a: Tensor, b: Tensor, norm: str, bands: list[Band], column_edges: Sequence[int]
) -> Tensor:
    """`a @ b` in these bands of `tile_orders`, and zero elsewhere. Tiles meet at `column_edges`."""
    if helper.takes(a, b):
        return helper.native.tile_product(a, b, norm == "l2", bands)
    row_order, column_order = tile_orders(a, b, norm)
    if column_order.is_cpu and type(column_order) is Tensor:
        # Each tile keeps its columns. A CPU gathers and scatters ascending ones twice as fast.
        for start, stop in itertools.pairwise(column_edges):
            column_order.numpy()[start:stop].sort()
    p = b.shape[1]
    result = a.new_zeros(a.shape[0], p)
    step = max(64, chunk_elements(a) // p)
    for band in bands:
        rows, columns = take_spans(row_order, band.rows), take_spans(column_order, band.columns)
        right = gather(b, 1, columns)
        scale = None if band.gains is None else upload(band.gains, a)
        # Scattering along one dimension at a time is several times quicker than along both at once.
        strip = a.new_zeros(min(step, rows.shape[0]), p)
        for some in rows.split(step) if rows.shape[0] > step else (rows,):
            tile = gather(a, 0, some).mm(right)
            if scale is not None:
                tile.mul_(scale)
            if some.shape[0] < strip.shape[0]:
                strip = strip[: some.shape[0]]
            result.index_copy_(0, some, strip.scatter_(1, columns.expand_as(tile), tile))
        del right, strip
    return result
