"""Having DDP reduce the gradients once, after any number of backward passes."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..torch_internals import pass_through_ddp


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
            pass_through_ddp(wrapper, lambda: None)
        yield


def reduce_gradients(wrapper: DistributedDataParallel) -> None:
    """Average the gradients that have accumulated, through DDP's buckets and its comm hook."""
    for module in wrapper.modules():
        is_sparse = isinstance(module, nn.Embedding | nn.EmbeddingBag) and module.sparse
        if is_sparse and (weight := module.get_parameter("weight")).requires_grad and weight.grad is None:
            weight.grad = weight.detach()[:0].to_sparse(1).sparse_resize_(weight.shape, 1, 1)  # DDP needs one
    trained = [each for each in wrapper.parameters() if each.requires_grad]
    with torch.enable_grad():
        pass_through_ddp(wrapper, functools.partial(_Touch.apply, *trained)).backward()
