"""Weighing, cutting and gathering rows and columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

#: Elements in a temporary. Pieces this small stay in a CPU's cache and keep peak memory low.
CHUNK = 1 << 19


def chunk_elements(x: Tensor) -> int:
    """On an accelerator every piece costs a kernel launch, so pieces are larger there."""
    return CHUNK if x.is_cpu else 8 * CHUNK


def weights(x: Tensor, dim: int, norm: str) -> Tensor:
    """The norm of each vector that runs along `dim` of a matrix.

    `l1` sums instead of averaging, which ranks alike. `linalg.vector_norm` is ten times slower on a CPU.
    """
    if x.numel() <= CHUNK:
        total = _sum_of_powers(x, dim, norm)
    else:
        outer = int(x.stride(1) > x.stride(0))
        pieces = x.split(max(1, chunk_elements(x) // x.shape[1 - outer]), outer)
        sums = [_sum_of_powers(piece, dim, norm) for piece in pieces]
        total = torch.stack(sums).sum(0) if dim == outer else torch.cat(sums)
    return total if norm == "l1" else total.sqrt_()


def _sum_of_powers(x: Tensor, dim: int, norm: str) -> Tensor:
    if x.dtype == torch.float16:  # its sums overflow
        x = x.float()
    powers = x.abs() if norm == "l1" else (x * x if x.is_floating_point() else x.abs().square_())
    total = powers.sum(dim)
    return total.float() if total.dtype == torch.bfloat16 else total


def descending(values: Tensor) -> Tensor:
    """Indices from the largest value to the smallest. Ties keep their order, on any device."""
    return values.sort(descending=True, stable=True)[1]


def cuts(length: int, parts: int, shares: Sequence[float] | None = None) -> list[int]:
    """The `parts + 1` edges of parts of `length` items. With too few items, the first parts are filled."""
    if length < parts:
        return [min(i, length) for i in range(parts + 1)]
    if shares is None:
        return [i * length // parts for i in range(parts + 1)]
    edges = [0]
    for i, share in enumerate(itertools.accumulate(shares[:-1]), 1):
        # No part is left empty, however small its share. The epsilon undoes rounding in the running sum.
        edges.append(min(max(int(share * length + 1e-9), edges[-1] + 1), length - parts + i))
    return [*edges, length]


def spans(edges: Sequence[int], parts: Iterable[int]) -> list[tuple[int, int]]:
    """(start, stop) of these ascending parts, with neighbours joined and empty ones dropped."""
    joined: list[tuple[int, int]] = []
    for part in parts:
        start, stop = edges[part], edges[part + 1]
        if joined and joined[-1][1] == start:
            joined[-1] = (joined[-1][0], stop)
        elif stop > start:
            joined.append((start, stop))
    return joined


def take_spans(order: Tensor, where: Sequence[tuple[int, int]]) -> Tensor:
    if len(where) == 1:
        return order[where[0][0] : where[0][1]]
    return torch.cat([order[start:stop] for start, stop in where])


def gather(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """`x.index_select(dim, index)` of a matrix, by the quickest route for its layout."""
    if x.stride(0) == 1 and x.stride(1) != 1:
        return gather(x.t(), 1 - dim, index).t()
    if dim == 1 and (x.dtype != torch.float32 or x.numel() > CHUNK):
        return x.gather(1, index.expand(x.shape[0], -1))
    return x.index_select(dim, index)


def upload(values: np.ndarray, like: Tensor) -> Tensor:
    """Host values on the device of `like`, without waiting for it. Floats also take its dtype."""
    dtype = like.dtype if values.dtype.kind == "f" else torch.int64
    return torch.tensor(values, dtype=dtype, device="cpu").to(like.device, non_blocking=True)
