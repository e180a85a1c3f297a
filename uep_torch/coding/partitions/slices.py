"""`cxr`: columns of A times rows of B. Each block is a slice of the inner dimension."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..plan import Plan, Shape
from . import host
from .base import Batch, Cut, Partition, batches
from .inner import InnerCut, index_weights, inner_product
from .ranking import cuts, spans, take_spans, upload

if TYPE_CHECKING:
    from ...config import UEPConfig


class Slices(Partition):
    """Ranked indices are cut into one group a class, then into its blocks. Unranked ones are cut evenly."""

    why_not_factored = (
        "encoding 'factored' needs partition 'rxc': with 'cxr' its cross terms are no part of the product, "
        "and cancelling them takes 2K - 1 replies; use encoding 'stacked'"
    )

    def __init__(self, config: UEPConfig, *, ranked: bool) -> None:
        self.norm, self.ranked = config.norm, ranked
        self.blocks = sum(config.class_sizes)
        self.sizes = config.class_sizes if ranked else (self.blocks,)
        self.shares = config.class_shares if ranked else None
        self.edges = functools.lru_cache(256)(self._find_edges)
        self._spans = functools.lru_cache(4096)(lambda length, blocks: spans(self.edges(length), blocks))

    def _find_edges(self, length: int) -> list[int]:
        """Where each block starts, and the last one stops, among `length` ordered indices."""
        edges = [0]
        groups = itertools.pairwise(cuts(length, len(self.sizes), self.shares))
        for (start, stop), size in zip(groups, self.sizes, strict=True):
            edges += [start + edge for edge in cuts(stop - start, size)[1:]]
        return edges

    def work(self, windows: np.ndarray, shape: Shape | None) -> np.ndarray:
        if shape:  # an empty task is charged one index, so that a failed one stays failed
            return (windows @ np.diff(self.edges(shape[1]))).clip(1) * self.blocks / shape[1]
        shares = np.array(self.shares or [1 / len(self.sizes)] * len(self.sizes))
        return windows @ (shares / self.sizes).repeat(self.sizes) * self.blocks

    def order(self, a: Tensor, b: Tensor) -> Tensor:
        """The inner indices, in the order in which they are cut."""
        if not self.ranked:
            return torch.arange(a.shape[1], device=a.device)
        if host.serves(a, b):
            return torch.from_numpy(host.index_order(a, b, self.norm)[0])
        return host.ranked(index_weights(a, b, self.norm))

    def multiply_recovered(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        where = self._spans(a.shape[1], plan.blocks)
        if not where:
            return a.new_zeros(a.shape[0], b.shape[1])
        if not self.ranked and plan.gains is None:  # neighbouring blocks need no gathering
            (start, stop), *rest = where
            result = a[:, start:stop].mm(b[start:stop])
            for start, stop in rest:
                result.addmm_(a[:, start:stop], b[start:stop])
            return result
        scale = None
        if plan.gains is not None:
            blocks, edges = list(plan.blocks), self.edges(a.shape[1])
            scale = plan.gains[blocks].repeat([edges[k + 1] - edges[k] for k in blocks])
        if self.ranked and host.serves(a, b):
            return host.native.slice_product(a, b, self.norm == "l2", where, scale)
        index = take_spans(self.order(a, b), where)
        return inner_product(a, b, index, None if scale is None else upload(scale, a))

    def cut(self, a: Tensor, b: Tensor) -> Cut:
        return _SliceCut(a, b, self.order(a, b), np.diff(self.edges(a.shape[1])))


class _SliceCut(InnerCut):
    def __init__(self, a: Tensor, b: Tensor, order: Tensor, sizes: np.ndarray) -> None:
        super().__init__(a, b)
        self.order, self.sizes = order, sizes

    def tasks(self, plan: Plan, workers: Sequence[int]) -> Iterator[Batch]:
        widths = (plan.coefficients[list(workers)] != 0) @ self.sizes
        for width, group in batches(workers, widths, self.elements):
            per_index = plan.coefficients[group].repeat(self.sizes, axis=1)
            task, position = per_index.nonzero()
            index = self.order.index_select(0, upload(position, self.order))
            scale = upload(per_index[task, position], self.rows)
            yield self.batch(group, index.view(len(group), width), scale.view(len(group), width))
