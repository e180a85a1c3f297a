"""What a worker is sent. It needs no uep-torch, and gets no bytecode, which only one Python can run."""

from __future__ import annotations

import functools
import inspect
import operator
from typing import Any

import numpy as np

from ...kernels import precision

_ON_DEVICE = """
with full_precision():
    reply = (torch.tensor(left, device=device) @ torch.tensor(right, device=device)).cpu().numpy()
"""


def call_for(left: np.ndarray, right: np.ndarray, device: str | None) -> tuple[Any, ...]:
    """The function and the arguments that multiply a task. The function is pickled by its name."""
    if device in (None, "cpu"):
        return operator.matmul, left, right
    # No function that workers can import does this, so it goes as source text.
    scope = {"source": _source(), "left": left, "right": right, "device": device}
    return eval, "exec(source, globals()) or globals().pop('reply')", scope


@functools.cache
def _source() -> str:
    return inspect.getsource(precision) + _ON_DEVICE
