"""`cxr`: columns of A times rows of B. Each block is a slice of the inner dimension."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ... import kernels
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
        self._spans = functools.lru_cache(4096)(lambda length, blocks: spans(self.edges(length), blocks))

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

    def multiply(
        self, a: Tensor, b: Tensor, blocks: tuple[int, ...], gains: np.ndarray | None, *, flipped: bool
    ) -> Tensor:
        where = self._spans(a.shape[1], blocks)
        if not where:
            return a.new_zeros(a.shape[0], b.shape[1])
        scale = None
        if gains is not None:
            edges = self.edges(a.shape[1])
            scale = gains[list(blocks)].repeat([edges[k + 1] - edges[k] for k in blocks])
        if self.ranked:
            return kernels.ranked_slices_product(a, b, self.norm, where, scale)
        if scale is not None:
            return kernels.inner_product(a, b, np.concatenate([np.arange(*span) for span in where]), scale)
        (start, stop), *rest = where  # neighbouring blocks need no gathering
        result = a[:, start:stop].mm(b[start:stop])
        for start, stop in rest:
            result.addmm_(a[:, start:stop], b[start:stop])
        return result

    def index_weights(
        self, a: Tensor, b: Tensor, blocks: tuple[int, ...], gains: np.ndarray | None
    ) -> Tensor:
        """(n,) each inner index's weight in what `multiply` gives."""
        of_blocks = np.zeros(self.blocks)
        of_blocks[list(blocks)] = 1 if gains is None else gains[list(blocks)]
        in_order = kernels.upload(of_blocks.repeat(self._sizes(len(b))), b)
        if not self.ranked:
            return in_order
        return torch.empty_like(in_order).index_copy_(0, kernels.inner_order(a, b, self.norm), in_order)

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        n = a.shape[1]
        order = kernels.inner_order(a, b, self.norm) if self.ranked else torch.arange(n, device=a.device)
        return _SliceCut(InnerOperands(a, b), order, self._sizes(n))


class _SliceCut(Cut):
    def __init__(self, operands: InnerOperands, order: Tensor, sizes: np.ndarray) -> None:
        self.operands, self.order, self.sizes = operands, order, sizes

    def tasks(self, coefficients: np.ndarray, workers: Sequence[int]) -> Iterator[Batch]:
        widths = (coefficients[list(workers)] != 0) @ self.sizes
        for width, group in group_by_size(workers, widths, self.operands.elements):
            per_index = coefficients[group].repeat(self.sizes, axis=1)
            task, position = per_index.nonzero()
            index = self.order.index_select(0, kernels.upload(position, self.order))
            scale = kernels.upload(per_index[task, position], self.operands.rows)
            yield self.operands.batch(group, index.view(len(group), width), scale.view(len(group), width))

    def assemble(self, decoder: np.ndarray, replies: list[Tensor]) -> Tensor:
        # Only the blocks' sum is wanted, so the decoder's rows are added before they are applied.
        factors = kernels.upload(decoder.sum(0, keepdims=True), replies[0])
        return factors.mm(torch.stack(replies).flatten(1)).view(replies[0].shape)
