"""The optional compiled helper, and which operands it takes.

On a small layer, the overhead of calling torch costs more than the arithmetic, so the helper ranks and
multiplies in one call. Torch handles larger products, and all products if the helper was not built.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.torch_internals import is_recording

try:
    from . import _native as native
except ImportError:
    BUILT = False
else:
    BUILT = True

__all__ = ["BUILT", "DTYPES", "indices", "is_readable", "native", "operands"]

#: Multiply-adds above which torch's threads and blocked kernels are faster.
SMALL = 1 << 25
#: Added to each dimension in that count, because a thin product is mostly ranking and copying.
_PADDING = 16
#: The helper keeps one running sum for each entry, which would lose accuracy over more terms than this.
_MOST_TERMS = 2048
_TYPES = (Tensor, torch.nn.Parameter)
DTYPES = (torch.float32, torch.float64)


def is_readable(*tensors: Tensor, dtypes: tuple[torch.dtype, ...] = DTYPES) -> bool:
    """Whether CPU memory holds these tensors' values, and nothing is recording what torch does with them."""
    if is_recording():
        return False
    try:
        for x in tensors:
            if not (type(x) in _TYPES and x.is_cpu and x.dtype in dtypes) or x.is_neg():
                return False
            # A tensor without memory, such as autograd's lazy zeros, reports its offset as its address.
            if x.data_ptr() <= x.storage_offset() * x.itemsize:
                return False
    except RuntimeError:  # there is no storage at all, as under vmap
        return False
    return True


def operands(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor] | None:
    """(m, n) and (n, p) operands as the helper takes them, if they are small, plain, real and on the CPU."""
    (m, n), p = a.shape, b.shape[1]
    if (
        not (BUILT and a.is_cpu and n <= _MOST_TERMS)
        or (m + _PADDING) * (n + _PADDING) * (p + _PADDING) > SMALL
    ):
        return None
    if a.itemsize < 4:
        a, b = a.float(), b.float()
    return (a, b) if is_readable(a, b) else None


def indices(buffer: bytearray) -> Tensor:
    return torch.frombuffer(buffer, dtype=torch.int64)
