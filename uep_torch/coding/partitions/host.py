"""Which operands go to the compiled helper.

On the layers of a small network a product costs what its calls cost, not its arithmetic. Each partition
therefore has a route of one call beside its general one, which serves everything if no helper was built.
Both backends rank through the same route, so that rounding cannot make them disagree on a near tie.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from . import inner
from .ranking import descending, upload

try:
    from . import _native as native
except ImportError:
    BUILT = False
else:
    BUILT = True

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
_modes, _tracing = torch._C._len_torch_dispatch_stack, torch._C._is_tracing


def _is_readable(x: Tensor) -> bool:
    """Whether the tensor's memory holds its values, and nothing is recording what torch does with them."""
    if not (type(x) in _TYPES and x.is_cpu and x.dtype in _DTYPES) or _modes() or _tracing():
        return False
    try:  # a view of no memory, such as of autograd's lazy zeros, gives its offset as its address
        return x.data_ptr() > x.storage_offset() * x.itemsize and not x.is_neg()
    except RuntimeError:  # there is no storage at all, as under vmap
        return False


def is_small(a: Tensor, b: Tensor) -> bool:
    """Whether these (m, n) and (n, p) operands are small, plain, real and on the CPU."""
    (m, n), p = a.shape, b.shape[1]
    work = (m + _PADDING) * (n + _PADDING) * (p + _PADDING)
    return work <= SMALL and n <= _MOST_TERMS and _is_readable(a) and _is_readable(b)


#: Whether the helper takes these operands.
serves = is_small if BUILT else lambda a, b: False


def total(x: Tensor) -> float | None:
    """The sum of a matrix's absolute values, if the helper takes it."""
    taken = BUILT and x.ndim == 2 and x.numel() <= _MOST_SUMMED and _is_readable(x)
    return native.total(x) if taken else None


def row_order(x: Tensor, norm: str) -> Tensor:
    return torch.frombuffer(native.row_order(x, norm == "l2"), dtype=torch.int64)


def ranked(weights: Tensor) -> Tensor:
    """`descending`, of weights that are not negative. The helper gives the same order five times sooner."""
    return row_order(weights[:, None], "l1") if BUILT and _is_readable(weights) else descending(weights)


def index_order(a: Tensor, b: Tensor, norm: str) -> tuple[np.ndarray, np.ndarray]:
    """The inner indices from the heaviest down, and each index's weight."""
    if not BUILT:
        found = inner.index_weights(a, b, norm)
        return descending(found).numpy(), found.numpy().astype(float)
    order, weights = native.index_order(a, b, norm == "l2")
    return np.frombuffer(order, np.int64), np.frombuffer(weights)


def inner_product(a: Tensor, b: Tensor, index: np.ndarray, scale: np.ndarray) -> Tensor:
    if not BUILT:
        return inner.inner_product(a, b, torch.from_numpy(index), upload(scale, a))
    return native.inner_product(a, b, index, scale)
