"""Multiplying the parameters' gradients by the weight of this rank's batch."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..._support.torch_internals import count_post_accumulate_hooks
from ..hooks import weakly

#: From this many elements, the memory for a copy of a gradient costs more than a second hook does.
LEAST_IN_PLACE = 1 << 20


class Weighter:
    """Weights a copy of each gradient as it arrives, since autograd may share that tensor with others.

    A large one is weighted in place instead, once it has become `.grad` and before DDP reads it.
    """

    def __init__(self) -> None:
        self._hooks: dict[Tensor, RemovableHandle] = {}
        self._postponed: dict[Tensor, float] = {}

    def remove(self) -> None:
        for hook in self._hooks.values():
            hook.remove()
        self._hooks.clear()
        self._postponed.clear()

    def weighted(self, parameter: Tensor, grad: Tensor, weight: float, *, under_ddp: bool) -> Tensor | None:
        """What a parameter's hook returns: the weighted gradient, or None to leave it as it is."""
        self._postponed.pop(parameter, None)  # `torch.autograd.grad` never gets to the second hook
        if weight == 1:
            return None
        if not (under_ddp and self._may_postpone(parameter)):  # outside DDP, `.grad` may never be used
            return grad * weight
        if parameter not in self._hooks:
            self._hooks[parameter] = parameter.register_post_accumulate_grad_hook(weakly(self._in_place))
        self._postponed[parameter] = weight
        return None

    def _may_postpone(self, parameter: Tensor) -> bool:
        """Not if `.grad` would hold earlier gradients too, or if another hook might read it before ours."""
        return (
            parameter.numel() >= LEAST_IN_PLACE
            and parameter.grad is None
            and not torch.is_grad_enabled()
            and count_post_accumulate_hooks(parameter) == (1 if parameter in self._hooks else 0)
        )

    def _in_place(self, parameter: Tensor) -> None:
        if parameter in self._postponed and parameter.grad is not None:
            parameter.grad.mul_(self._postponed.pop(parameter))
