"""Norms, and ranking by them."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from . import helper, moving


def norms(x: Tensor, dims: tuple[int, ...], norm: str) -> Tensor:
    """The `l1` or `l2` norms over `dims`, in at least float32. They carry no gradient."""
    x = x.detach() if x.requires_grad else x
    # In any other case, a CPU takes up to ten times as long for `vector_norm` as for the sums below.
    if not x.is_cpu or (norm == "l2" and len(dims) == x.stride(dims[0]) == 1 and x.dtype in helper.DTYPES):
        dtype = torch.float32 if x.itemsize < 4 else None
        return torch.linalg.vector_norm(x, 1 if norm == "l1" else 2, dims, dtype=dtype)
    if x.numel() <= moving.CHUNK:
        total = _sum_of_powers(x, dims, norm)
    else:
        outer = max(range(x.dim()), key=lambda dim: x.stride(dim) * (x.shape[dim] > 1))
        pieces = x.split(max(1, moving.CHUNK * x.shape[outer] // x.numel()), outer)
        sums = (_sum_of_powers(piece, dims, norm) for piece in pieces)
        total = sum(sums, next(sums)) if outer in dims else torch.cat([*sums], outer)
    return (total if norm == "l1" else total.sqrt_()).squeeze(dims)


def _sum_of_powers(x: Tensor, dims: tuple[int, ...], norm: str) -> Tensor:
    x = x.float() if x.itemsize < 4 else x
    powers = x.abs() if norm == "l1" else (x * x if x.is_floating_point() else x.abs().square_())
    return powers.sum(dims, keepdim=True)


def descending(weights: Sequence[Tensor]) -> list[Tensor]:
    """Each vector's indices from its largest weight down, NaN first. Ties keep their order.

    No weight may be negative.
    """
    if helper.BUILT and helper.is_readable(*weights):  # it gives the same order five times faster
        return [helper.indices(helper.native.row_order(each[:, None], False)) for each in weights]
    if len(weights) == 1 or weights[0].is_cpu:
        return [each.sort(descending=True, stable=True)[1] for each in weights]
    # A GPU's sort is many launches, so the vectors share one, as the rows of a padded matrix.
    longest = max(map(len, weights))
    padding = weights[0].new_full((longest,), -1)
    rows = torch.cat([part for each in weights for part in (each, padding[len(each) :])]).view(-1, longest)
    orders = rows.sort(descending=True, stable=True)[1]
    return [orders[at, : len(each)] for at, each in enumerate(weights)]
