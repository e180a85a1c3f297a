"""The optional compiled helper, and which operands it takes.

On the layers of a small network a product costs what its calls cost, not its arithmetic. The helper ranks and
multiplies in one call. Torch serves everything else, and everything if no helper was built.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..torch_internals import is_recording

try:
    from . import _native as native
except ImportError:
    BUILT = False
else:
    BUILT = True

__all__ = ["BUILT", "is_readable", "native", "takes"]

#: Multiply-adds past which torch's threads and blocked kernels win.
SMALL = 1 << 25
#: Added to each dimension in that count, because a thin product is mostly ranking and copying.
_PADDING = 16
#: The helper keeps one running sum an entry, which would lose accuracy over more terms than this.
_MOST_TERMS = 2048
_TYPES = (Tensor, torch.nn.Parameter)
_DTYPES = (torch.float32, torch.float64)


def is_readable(*tensors: Tensor) -> bool:
    """Whether CPU memory holds these tensors' values, and nothing is recording what torch does with them."""
    if is_recording():
        return False
    try:
        for x in tensors:
            if not (type(x) in _TYPES and x.is_cpu and x.dtype in _DTYPES) or x.is_neg():
                return False
            # A view of no memory, such as of autograd's lazy zeros, gives its offset as its address.
            if x.data_ptr() <= x.storage_offset() * x.itemsize:
                return False
    except RuntimeError:  # there is no storage at all, as under vmap
        return False
    return True


def takes(a: Tensor, b: Tensor) -> bool:
    """Whether the helper takes these (m, n) and (n, p) operands: small, plain, real and on the CPU."""
    (m, n), p = a.shape, b.shape[1]
    work = (m + _PADDING) * (n + _PADDING) * (p + _PADDING)
    return BUILT and work <= SMALL and n <= _MOST_TERMS and is_readable(a, b)
