"""`cxr`: columns of A times rows of B. Each block is a slice of the inner dimension."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ...kernels.matrices import Matrices
from ...kernels.moving import upload
from ...kernels.terms import INNER, Pick, Term, Terms
from ..plan import Shape
from ..scheme_settings import SchemeSettings
from ..tasks import Batch, group_by_size
from .base import Cut, Partition
from .cuts import cuts, spans
from .inner import InnerOperands


class Slices(Partition):
    """With classes, the indices are cut into a group for each, then into blocks. Otherwise evenly."""

    why_not_factored = (
        "encoding 'factored' needs partition 'rxc': with 'cxr' its cross terms are not part of the product, "
        "and cancelling them takes 2K - 1 replies; use encoding 'stacked'"
    )

    def __init__(self, settings: SchemeSettings, *, classed: bool) -> None:
        super().__init__(settings, classed=classed)
        self.sizes = settings.class_sizes if classed else (self.blocks,)
        self.shares = settings.class_shares if classed else None
        self.edges = functools.lru_cache(256)(self._find_edges)
        self._sizes = functools.lru_cache(256)(lambda length: np.diff(self.edges(length)))

    def _find_edges(self, length: int) -> list[int]:
        """Where each block starts, and the last one stops, among `length` ordered indices."""
        edges = [0]
        groups = itertools.pairwise(cuts(length, len(self.sizes), self.shares))
        for (start, stop), size in zip(groups, self.sizes, strict=True):
            edges += [start + edge for edge in cuts(stop - start, size)[1:]]
        return edges

    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        if shape:  # an empty task is charged one index, so that an infinite time stays infinite
            return (windows @ np.diff(self.edges(shape[1]))).clip(1) * self.blocks / shape[1]
        shares = np.array(self.shares or [1 / len(self.sizes)] * len(self.sizes))
        return windows @ (shares / self.sizes).repeat(self.sizes) * self.blocks

    def _terms(self, blocks: tuple[int, ...], gains: bytes | None, shape: Shape, flipped: bool) -> Terms:
        kept, where = list(blocks), spans(self.edges(shape[1]), blocks)
        scale = None if gains is None else np.frombuffer(gains)[kept].repeat(self._sizes(shape[1])[kept])
        return [Term(inner=Pick(where, scale, self.norm))] if where else []

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        return _SliceCut(
            InnerOperands(a, b), Matrices(a, b).orders([INNER], self.norm)[0], self._sizes(len(b))
        )


class _SliceCut(Cut):
    def __init__(self, operands: InnerOperands, order: Tensor, sizes: np.ndarray) -> None:
        self.operands, self.order, self.sizes = operands, order, sizes

    def tasks(self, coefficients: np.ndarray, workers: Sequence[int]) -> Iterator[Batch]:
        widths = (coefficients[list(workers)] != 0) @ self.sizes
        for width, group in group_by_size(workers, widths, self.operands.elements):
            per_index = coefficients[group].repeat(self.sizes, axis=1)
            task, position = per_index.nonzero()
            index = self.order.index_select(0, upload(position, self.order))
            scale = upload(per_index[task, position], self.operands.rows)
            yield self.operands.batch(group, index.view(len(group), width), scale.view(len(group), width))

    def assemble(self, decoder: np.ndarray, replies: list[Tensor]) -> Tensor:
        # Only the blocks' sum is wanted, so the decoder's rows are added before they are applied.
        factors = upload(decoder.sum(0, keepdims=True), replies[0])
        return factors.mm(torch.stack(replies).flatten(1)).view(replies[0].shape)
