"""`UEPConv2d`."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import torch_internals
from ..coding.partitions.cuts import cuts
from ..config import UEPConfig
from .base import CodedLayer, autocast_operands
from .compiled import TAGS, look_up, refuse_second_derivative
from .gradients import Backward, Gradients, blame_unusual

#: Elements of unfolded patches held at once. Each such piece, in each group, is a product of its own.
PIECE_ELEMENTS = 1 << 23


class UEPConv2d(CodedLayer, torch_internals.Conv2d):
    """An `nn.Conv2d` whose two gradients are coded products over the unfolded input.

    It takes the arguments of `nn.Conv2d`, and `config` and `weight_grad_config` as `UEPLinear` does.
    """

    plain_type = nn.Conv2d

    def __init__(
        self,
        *args: Any,
        config: UEPConfig | None = None,
        weight_grad_config: UEPConfig | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.configure(config, weight_grad_config)

    def forward(self, input: Tensor) -> Tensor:
        """([batch,] in_channels, height, width) to ([batch,] out_channels, height', width')."""
        if torch.jit.is_scripting():
            return self.forward_with(input, self.weight)
        return self._dispatch(input)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        return self.forward_with(input, weight)

    def _coded_forward(self, input: Tensor, weight: Tensor, seed: Tensor, compiling: bool) -> Tensor:
        if input.dim() not in (3, 4):  # torch has the error for a bad shape
            return self._plain_forward(input, weight)
        x = input if input.dim() == 4 else input.unsqueeze(0)
        if any(sides := self.padding_by_side()):  # out here, so that autograd undoes any mode
            x = F.pad(x, sides, "constant" if self.padding_mode == "zeros" else self.padding_mode)
        x, weight, bias = autocast_operands(x, weight, self.bias)
        geometry = (*self.stride, *self.dilation, self.groups)
        if compiling:
            output = _compiled_conv(x, weight, bias, geometry, self._handle, seed)
        else:
            output = _Conv.apply(x, weight, bias, geometry, self._gradients, seed)
        return output if input.dim() == 4 else output.squeeze(0)


def _pieces(batch: int, rows: int, row_elements: int) -> Iterator[tuple[slice, slice]]:
    """Samples and output rows, in pieces of nearly equal size whose patches fit the bound."""

    def even(length: int, most: int) -> list[slice]:
        parts = -(-length // max(1, most))
        return [slice(*span) for span in itertools.pairwise(cuts(length, parts))] if parts else []

    most_rows = PIECE_ELEMENTS // max(1, row_elements)
    return itertools.product(even(batch, most_rows // rows), even(rows, most_rows))


def _coded_gradients(
    gradients: Gradients,
    grad: Tensor,
    operands: tuple[Tensor, Tensor],
    *,
    seed: int,
    geometry: Sequence[int],
    wanted: Sequence[bool],
) -> list[Tensor]:
    """Those of the input's and the weight's gradients that are `wanted`. The input is already padded."""
    if gradients.begin(wanted):
        found = _plain_gradients(grad, operands, geometry, wanted)
    else:
        found = _unfolded_gradients(gradients, grad, operands, seed=seed, geometry=geometry, wanted=wanted)
    gradients.end()
    return found


def _plain_gradients(
    grad: Tensor, operands: tuple[Tensor, Tensor], geometry: Sequence[int], wanted: Sequence[bool]
) -> list[Tensor]:
    layout = (geometry[:2], [0, 0], geometry[2:4], False, [0, 0], geometry[4])
    found = torch.ops.aten.convolution_backward(grad, *operands, None, *layout, [*wanted, False])
    return list(itertools.compress(found, wanted))


def _unfolded_gradients(
    gradients: Gradients,
    grad: Tensor,
    operands: tuple[Tensor, Tensor],
    *,
    seed: int,
    geometry: Sequence[int],
    wanted: Sequence[bool],
) -> list[Tensor]:
    stride, dilation, groups = tuple(geometry[:2]), tuple(geometry[2:4]), geometry[4]
    x, weight = operands
    kernel, backward = tuple(weight.shape[2:]), Backward.of(grad, seed)
    reach = dilation[0] * (kernel[0] - 1) + 1
    kernels = weight.conj().resolve_conj().flatten(1).unflatten(0, (groups, -1))
    of_x = x.new_zeros(x.shape if wanted[0] else 0)
    of_weight = torch.zeros(kernels.shape, dtype=torch.promote_types(x.dtype, torch.float32), device=x.device)
    seeds = itertools.count(seed << 32)
    for samples, rows in _pieces(len(x), grad.shape[2], grad.shape[3] * groups * kernels.shape[2]):
        window = (samples, slice(None), slice(rows.start * stride[0], (rows.stop - 1) * stride[0] + reach))
        # One row for each output position, as if each were a sample that passes through a dense layer.
        grads = grad[samples, :, rows].permute(0, 2, 3, 1).flatten(0, 2).chunk(groups, 1)
        own = [backward._replace(seed=next(seeds)) for _ in grads]
        if wanted[0]:
            columns = [
                gradients.product("input_grad", each, matrix, its_own)
                for each, matrix, its_own in zip(grads, kernels, own, strict=True)
            ]
            patches = (torch.cat(columns, 1) if groups > 1 else columns[0]).unflatten(
                0, (len(x[samples]), -1)
            )
            of_x[window] += F.fold(patches.transpose(1, 2), x[window].shape[2:], kernel, dilation, 0, stride)
            del columns, patches
        if wanted[1]:
            patches = F.unfold(x[window].conj().resolve_conj(), kernel, dilation, 0, stride).transpose(1, 2)
            for group, matrix in enumerate(patches.flatten(0, 1).chunk(groups, 1)):
                of_weight[group] += gradients.product("weight_grad", grads[group].t(), matrix, own[group])
            del patches, matrix
    return list(itertools.compress([of_x, of_weight.view(weight.shape).to(weight.dtype)], wanted))


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, geometry: Sequence[int]) -> Tensor:
    return F.conv2d(x, weight, bias, geometry[:2], 0, geometry[2:4], geometry[4])


def _one_an_input(found: Sequence[Tensor], grad: Tensor, needs: Sequence[bool]) -> tuple[Tensor | None, ...]:
    of_bias = grad.sum((0, 2, 3)) if needs[2] else None
    return found[0] if needs[0] else None, found[-1] if needs[1] else None, of_bias, None, None, None


class _Conv(torch.autograd.Function):
    """The eager route."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        geometry: Sequence[int],
        gradients: Gradients,
        seed: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.geometry, ctx.gradients, ctx.seed = geometry, gradients, seed
        return _convolve(x, weight, bias, geometry)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), needs, geometry = ctx.saved_tensors, ctx.needs_input_grad, ctx.geometry
        if ctx.gradients.needs_autograd(grad):
            return _one_an_input(_plain_gradients(grad, (x, weight), geometry, needs[:2]), grad, needs)
        try:
            found = _coded_gradients(
                ctx.gradients, grad, (x, weight), seed=ctx.seed.item(), geometry=geometry, wanted=needs[:2]
            )
        except (RuntimeError, TypeError) as error:
            blame_unusual(error, x, weight, grad)
            raise
        return _one_an_input(found, grad, needs)


