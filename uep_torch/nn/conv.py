"""`UEPConv2d`, and the arithmetic of a convolution."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import torch_internals
from ..config import UEPConfig
from ..kernels.operands import INPUT_GRAD, Incoming
from ..kernels.patches import Geometry, Patches
from ..kernels.terms import WHOLE
from .autograd import compiled_layer
from .base import CodedLayer
from .operation import Operation, Saved
from .policy import Policy


class Convolution(Operation):
    """Its geometry is the stride, the zero padding and the dilation, two numbers each, and the groups."""

    seed_shift = 32

    def __init__(self, geometry: Sequence[int]) -> None:
        super().__init__(geometry)
        self.arguments = Geometry(geometry[0:2], geometry[2:4], geometry[4:6], geometry[6])

    def forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return F.conv2d(x, weight, bias, *self.arguments)

    def bias_gradient(self, grad: Tensor) -> Tensor:
        return grad.sum((0, 2, 3))

    def exact(self, saved: Saved, kinds: Sequence[str]) -> list[Tensor]:
        if saved.grad.is_complex():
            return [self.operands(saved, kind, Incoming(saved.grad)).multiply(WHOLE) for kind in kinds]
        return self.arguments.gradients(*saved, kinds)

    def operands(self, saved: Saved, kind: str, incoming: Incoming) -> Patches:
        other, target = (saved.weight, saved.x) if kind == INPUT_GRAD else (saved.x, saved.weight)
        return Patches(incoming, other.conj().resolve_conj(), kind, target, self.arguments)


_compiled = compiled_layer("conv2d", Convolution)


class UEPConv2d(CodedLayer, torch_internals.Conv2d):
    """An `nn.Conv2d` whose two gradients are matrix products computed by workers that may be late.

    It is the dense layer on the input's patches, and groups make that layer's weight block-diagonal. So each
    gradient is one product, with one wait, whatever the groups and the batch.

    Args:
        *args: The arguments of `nn.Conv2d`.
        config: As in `UEPLinear`.
        weight_grad_config: As in `UEPLinear`.
        policy: As in `UEPLinear`. It is refused with a config that has `sample`.
        **kwargs: The keyword arguments of `nn.Conv2d`.

    Raises:
        TypeError: If a config is not a `UEPConfig`.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> conv = uep.UEPConv2d(3, 16, 3, padding=1, config=uep.UEPConfig(scheme="exact", sample=0.5))
        >>> conv(torch.randn(8, 3, 10, 10)).sum().backward()
        >>> conv.weight.grad.shape
        torch.Size([16, 3, 3, 3])
    """

    plain_type = nn.Conv2d

    def __init__(
        self,
        *args: Any,
        device: Any = None,  # named, since `skip_init` looks for it
        config: UEPConfig | None = None,
        weight_grad_config: UEPConfig | None = None,
        policy: Callable[[], Policy] | None = None,
        **kwargs: Any,
    ) -> None:
        kwargs |= {} if device is None else {"device": device}
        super().__init__(*args, **kwargs)
        self.configure(config, weight_grad_config)
        self.take_policy(policy)

    def forward(self, input: Tensor) -> Tensor:
        """([batch,] in_channels, height, width) to ([batch,] out_channels, height', width')."""
        if torch.jit.is_scripting():
            return self.forward_with(input, self.weight)
        return self._dispatch(input)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        return self.forward_with(input, weight)

    def _custom_forward(self, input: Tensor, weight: Tensor, bias: Tensor | None, seed: Tensor) -> Tensor:
        if input.dim() not in (3, 4):  # torch has the error for a bad shape
            return self._plain_forward(input, weight)
        x = input if input.dim() == 4 else input.unsqueeze(0)
        left, right, top, bottom = sides = self.padding_by_side()
        if any(sides) and (self.padding_mode != "zeros" or left != right or top != bottom):
            # Padded out here, so that autograd undoes it.
            x = F.pad(x, sides, "constant" if self.padding_mode == "zeros" else self.padding_mode).to(x.dtype)
            top = left = 0
        operation = Convolution([*self.stride, top, left, *self.dilation, self.groups])
        output = self._run(operation, _compiled, (x, weight, bias), seed)
        return output if input.dim() == 4 else output.squeeze(0)
