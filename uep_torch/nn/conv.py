"""`UEPConv2d`, and the arithmetic of a convolution."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support import torch_internals
from ..coding.partitions.cuts import cuts
from ..config import UEPConfig
from .autograd import compiled_layer
from .base import CodedLayer, ReplacedLayer
from .operation import INPUT_GRAD, KINDS, WEIGHT_GRAD, Multiply, Operands, Operation
from .policy import Policy, make_policies

#: Elements of unfolded patches held at once. Each such piece, in each group, is a product of its own.
PIECE_ELEMENTS = 1 << 23


class Convolution(Operation):
    """Its geometry is the stride, the zero padding and the dilation, two numbers each, and the groups."""

    is_dense = False

    def __init__(self, geometry: Sequence[int]) -> None:
        super().__init__(geometry)
        self.stride, self.padding, self.dilation = (tuple(geometry[at : at + 2]) for at in (0, 2, 4))
        self.groups = geometry[6]

    def forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return F.conv2d(x, weight, bias, self.stride, self.padding, self.dilation, self.groups)

    def bias_gradient(self, grad: Tensor) -> Tensor:
        return grad.sum((0, 2, 3))

    def gradient_shape(self, operands: Operands, kind: str) -> Sequence[int]:
        return (operands.x if kind == INPUT_GRAD else operands.weight).shape

    def exact(self, operands: Operands, kinds: Sequence[str]) -> list[Tensor]:
        if operands.grad.is_complex():  # torch's kernel takes real operands only
            return self.by_products(operands, kinds, lambda kind, a, b, piece: a.mm(b))
        wanted = [kind in kinds for kind in KINDS]
        geometry = (self.stride, self.padding, self.dilation, False, [0, 0], self.groups)
        found = torch.ops.aten.convolution_backward(*operands, None, *geometry, [*wanted, False])
        return list(itertools.compress(found, wanted))

    def by_products(self, operands: Operands, kinds: Sequence[str], multiply: Multiply) -> list[Tensor]:
        """Unfold the input into patches, so that the layer is a dense one with a row an output position."""
        (grad, x, weight), (top, left), groups = operands, self.padding, self.groups
        x = F.pad(x, (left, left, top, top)) if top or left else x
        patch = (tuple(weight.shape[2:]), self.dilation, (0, 0), self.stride)
        reach, stride = self.dilation[0] * (weight.shape[2] - 1) + 1, self.stride[0]
        kernels = weight.conj().resolve_conj().flatten(1).unflatten(0, (groups, -1))
        of_x = x.new_zeros(x.shape if INPUT_GRAD in kinds else 0)
        of_weight = x.new_zeros(kernels.shape, dtype=torch.promote_types(x.dtype, torch.float32))
        pieces = _pieces(len(x), grad.shape[2], grad.shape[3] * groups * kernels.shape[2])
        for first, (examples, rows) in zip(itertools.count(0, groups), pieces):
            window = (examples, slice(None), slice(rows.start * stride, (rows.stop - 1) * stride + reach))
            grads = grad[examples, :, rows].permute(0, 2, 3, 1).flatten(0, 2).chunk(groups, 1)
            if INPUT_GRAD in kinds:
                columns = [multiply(INPUT_GRAD, grads[g], kernels[g], first + g) for g in range(groups)]
                patches = torch.cat(columns, 1) if groups > 1 else columns[0]
                patches = patches.unflatten(0, (len(x[examples]), -1)).transpose(1, 2)
                of_x[window] += F.fold(patches, x[window].shape[2:], *patch)
                del columns, patches
            if WEIGHT_GRAD in kinds:
                patches = F.unfold(x[window].conj().resolve_conj(), *patch).transpose(1, 2)
                matrices = patches.flatten(0, 1).chunk(groups, 1)
                parts = [multiply(WEIGHT_GRAD, grads[g].t(), matrices[g], first + g) for g in range(groups)]
                of_weight += torch.stack(parts) if groups > 1 else parts[0]
                del patches, matrices, parts
        if INPUT_GRAD in kinds and (top or left):
            of_x = F.pad(of_x, (-left, -left, -top, -top))
        return [of_x if kind == INPUT_GRAD else of_weight.view(weight.shape).to(x.dtype) for kind in kinds]


def _pieces(batch: int, rows: int, row_elements: int) -> Iterator[tuple[slice, slice]]:
    """Examples and output rows, in pieces of nearly equal size whose patches fit `PIECE_ELEMENTS`."""

    def even(length: int, most: int) -> list[slice]:
        parts = -(-length // max(1, most))
        return [slice(*span) for span in itertools.pairwise(cuts(length, parts))] if parts else []

    most_rows = PIECE_ELEMENTS // max(1, row_elements)
    return itertools.product(even(batch, most_rows // rows), even(rows, most_rows))


_compiled = compiled_layer("conv2d", Convolution)


class ConvLayer(ReplacedLayer, torch_internals.Conv2d):
    """The forward pass of a two-dimensional convolution."""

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


class UEPConv2d(CodedLayer, ConvLayer):
    """An `nn.Conv2d` whose two gradients are matrix products computed by workers that may be late.

    The products are taken over the unfolded input. To bound memory, at most 2²³ elements are unfolded at a
    time, or one output row if that is larger. Each such piece, in each group, is a product with its own wait.

    Args:
        *args: The arguments of `nn.Conv2d`.
        config: As in `UEPLinear`.
        weight_grad_config: As in `UEPLinear`.
        policy: As in `UEPLinear`. It is refused with groups, or with a config that has `sample`.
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
        config: UEPConfig | None = None,
        weight_grad_config: UEPConfig | None = None,
        policy: Callable[[], Policy] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.configure(config, weight_grad_config)
        if policy is not None:  # now, since its `__init__` may read the layer's config
            self.configure(config, weight_grad_config, make_policies(policy, self, ""))
