"""Casting a layer's operands as autocast would, so that our backward pass sees a single dtype."""

from __future__ import annotations

import torch
from torch import Tensor


def autocast_operands(x: Tensor, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """The operands in autocast's dtype, or unchanged outside autocast."""
    device = "cpu" if x.is_cpu else x.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return x, weight, bias
    dtype = torch.get_autocast_dtype(device)

    def cast(tensor: Tensor) -> Tensor:
        return tensor.to(dtype) if tensor.is_floating_point() and tensor.dtype != torch.float64 else tensor

    return cast(x), cast(_cached_copy(weight)), None if bias is None else cast(bias)


def _cached_copy(weight: Tensor) -> Tensor:
    """The half-precision copy that autocast keeps of a trainable weight; any other weight as it is.

    With it, a layer that is called many times casts its weight once. torch has no call that returns the
    copy, so this runs an empty product under autocast, and takes the operand that it saves for autograd.
    """
    cacheable = type(weight) is torch.nn.Parameter and weight.dtype == torch.float32 and weight.requires_grad
    if torch.compiler.is_compiling() or not (cacheable and torch.is_grad_enabled()):
        return weight
    saved: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        saved.append(tensor)
        return tensor  # selective checkpointing saves through this hook too, and needs its tensors back

    empty = weight.new_empty(0, *weight.shape, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(note, lambda packed: packed):
        torch.linalg.vecdot(weight, empty)
    return next((each for each in saved if each.shape == weight.shape and each.requires_grad), weight)
