"""What the layers' custom ops share. They run in place of the eager route under `torch.compile`.

A custom op cannot take a Python object. A compiled graph gets a handle instead: a tensor that holds a number
to look up. Being an input and no constant, it lets a config change without a recompilation.
"""

from __future__ import annotations

import itertools
import weakref

import torch
from torch import Tensor

from .gradients import Gradients

#: A CUDA graph would replay one set of stragglers for ever. With this tag, Inductor runs an op outside it.
TAGS = (torch.Tag.cudagraph_unsafe,)
_by_handle: dict[int, Gradients] = {}
_numbers = itertools.count()


def make_handle(gradients: Gradients) -> Tensor:
    """A tensor that `look_up` turns back into `gradients`, for as long as it lives."""
    number = next(_numbers)
    with torch.inference_mode(False):
        handle = torch.full((), number, device="cpu")
    _by_handle[number] = gradients
    weakref.finalize(handle.untyped_storage(), _by_handle.pop, number, None)
    return handle


def look_up(handle: Tensor) -> Gradients:
    return _by_handle[int(handle)]


def refuse_second_derivative() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "a compiled UEP layer has no second derivative; run the model without torch.compile"
        )
