"""Keeping float32 matmuls at full precision while torch's global setting allows TF32 or bfloat16."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

# The setting is global to the process, so the first thread in changes it and the last one out restores it.
_lock = threading.Lock()
_users = 0
_AS_IT_IS = contextlib.nullcontext()
_restore: Callable[[], None]


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turn off TF32 and bfloat16 matmuls. Decoding amplifies rounding, and its limit assumes float32."""
    global _users, _restore
    with _lock:
        if not _users:
            _restore = _raise_precision()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore()


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[object]:
    """Turn autocast off on this tensor's device, where it would code in half precision."""
    device = "cpu" if x.is_cpu else x.device.type
    return (
        torch.autocast(device, enabled=False)
        if device != "meta" and torch.is_autocast_enabled(device)
        else _AS_IT_IS
    )


def _put_back(backend: Any, precision: str) -> None:
    backend.fp32_precision = "none"  # so that a value that was inherited is inherited again
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


def _raise_precision() -> Callable[[], None]:
    """Set full precision, overall and for each of torch's backends. Returns a function that undoes it."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]
    own = [backend.fp32_precision for backend in backends]
    if set(own) <= {"none", "ieee"}:
        return lambda: None
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # a backend's setting contradicts it
        overall = "high" if _allows_tf32() else "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, value in zip(backends, own, strict=True):
            _put_back(backend, value)

    return restore


def _allows_tf32() -> bool:
    try:
        return torch.backends.cuda.matmul.allow_tf32
    except RuntimeError:
        return False
