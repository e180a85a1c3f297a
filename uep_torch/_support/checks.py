"""Checks of input, and the one error format that they all use."""

from __future__ import annotations

import difflib
import math
import numbers
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

DTYPES = (torch.float64, torch.float32, torch.bfloat16, torch.float16, torch.cdouble, torch.cfloat)


def is_number(value: Any) -> bool:
    """A real number that a float can hold, and neither NaN nor a bool. Infinity counts."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and not math.isnan(value)
    except OverflowError:
        return False


def is_positive(value: Any) -> bool:
    return is_number(value) and 0 < value < math.inf


def is_non_negative(value: Any) -> bool:
    return is_number(value) and 0 <= value < math.inf


def is_count(value: Any, least: int = 1) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least


def plain(value: Any) -> Any:
    """Convert NumPy scalars, alone or in a tuple, to Python's, since `torch.load` refuses NumPy's."""
    if isinstance(value, tuple):
        return tuple(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def unknown(kind: str, name: object, choices: Iterable[str], *, list_choices: bool = True) -> str:
    """The message for a name that is not among `choices`, with the nearest one if it is close."""
    names = list(choices)
    message = f"unknown {kind} {name!r}"
    if close := difflib.get_close_matches(str(name).lower(), names, n=1):
        message += f" (did you mean {close[0]!r}?)"
    return f"{message}; choose from {', '.join(names)}" if list_choices else message


_ITEM = "\n  - "


def refuse(subject: str, problems: Iterable[str]) -> None:
    """Raise one ValueError that lists every problem, if there is any."""
    found = list(problems)
    if len(found) == 1:
        raise ValueError(f"invalid {subject}: {found[0]}")
    if found:
        raise ValueError(_ITEM.join([f"invalid {subject}:", *found]))


def problems_of(build: Callable[[], object]) -> list[str]:
    """The problems that `build` raises, one by one, so that they can join a longer list."""
    try:
        build()
    except ValueError as error:
        return re.sub(r"^invalid \w+:\s+(- )?", "", str(error)).split(_ITEM)
    return []


def missing_device(device: torch.device | str) -> str | None:
    """Why this process cannot use `device`, in one line, or None if it can."""
    device = torch.device(device)
    if device.type in ("cpu", "meta"):
        return None
    module: Any = getattr(torch, device.type, None)
    count = module.device_count() if hasattr(module, "device_count") and module.is_available() else 0
    if (device.index or 0) < count:
        return None
    return f"device '{device}' is not available: PyTorch sees {count} {device.type} devices here; use 'cpu'"


def is_out_of_memory(error: BaseException) -> bool:
    """torch's CPU allocator raises a plain `RuntimeError`."""
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def is_capturing(x: Tensor) -> bool:
    """Whether work on this tensor is being captured in a CUDA graph."""
    return x.is_cuda and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def check_operands(a: Tensor, b: Tensor) -> None:
    if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
        raise TypeError("the operands must be tensors; convert them with torch.as_tensor")
    if a.dim() != 2 or b.dim() != 2 or a.shape[1] != b.shape[0]:
        raise ValueError(f"the operands must be (m, n) and (n, p), not {tuple(a.shape)} and {tuple(b.shape)}")
    if a.dtype != b.dtype or a.dtype not in DTYPES:
        raise TypeError(f"the operands must have the same floating-point dtype, not {a.dtype} and {b.dtype}")
    if a.device != b.device:
        raise ValueError(f"the operands must be on one device, not {a.device} and {b.device}")
