"""Putting our gradients into autograd: by a Function in eager mode, and by custom ops when compiled."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.torch_internals import never_compiled
from ..kernels.operands import INPUT_GRAD, WEIGHT_GRAD
from .gradients import Gradients, explain_unusual_tensor
from .late_layers import warn_of_late_layers
from .operation import Operation, Saved

#: A CUDA graph would replay one set of stragglers for ever. With this tag, Inductor runs an op outside it.
_TAGS = (torch.Tag.cudagraph_unsafe,)
_by_handle: dict[int, Gradients] = {}
_numbers = itertools.count()


def make_handle(gradients: Gradients) -> Tensor:
    """A tensor that stands for `gradients` while it lives, since a custom op cannot take a Python object.

    It is an input of the graph and not a constant, so a config can change without a recompilation.
    """
    number = next(_numbers)
    with torch.inference_mode(False):
        handle = torch.full((), number, device="cpu")
    _by_handle[number] = gradients
    weakref.finalize(handle.untyped_storage(), _by_handle.pop, number, None)
    return handle


@functools.cache
def _kinds(of_input: bool, of_weight: bool) -> tuple[str, ...]:
    return (INPUT_GRAD,) * of_input + (WEIGHT_GRAD,) * of_weight


def _by_argument(
    found: Sequence[Tensor], operation: Operation, grad: Tensor, needs: Sequence[bool]
) -> tuple[Tensor | None, ...]:
    """What a backward function returns: gradients for the input, weight and bias, and None for the rest."""
    of_bias = operation.bias_gradient(grad) if needs[2] else None
    return found[0] if needs[0] else None, found[-1] if needs[1] else None, of_bias, None, None, None


class EagerLayer(torch.autograd.Function):
    """The eager route. It skips the custom ops, whose dispatch costs more than a small product."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        operation: Operation,
        gradients: Gradients,
        seed: Tensor,
    ) -> Tensor:
        ctx.kinds = _kinds(*ctx.needs_input_grad[:2])
        ctx.save_for_backward(*operation.needed(x, weight, ctx.kinds))
        ctx.operation, ctx.gradients, ctx.seed = operation, gradients, seed
        return operation.forward(x, weight, bias)

    @staticmethod
    @never_compiled
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        operation, saved = ctx.operation, Saved(grad, *ctx.saved_tensors)
        if ctx.gradients.needs_autograd(grad):
            found = operation.exact(saved, ctx.kinds)
        else:
            try:
                found = ctx.gradients(operation, saved, ctx.kinds, ctx.seed)
            except (RuntimeError, TypeError) as error:
                explain_unusual_tensor(error, saved.x, saved.weight, grad)
                raise
        return _by_argument(found, operation, grad, ctx.needs_input_grad)


def compiled_layer(name: str, operation_type: type[Operation]) -> Callable[..., Tensor]:
    """Define the two custom ops of a type of layer, and return the one for its forward pass.

    The forward pass is an op too, and not a Function: Dynamo would trace a Function's backward pass once
    with grad mode off, and could then drop a second derivative silently.
    """

    def gradients(
        handle: Tensor,
        seed: Tensor,
        grad: Tensor,
        x: Tensor | None,
        weight: Tensor | None,
        geometry: Sequence[int],
        needs: Sequence[bool],
    ) -> list[Tensor]:
        warn_of_late_layers((own := _by_handle[int(handle)]).layer())
        found = own(operation_type(geometry), Saved(grad, x, weight), _kinds(*needs), seed)
        return [each.contiguous() for each in found]  # as `fake_gradients` promises

    def fake_gradients(
        _: Tensor, __: Tensor, grad: Tensor, x: Any, weight: Any, geometry: Any, needs: Any
    ) -> Any:
        found = operation_type(geometry).exact(Saved(grad, x, weight), _kinds(*needs))
        return [grad.new_empty(each.shape) for each in found]

    def forward(
        x: Tensor, weight: Tensor, bias: Tensor | None, geometry: Sequence[int], handle: Tensor, seed: Tensor
    ) -> Tensor:
        return operation_type(geometry).forward(x, weight, bias)

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, weight, _, ctx.geometry, handle, seed = inputs
        ctx.save_for_backward(x, weight, handle, seed)

    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "a compiled UEP layer has no second derivative; run the model without torch.compile"
            )
        (x, weight, handle, seed), needs = ctx.saved_tensors, ctx.needs_input_grad
        operation = operation_type(ctx.geometry)
        x, weight = operation.needed(x, weight, _kinds(*needs[:2]))
        found = backward_op(handle, seed, grad, x, weight, ctx.geometry, needs[:2])
        return _by_argument(found, operation, grad, needs)

    backward_op = torch.library.custom_op(
        f"uep_torch::{name}_gradients", gradients, mutates_args=(), tags=_TAGS
    )
    backward_op.register_fake(fake_gradients)
    forward_op = torch.library.custom_op(f"uep_torch::{name}", forward, mutates_args=(), tags=_TAGS)
    forward_op.register_fake(forward)
    forward_op.register_autograd(backward, setup_context=save)
    return forward_op
