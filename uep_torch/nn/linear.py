"""`UEPLinear`."""

from __future__ import annotations

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..config import UEPConfig
from .base import CodedLayer, autocast_operands
from .compiled import TAGS, look_up, refuse_second_derivative
from .gradients import Backward, Gradients, blame_unusual


class DenseLayer(CodedLayer):
    """The forward pass of a layer with an (out_features, in_features) weight."""

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        return F.linear(input, weight, self.bias)  # type: ignore[arg-type]

    def _coded_forward(self, input: Tensor, weight: Tensor, seed: Tensor, compiling: bool) -> Tensor:
        x, weight, bias = autocast_operands(input, weight, self.bias)  # type: ignore[arg-type]
        # Reshaped out here, because a Function's output may not be a view if it is changed in place.
        if x.dim() != 2:
            x = x.reshape(math.prod(x.shape[:-1]), x.shape[-1])
        if compiling:
            output = _compiled_linear(x, weight, bias, self._handle, seed)
        else:
            output = _Linear.apply(x, weight, bias, self._gradients, seed)
        return output if input.dim() == 2 else output.view(*input.shape[:-1], weight.shape[0])


class UEPLinear(DenseLayer, nn.Linear):
    """An `nn.Linear` whose two gradient matmuls are coded and cut off at a deadline.

    The forward pass and the bias gradient are exact, and so is everything in `eval()` mode.
    In training mode each call takes one draw from torch's global CPU generator.

    Args:
        config: How the gradients are coded. Defaults to `UEPConfig()`.
        weight_grad_config: If given, this replaces `config` for the weight's gradient.
    """

    plain_type = nn.Linear

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        config: UEPConfig | None = None,
        weight_grad_config: UEPConfig | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.configure(config, weight_grad_config)

    def forward(self, input: Tensor) -> Tensor:
        """(..., in_features) to (..., out_features)."""
        if torch.jit.is_scripting():
            return F.linear(input, self.weight, self.bias)
        return self._dispatch(input)


def _coded_gradients(
    gradients: Gradients, seed: int, grad: Tensor, x: Tensor | None, weight: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    """The gradient of the input, if `weight` is given, and that of the weight, if `x` is."""
    if gradients.begin((weight is not None, x is not None)):
        found = _plain_gradients(grad, x, weight)
    else:
        backward = Backward.of(grad, seed)
        if grad.is_complex():
            x, weight = (None if each is None else each.conj().resolve_conj() for each in (x, weight))
        if x is not None and x.layout is not torch.strided:
            x = x.to_dense()
        found = (
            None if weight is None else gradients.product("input_grad", grad, weight, backward),
            None if x is None else gradients.product("weight_grad", grad.t(), x, backward),
        )
    gradients.end()
    return found


def _plain_gradients(
    grad: Tensor, x: Tensor | None, weight: Tensor | None
) -> tuple[Tensor | None, Tensor | None]:
    return None if weight is None else grad.mm(weight.conj()), None if x is None else grad.t().mm(x.conj())


class _Linear(torch.autograd.Function):
    """The eager route. It skips the custom op, whose dispatch costs more than a small product."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, gradients: Gradients, seed: Tensor
    ) -> Tensor:
        needs = ctx.needs_input_grad
        ctx.save_for_backward(x if needs[1] else None, weight if needs[0] else None)
        ctx.gradients, ctx.seed = gradients, seed
        return F.linear(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        if ctx.gradients.needs_autograd(grad):
            grad_x, grad_weight = _plain_gradients(grad, x, weight)
        else:
            try:
                grad_x, grad_weight = _coded_gradients(ctx.gradients, ctx.seed.item(), grad, x, weight)
            except (RuntimeError, TypeError) as error:
                blame_unusual(error, x, weight, grad)
                raise
        return grad_x, grad_weight, grad.sum(0) if ctx.needs_input_grad[2] else None, None, None


@torch.library.custom_op("uep_torch::linear_gradients", mutates_args=(), tags=TAGS)
def _linear_gradients(
    handle: Tensor, seed: Tensor, grad: Tensor, x: Tensor | None, weight: Tensor | None
) -> list[Tensor]:
    found = _coded_gradients(look_up(handle), int(seed), grad, x, weight)
    return [each for each in found if each is not None]


@_linear_gradients.register_fake
def _(handle: Tensor, seed: Tensor, grad: Tensor, x: Tensor | None, weight: Tensor | None) -> list[Tensor]:
    shapes = [] if weight is None else [(grad.shape[0], weight.shape[1])]
    shapes += [] if x is None else [(grad.shape[1], x.shape[1])]
    return [grad.new_empty(shape) for shape in shapes]


# The route under `torch.compile`. The forward pass is an op too, and no Function: Dynamo would trace a
# Function's backward pass once with grad mode off, and could then drop a second derivative without a word.
def _forward(x: Tensor, weight: Tensor, bias: Tensor | None, handle: Tensor, seed: Tensor) -> Tensor:
    return F.linear(x, weight, bias)


def _save(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:2], *inputs[3:])


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    refuse_second_derivative()
    x, weight, handle, seed = ctx.saved_tensors
    of_x, of_weight, of_bias = ctx.needs_input_grad[:3]
    found = _linear_gradients(handle, seed, grad, x if of_weight else None, weight if of_x else None)
    grad_bias = grad.sum(0) if of_bias else None
    return found[0] if of_x else None, found[-1] if of_weight else None, grad_bias, None, None


_compiled_linear = torch.library.custom_op("uep_torch::linear", _forward, mutates_args=(), tags=TAGS)
_compiled_linear.register_fake(_forward)
_compiled_linear.register_autograd(_backward, setup_context=_save)
