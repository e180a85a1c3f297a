"""Every private part of torch that we use. `tests/test_torch_internals.py` fails if torch changes one."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def is_recording() -> bool:
    """Whether a dispatch mode or a trace is active. It must see our products, so the helper may not run."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()


def in_transform() -> bool:
    """Whether `torch.func` or forward-mode AD is active. Neither can pass through a random gradient."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether `is_grads_batched` made this gradient. It batches by an older vmap, which is no transform."""
    return torch._C._functorch.is_legacy_batchedtensor(grad)


def padding_by_side(conv: nn.Conv2d) -> list[int]:
    """A convolution's padding as `F.pad` takes it. Nothing public resolves `padding="same"`."""
    return conv._reversed_padding_repeated_twice