@torch.library.custom_op("uep_torch::conv2d_gradients", mutates_args=(), tags=TAGS)
def _conv_gradients(
    handle: Tensor,
    seed: Tensor,
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    geometry: Sequence[int],
    wanted: Sequence[bool],
) -> list[Tensor]:
    found = _coded_gradients(
        look_up(handle), grad, (x, weight), seed=int(seed), geometry=geometry, wanted=wanted
    )
    return [each.contiguous() for each in found]  # as the fake function promises


@_conv_gradients.register_fake
def _(
    handle: Tensor,
    seed: Tensor,
    grad: Tensor,
    x: Tensor,
    weight: Tensor,
    geometry: Sequence[int],
    wanted: Sequence[bool],
) -> list[Tensor]:
    return [grad.new_empty(like.shape) for like in itertools.compress([x, weight], wanted)]


# The route under `torch.compile`, built as the linear layer's is.
def _forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, geometry: Sequence[int], handle: Tensor, seed: Tensor
) -> Tensor:
    return _convolve(x, weight, bias, geometry)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weight, _, ctx.geometry, handle, seed = inputs
    ctx.save_for_backward(x, weight, handle, seed)


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    refuse_second_derivative()
    (x, weight, handle, seed), needs = ctx.saved_tensors, ctx.needs_input_grad
    return _one_an_input(_conv_gradients(handle, seed, grad, x, weight, ctx.geometry, needs[:2]), grad, needs)


_compiled_conv = torch.library.custom_op("uep_torch::conv2d", _forward, mutates_args=(), tags=TAGS)
_compiled_conv.register_fake(_forward)
_compiled_conv.register_autograd(_backward, setup_context=_save)
