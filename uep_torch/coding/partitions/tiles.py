"""`rxc`: rows of A times columns of B. Each block is one tile of the result."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..normals import Normals
from ..plan import Plan, Shape, working_dtype
from . import host
from .base import Batch, Cut, Partition, batches
from .ranking import chunk_elements, cuts, gather, spans, take_spans, upload, weights

if TYPE_CHECKING:
    from ...config import UEPConfig


class _Band(NamedTuple):
    """Tile rows that recovered the same tile columns, as spans of ranked rows and columns."""

    rows: list[tuple[int, int]]
    columns: list[tuple[int, int]]
    gains: np.ndarray | None  # one a column


class Tiles(Partition):
    """Block k is the tile in row `row_of[k]` and column `column_of[k]`. Ranked tiles go by row + column."""

    uses_grid = True

    def __init__(self, config: UEPConfig, *, ranked: bool) -> None:
        self.grid, self.norm, self.ranked = config.grid, config.norm, ranked
        self.factored = config.encoding == "factored"
        tiles = list(itertools.product(range(self.grid[0]), range(self.grid[1])))
        self.row_of, self.column_of = np.array(sorted(tiles, key=sum) if ranked else tiles).T
        self.blocks = len(tiles)
        self._bands = functools.lru_cache(4096)(self._find_bands)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """(..., blocks) values laid out as (..., tile rows, tile columns)."""
        grid = np.zeros((*values.shape[:-1], *self.grid), dtype=values.dtype)
        grid[..., self.row_of, self.column_of] = values
        return grid

    def random_coefficients(self, normals: Normals, workers: int) -> np.ndarray:
        if not self.factored:
            return super().random_coefficients(normals, workers)
        alpha, beta = np.hsplit(normals.matrix(workers, sum(self.grid)), [self.grid[0]])
        return alpha[:, self.row_of] * beta[:, self.column_of]

    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        depth = np.ones(len(windows)) if self.factored else self.on_grid(windows).any(2).sum(1).astype(float)
        for length, parts in zip(shape[::2], self.grid, strict=True) if shape else ():
            depth *= -(-length // parts) * parts / length  # tiles are padded to the largest
        return depth

    def orders(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The rows of A and the columns of B, in the order in which they are cut."""
        if not self.ranked:
            return torch.arange(a.shape[0], device=a.device), torch.arange(b.shape[1], device=a.device)
        if host.serves(a, b):
            return host.row_order(a, self.norm), host.row_order(b.t(), self.norm)
        return host.ranked(weights(a, 1, self.norm)), host.ranked(weights(b, 0, self.norm))

    def _find_bands(
        self, blocks: tuple[int, ...], gains: bytes | None, flipped: bool, m: int, p: int
    ) -> list[_Band]:
        factors = np.zeros(self.blocks)
        factors[list(blocks)] = 1 if gains is None else np.frombuffer(gains)[list(blocks)]
        grid = self.on_grid(factors).T if flipped else self.on_grid(factors)
        row_edges, column_edges = cuts(m, grid.shape[0]), cuts(p, grid.shape[1])
        alike: dict[tuple[float, ...], list[int]] = {}
        for row, pattern in enumerate(grid.tolist()):
            alike.setdefault(tuple(pattern), []).append(row)
        bands = []
        for pattern, tile_rows in alike.items():
            rows, columns = spans(row_edges, tile_rows), spans(column_edges, np.flatnonzero(pattern))
            if rows and columns:
                each = None if gains is None else np.repeat(pattern, np.diff(column_edges))
                bands.append(_Band(rows, columns, None if each is None else each[each > 0]))
        return bands

    def multiply_recovered(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        m, p = a.shape[0], b.shape[1]
        gains = None if plan.gains is None else plan.gains.tobytes()
        bands = self._bands(plan.blocks, gains, plan.flipped, m, p)
        if self.ranked and bands:
            if host.serves(a, b):
                return host.native.tile_product(a, b, self.norm == "l2", bands)
            rows, columns = self.orders(a, b)
            _sort_within_parts(columns, self.grid[not plan.flipped])
            return _ranked_product(a, b, rows, columns, bands)
        result = a.new_zeros(m, p)
        for band in bands:
            for (top, bottom), (left, right) in itertools.product(band.rows, band.columns):
                result[top:bottom, left:right].addmm_(a[top:bottom], b[:, left:right], beta=0)
            if band.gains is not None:
                scale = np.ones(p)
                scale[np.concatenate([np.arange(*span) for span in band.columns])] = band.gains
                for top, bottom in band.rows:
                    result[top:bottom].mul_(upload(scale, a))
        return result

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        return _TileCut(self, a, b)


def _sort_within_parts(order: Tensor, parts: int) -> None:
    """Each part keeps its members. A CPU gathers and scatters ascending columns twice as fast."""
    if order.is_cpu and type(order) is Tensor:
        for start, stop in itertools.pairwise(cuts(len(order), parts)):
            order.numpy()[start:stop].sort()


def _ranked_product(
    a: Tensor, b: Tensor, row_order: Tensor, column_order: Tensor, bands: list[_Band]
) -> Tensor:
    """Gather each band's rows and columns, multiply them, and scatter the products to where they belong."""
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


class _TileCut(Cut):
    """A as (tile rows, height, n) and Bᵀ as (tile columns, width, n), padded with zeros."""

    def __init__(self, tiles: Tiles, a: Tensor, b: Tensor) -> None:
        self.tiles = tiles
        rows, columns = tiles.orders(a, b)
        self.a, self.row_places = _stack(a, rows, tiles.grid[0])
        self.b, self.column_places = _stack(b.t(), columns, tiles.grid[1])

    def tasks(self, plan: Plan, workers: Sequence[int]) -> Iterator[Batch]:
        grids = self.tiles.on_grid(plan.coefficients)
        used = np.asarray(grids.any(2))
        depths = np.ones(len(workers), dtype=int) if self.tiles.factored else used[list(workers)].sum(1)
        for depth, group in batches(workers, depths, self.a[0].numel() + self.b[0].numel()):
            if self.tiles.factored:
                alpha, beta = _factors(grids[group])
                left, right = _combine(alpha, self.a), _combine(beta, self.b)
            else:  # Σ_i A_i (Σ_j c_ij B_j), over the window's tile rows
                rows = used[group].nonzero()[1].reshape(len(group), depth)
                left = self.a.index_select(0, upload(rows.ravel(), self.a)).unflatten(0, rows.shape)
                right = _combine(grids[np.array(group)[:, None], rows], self.b)
                left, right = left.transpose(1, 2).flatten(2), right.transpose(1, 2).flatten(2)
            yield Batch(group, left, right.transpose(1, 2))

    def assemble(self, decoder: np.ndarray, replies: Tensor) -> Tensor:
        tiles = _combine(self.tiles.on_grid(decoder.T).transpose(1, 2, 0), replies)
        padded = tiles.transpose(1, 2).flatten(2).flatten(0, 1)
        return gather(gather(padded, 0, self.row_places), 1, self.column_places)


def _stack(x: Tensor, order: Tensor, parts: int) -> tuple[Tensor, Tensor]:
    """The rows of x as (parts, height, n), and the place of each row in that stack."""
    sizes = np.diff(cuts(x.shape[0], parts))
    height = int(sizes.max())
    slots = upload(np.flatnonzero(np.arange(height) < sizes[:, None]), x)
    places = torch.empty_like(slots).index_copy_(0, order, slots)
    dtype = working_dtype(x.dtype)
    stacked = x.new_zeros(parts * height, x.shape[1], dtype=dtype).index_copy_(0, places, x.to(dtype))
    return stacked.unflatten(0, (parts, height)), places


def _combine(coefficients: np.ndarray, parts: Tensor) -> Tensor:
    """(..., k) coefficients applied to (k, height, width) parts."""
    flat = upload(coefficients.reshape(-1, parts.shape[0]), parts).mm(parts.flatten(1))
    return flat.view(*coefficients.shape[:-1], *parts.shape[1:])


def _factors(grids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """α and β with α ⊗ β equal to each of these (tasks, tile rows, tile columns) rank-one grids."""
    tasks = np.arange(len(grids))
    row, column = np.divmod(np.abs(grids).reshape(len(grids), -1).argmax(1), grids.shape[2])
    return grids[tasks, :, column], grids[tasks, row] / grids[tasks, row, column, None]
