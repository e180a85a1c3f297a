"""Every private part of torch that we use. `tests/test_torch_internals.py` fails if torch changes one."""

from __future__ import annotations

import torch
from torch import Tensor, distributed, nn
from torch.autograd import forward_ad


def is_recording() -> bool:
    """Whether a dispatch mode or a trace is active. It must see our products, so the helper may not run."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()


def is_exporting() -> bool:
    """Whether `torch.export` or `torch.jit.trace` is at work, as for ONNX. They must get plain operators.

    In torch 2.9, `torch.compiler.is_exporting()` is true under `torch.compile` as well; its flag is not.
    """
    return torch.compiler._is_exporting_flag or torch.jit.is_tracing()


def has_forward_hooks(module: nn.Module) -> bool:
    """`torch.fx` traces the hooks of a module that is not torch's own. Nothing public lists them."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def in_transform() -> bool:
    """Whether `torch.func` or forward-mode AD is active. Neither can pass through a random gradient."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether `is_grads_batched` made this gradient. It batches by an older vmap, which is no transform."""
    return torch._C._functorch.is_legacy_batchedtensor(grad)


def collectives_started() -> int:
    """How many collectives the default process group has begun, or 0 if it keeps no count.

    Nothing public tells that a forward pass has waited for other ranks.
    """
    if not (distributed.is_available() and (group := distributed.group.WORLD)):
        return 0
    try:
        return group._get_sequence_number_for_group()  # type: ignore[attr-defined]
    except RuntimeError:
        return 0


class Conv2d(nn.Conv2d):
    """The two private parts of `nn.Conv2d` that we need. As methods, TorchScript can call them."""

    def padding_by_side(self) -> list[int]:
        """The padding as `F.pad` takes it. Nothing public resolves `padding="same"`."""
        return self._reversed_padding_repeated_twice

    def forward_with(self, input: Tensor, weight: Tensor) -> Tensor:
        """The forward pass with a weight that is already read, since each read runs a parametrisation."""
        return self._conv_forward(input, weight, self.bias)
