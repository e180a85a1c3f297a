"""Every private part of torch that we use. `tests/test_torch_internals.py` fails if torch changes one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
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


def count_post_accumulate_hooks(parameter: Tensor) -> int:
    """How many hooks run once a gradient has been added to `.grad`. Nothing public lists them."""
    return len(parameter._post_accumulate_grad_hooks or ())


def in_transform() -> bool:
    """Whether `torch.func` or forward-mode AD is active. Neither can pass through a random gradient."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether `is_grads_batched` made this gradient. It batches by an older vmap, which is no transform."""
    return torch._C._functorch.is_legacy_batchedtensor(grad)


def collectives_started(group: Any) -> int:
    """How many collectives a process group has begun, or 0 if there is none or it keeps no count.

    Nothing public tells that a rank has waited for the others.
    """
    try:
        return group._get_sequence_number_for_group() if group else 0
    except RuntimeError:
        return 0


def collectives_in_all_groups() -> int:
    """`collectives_started`, summed over this process's groups. Nothing public lists them."""
    groups = torch.distributed.distributed_c10d._world.pg_map if torch.distributed.is_available() else ()
    return sum(map(collectives_started, groups))


def running_ddp_wrapper() -> nn.Module | None:
    """The `DistributedDataParallel` whose forward pass is under way. A module does not know its parents."""
    return nn.parallel.DistributedDataParallel._get_active_ddp_module()


def has_joined(wrapper: Any) -> bool:
    """Whether `join()` has been entered on this DDP wrapper, which may be None."""
    return wrapper is not None and wrapper._join_config.enable


def reduces_by_itself(wrapper: Any) -> bool:
    """Whether some of a DDP wrapper's gradients bypass its reducer, which `pass_through_ddp` drives."""
    return bool(wrapper._use_python_reducer or wrapper._delay_all_reduce_params)


def pass_through_ddp(wrapper: Any, output: Callable[[], Tensor | None]) -> Any:
    """Run a DDP wrapper's forward pass around `output()` in place of its module. Nothing public can.

    It broadcasts buffers and rebuilds buckets if they are due, and prepares the all-reduce outside `no_sync`.
    """
    wrapper._pre_forward(None)
    return wrapper._post_forward(output())


def group_timeout(group: Any) -> float:
    """The seconds after which a process group's own collectives give up."""
    options = getattr(group._get_backend(group._device_types[0]), "options", None)
    return (options._timeout if options else group.get_group_store().timeout).total_seconds()


def writes_to(tensor: Tensor) -> int:
    """How often a tensor has been changed in place."""
    return tensor._version


def is_returned_to_caller(parameter: Tensor) -> bool:
    """Whether the running backward pass is `autograd.grad`, which adds nothing to a parameter's `.grad`."""
    try:
        return not torch._C._will_engine_execute_node(torch.autograd.graph.get_gradient_edge(parameter).node)
    except RuntimeError:  # that is how torch answers for a leaf under `autograd.grad`
        return True


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply a function to the tensors in nested lists, tuples and dictionaries."""
    return torch.utils._pytree.tree_map_only(Tensor, function, value)


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def after_backward_pass(callback: Callable[[], None]) -> None:
    """Have the running backward pass call this at its very end, once DDP has waited for its all-reduce.

    DDP queues its own callback later than this call, so ours queues itself once more.
    """
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(lambda: queue(callback))


class Conv2d(nn.Conv2d):
    """The two private parts of `nn.Conv2d` that we need. As methods, TorchScript can call them."""

    def padding_by_side(self) -> list[int]:
        """The padding as `F.pad` takes it. Nothing public resolves `padding="same"`."""
        return self._reversed_padding_repeated_twice

    def forward_with(self, input: Tensor, weight: Tensor) -> Tensor:
        """The forward pass with a weight that is already read, since each read runs a parametrisation."""
        return self._conv_forward(input, weight, self.bias)
