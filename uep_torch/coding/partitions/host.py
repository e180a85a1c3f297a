"""Which operands go to the compiled helper.

On the layers of a small network a product costs what its calls cost, not its arithmetic. Each partition
therefore has a route of one call beside its general one, which serves everything if no helper was built.
Both backends rank through the same route, so that rounding cannot make them disagree on a near tie.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

try:
    from . import _native as native
except ImportError:
    BUILT = False
else:
    BUILT = True

__all__ = ["BUILT", "index_order", "native", "row_order", "serves", "total"]

#: Multiply-adds past which torch's threads and blocked kernels win.
SMALL = 1 << 25
#: Added to each dimension in that count, because a thin product is mostly ranking and copying.
_PADDING = 16
#: The helper keeps one running sum an entry, which would lose accuracy over more terms than this.
_MOST_TERMS = 2048
#: Elements past which torch sums a matrix quicker.
_MOST_SUMMED = 1 << 17
_TYPES = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64)


def _are_readable(a: Tensor, b: Tensor) -> bool:
    """Whether two operands' memory holds their values, and nothing is recording what torch does with them."""
    if not BUILT or torch._C._len_torch_dispatch_stack() or torch._C._is_tracing():
        return False
    if not (type(a) in _TYPES and type(b) in _TYPES and a.is_cpu and b.is_cpu and a.dtype in _DTYPES):
        return False
    try:  # a view of no memory, such as of autograd's lazy zeros, gives its offset as its address
        size = a.itemsize
        stored = a.data_ptr() > a.storage_offset() * size and b.data_ptr() > b.storage_offset() * size
    except RuntimeError:  # there is no storage at all, as under vmap
        return False
    return stored and not (a.is_neg() or b.is_neg())


def serves(a: Tensor, b: Tensor) -> bool:
    """Whether the helper takes these (m, n) and (n, p) operands."""
    (m, n), p = a.shape, b.shape[1]
    work = (m + _PADDING) * (n + _PADDING) * (p + _PADDING)
    return work <= SMALL and n <= _MOST_TERMS and _are_readable(a, b)


def total(x: Tensor) -> float | None:
    """The sum of a matrix's absolute values, if the helper takes it."""
    return native.total(x) if x.ndim == 2 and x.numel() <= _MOST_SUMMED and _are_readable(x, x) else None


def row_order(x: Tensor, norm: str) -> Tensor:
    return torch.frombuffer(native.row_order(x, norm == "l2"), dtype=torch.int64)


def index_order(a: Tensor, b: Tensor, norm: str) -> tuple[np.ndarray, np.ndarray]:
    """The inner indices from the heaviest down, and each index's weight."""
    order, weights = native.index_order(a, b, norm == "l2")
    return np.frombuffer(order, np.int64), np.frombuffer(weights)
