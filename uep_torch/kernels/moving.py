"""Gathering and scattering rows and columns, and copying host values to a device."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import helper

#: Elements in a temporary tensor. Pieces this small stay in a CPU's cache and keep peak memory low.
CHUNK = 1 << 19
#: The start and the stop of a range of positions.
Interval = tuple[int, int]
_NUMPY_DTYPES = {
    torch.int64: np.int64,
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def take_spans(order: Tensor, spans: Sequence[Interval]) -> Tensor:
    if len(spans) == 1:
        return order[spans[0][0] : spans[0][1]]
    return torch.cat([order[start:stop] for start, stop in spans])


def listed(index: Any) -> Any:
    """An array of the indices in a list of spans. Any other index stays as it is."""
    return np.concatenate([np.arange(*span) for span in index]) if isinstance(index, list) else index


def ascending(index: Tensor, scale: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Indices and their weights, sorted if they are many and on the CPU, which gathers those more quickly."""
    if index.shape[0] < 128 or not helper.is_readable(index, dtypes=(torch.int64,)):
        return index, scale
    if scale is None:
        return torch.from_numpy(np.sort(index.numpy())), None
    order = torch.from_numpy(index.numpy().argsort())
    return index.index_select(0, order), scale.index_select(0, order)


def gather(x: Tensor, dim: int, index: Tensor | slice | None) -> Tensor:
    """Some rows or columns of a matrix, by the quickest route for its layout. Only a tensor makes a copy."""
    if not isinstance(index, Tensor):
        return x if index is None else x[:, index] if dim else x[index]
    if x.stride(0) == 1 and x.stride(1) != 1:
        return gather(x.t(), 1 - dim, index).t()
    if dim == 1 and (x.dtype != torch.float32 or x.numel() > CHUNK):
        return x.gather(1, index.expand(x.shape[0], -1))
    return x.index_select(dim, index)


def scatter(result: Tensor, rows: Tensor, columns: Tensor | None, tile: Tensor) -> None:
    """Write a tile into some rows and columns of a result. On a CPU it zeroes the rest of those rows."""
    if columns is None:
        result.index_copy_(0, rows, tile)
    elif result.is_cpu:  # one dimension at a time is several times quicker there
        strip = tile.new_zeros(len(tile), result.shape[1]).scatter_(1, columns.expand_as(tile), tile)
        result.index_copy_(0, rows, strip)
    else:
        result.index_put_((rows.unsqueeze(1), columns), tile)


def upload(values: np.ndarray | Tensor, like: Tensor) -> Tensor:
    """Indices or factors as a tensor on the device of `like`.

    Factors take its dtype, but at least float32: that of a rarely sampled row would overflow float16.
    A complex array stays complex.
    """
    is_index = not values.is_floating_point() if isinstance(values, Tensor) else values.dtype.kind not in "fc"
    dtype = torch.int64 if is_index else torch.float32 if like.itemsize < 4 else like.dtype
    if isinstance(values, Tensor):
        return values.to(dtype)
    if values.dtype.kind == "c":
        dtype = dtype.to_complex()
    host = torch.from_numpy(values.astype(_NUMPY_DTYPES[dtype]))  # several times quicker than `torch.tensor`
    return host if like.is_cpu else move(host, like)


def move(x: Tensor, like: Tensor) -> Tensor:
    """`x` on the device of `like`. From the CPU to CUDA, the host does not wait for the copy."""
    # Only a copy from pinned memory is sure not to block, and CUDA keeps that memory until it is read.
    # MPS would read a temporary after it is freed, so on other devices the copy blocks.
    if not (x.is_cpu and like.is_cuda and torch.cuda.is_initialized()):
        return x.to(like.device)
    if not (x.dim() == 2 and x.t().is_contiguous()):
        x = x.contiguous()  # torch cannot pin an expanded tensor, such as the gradient of a sum
    return x.pin_memory().to(like.device, non_blocking=True)
