"""Gathering rows and columns, and copying host values to a device."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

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


def chunk_elements(x: Tensor) -> int:
    """Elements in a temporary on the device of `x`: more on a GPU, where each piece costs a launch."""
    return CHUNK if x.is_cpu else 8 * CHUNK


def take_spans(order: Tensor, spans: Sequence[Interval]) -> Tensor:
    if len(spans) == 1:
        return order[spans[0][0] : spans[0][1]]
    return torch.cat([order[start:stop] for start, stop in spans])


def gather(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """`x.index_select(dim, index)` of a matrix, by the quickest route for its layout."""
    if x.stride(0) == 1 and x.stride(1) != 1:
        return gather(x.t(), 1 - dim, index).t()
    if dim == 1 and (x.dtype != torch.float32 or x.numel() > CHUNK):
        return x.gather(1, index.expand(x.shape[0], -1))
    return x.index_select(dim, index)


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
