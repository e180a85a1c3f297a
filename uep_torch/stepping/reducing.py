"""Having DDP reduce the gradients once, after any number of backward passes."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .._support.parallel import steps_reducing
from .._support.torch_internals import cancel_all_reduce, pass_through_ddp


class _Touch(torch.autograd.Function):
    """Depends on the parameters, and gives them no gradient. Its backward pass only runs DDP's hooks."""

    @staticmethod
    def forward(ctx: Any, *parameters: Tensor) -> Tensor:
        return parameters[0].new_zeros((), dtype=torch.float32)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, ...]:
        return (None,) * len(ctx.needs_input_grad)


@contextlib.contextmanager
def accumulating(wrapper: DistributedDataParallel) -> Iterator[None]:
    """`no_sync`, with DDP's own collectives done first, so that a rank with no micro-batch takes part too."""
    with wrapper.no_sync():
        with torch.enable_grad():
            # A forward pass with no backward pass leaves DDP ready to reduce in the next backward pass, even
            # under `no_sync`. That must not happen within the inner loop.
            if wrapper.find_unused_parameters:
                cancel_all_reduce(wrapper)
            else:
                _Touch.apply(*_trained(wrapper)).backward()
            pass_through_ddp(wrapper, lambda: None)
        yield


def reduce_gradients(wrapper: DistributedDataParallel) -> None:
    """Average the gradients that have accumulated, through DDP's buckets and its comm hook."""
    trained, synced = _trained(wrapper), wrapper.require_backward_grad_sync
    with torch.enable_grad():
        if wrapper.find_unused_parameters and not getattr(wrapper, "skip_all_reduce_unused_params", False):
            # DDP warns if it finds no unused parameter. So it is shown one beforehand, and then reduces that
            # one's gradient as it does any from an earlier backward pass.
            _Touch.apply(trained[0]).backward()
            trained = trained[1:] or trained
        steps_reducing.append(None)  # so that `keep_pace` does not take this for a micro-batch
        wrapper.require_backward_grad_sync = True  # even inside the loop's own `no_sync`
        try:
            pass_through_ddp(wrapper, functools.partial(_Touch.apply, *trained)).backward()
        finally:
            wrapper.require_backward_grad_sync = synced
            steps_reducing.pop()


def _trained(wrapper: DistributedDataParallel) -> list[nn.Parameter]:
    """The parameters that DDP reduces. A sparse one with no gradient gets an empty one, which DDP needs."""
    for module in wrapper.modules():
        is_sparse = isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.sparse
        if is_sparse and (weight := module.get_parameter("weight")).requires_grad and weight.grad is None:
            weight.grad = weight.detach()[:0].to_sparse(1).sparse_resize_(weight.shape, 1, 1)
    return [each for each in wrapper.parameters() if each.requires_grad]
