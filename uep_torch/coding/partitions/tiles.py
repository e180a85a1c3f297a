"""`rxc`: rows of A times columns of B. Each block is one tile of the result."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.matrices import Matrices
from ...kernels.moving import gather, upload
from ...kernels.terms import ALL, COLUMNS, ROWS, Pick, Term, Terms
from ..normals import normals
from ..plan import Shape
from ..scheme_settings import SchemeSettings
from ..tasks import Batch, group_by_size
from .base import Cut, Partition
from .cuts import cuts, spans


class Tiles(Partition):
    """Block k is the tile in row `row_of[k]` and column `column_of[k]`. Classes go by row + column."""

    def __init__(self, settings: SchemeSettings, *, classed: bool) -> None:
        super().__init__(settings, classed=classed)
        self.grid, self.factored = settings.grid, settings.encoding == "factored"
        tiles = list(itertools.product(range(self.grid[0]), range(self.grid[1])))
        self.row_of, self.column_of = np.array(sorted(tiles, key=sum) if classed else tiles).T

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """(..., blocks) values laid out as (..., tile rows, tile columns)."""
        grid = np.zeros((*values.shape[:-1], *self.grid), dtype=values.dtype)
        grid[..., self.row_of, self.column_of] = values
        return grid

    def random_coefficients(self, seed: int, workers: int) -> np.ndarray:
        if not self.factored:
            return super().random_coefficients(seed, workers)
        alpha, beta = np.hsplit(normals(seed, workers, sum(self.grid)), [self.grid[0]])
        return alpha[:, self.row_of] * beta[:, self.column_of]

    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        depth = np.ones(len(windows)) if self.factored else self.on_grid(windows).any(2).sum(1).astype(float)
        for length, parts in zip(shape[::2], self.grid, strict=True) if shape else ():
            depth *= -(-length // parts) * parts / length  # tiles are padded to the largest
        return depth

    def _terms(self, blocks: tuple[int, ...], gains: bytes | None, shape: Shape, flipped: bool) -> Terms:
        """One for each set of tile rows that recovered the same tile columns."""
        factors = np.zeros(self.blocks)
        factors[list(blocks)] = 1 if gains is None else np.frombuffer(gains)[list(blocks)]
        grid = self.on_grid(factors).T if flipped else self.on_grid(factors)
        row_edges, column_edges = map(cuts, shape[::2], grid.shape)
        alike: dict[tuple[float, ...], list[int]] = {}
        for row, pattern in enumerate(grid.tolist()):
            alike.setdefault(tuple(pattern), []).append(row)
        terms = []
        for pattern, tile_rows in alike.items():
            rows, columns = spans(row_edges, tile_rows), spans(column_edges, np.flatnonzero(pattern))
            if rows and columns:
                each = np.repeat(pattern, np.diff(column_edges))
                scale = None if gains is None else each[each > 0]
                terms.append(Term(Pick(rows, None, self.norm), ALL, Pick(columns, scale, self.norm)))
        return terms

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        return _TileCut(self, a, b)


class _TileCut(Cut):
    """A as (tile rows, height, n) and Bᵀ as (tile columns, width, n), padded with zeros."""

    def __init__(self, tiles: Tiles, a: Tensor, b: Tensor) -> None:
        self.tiles = tiles
        rows, columns = Matrices(a, b).orders([ROWS, COLUMNS], tiles.norm)
        self.a, self.row_places = _stack(a, rows, tiles.grid[0])
        self.b, self.column_places = _stack(b.t(), columns, tiles.grid[1])

    def tasks(self, coefficients: np.ndarray, workers: Sequence[int]) -> Iterator[Batch]:
        grids = self.tiles.on_grid(coefficients)
        used = np.asarray(grids.any(2))
        depths = np.ones(len(workers), dtype=int) if self.tiles.factored else used[list(workers)].sum(1)
        for depth, group in group_by_size(workers, depths, self.a[0].numel() + self.b[0].numel()):
            if self.tiles.factored:
                alpha, beta = _factors(grids[group])
                left, right = _combine(alpha, self.a), _combine(beta, self.b)
            else:  # Σ_i A_i (Σ_j c_ij B_j), over the window's tile rows
                rows = used[group].nonzero()[1].reshape(len(group), depth)
                left = self.a.index_select(0, upload(rows.ravel(), self.a)).unflatten(0, rows.shape)
                right = _combine(grids[np.array(group)[:, None], rows], self.b)
                left, right = left.transpose(1, 2).flatten(2), right.transpose(1, 2).flatten(2)
            yield Batch(group, left, right.transpose(1, 2))

    def assemble(self, decoder: np.ndarray, replies: list[Tensor]) -> Tensor:
        tiles = _combine(self.tiles.on_grid(decoder.T).transpose(1, 2, 0), torch.stack(replies))
        padded = tiles.transpose(1, 2).flatten(2).flatten(0, 1)
        return gather(gather(padded, 0, self.row_places), 1, self.column_places)


def _stack(x: Tensor, order: Tensor, parts: int) -> tuple[Tensor, Tensor]:
    """The rows of x as (parts, height, n), and the place of each row in that stack."""
    sizes = np.diff(cuts(x.shape[0], parts))
    height = int(sizes.max())
    slots = upload(np.flatnonzero(np.arange(height) < sizes[:, None]), x)
    places = torch.empty_like(slots).index_copy_(0, order, slots)
    stacked = x.new_zeros(parts * height, x.shape[1]).index_copy_(0, places, x)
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
