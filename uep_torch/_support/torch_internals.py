"""Every private part of torch that we use. `tests/test_torch_internals.py` fails if torch changes one."""

from __future__ import annotations

import json
import os
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

DYNAMO = "torch._dynamo"
Function = TypeVar("Function", bound=Callable[..., Any])

if torch.__version__ < "2.10":  # later releases record this many by default; `last_own_collective` reads them
    os.environ.setdefault("TORCH_FR_BUFFER_SIZE", "2000")


def is_recording() -> bool:
    """Whether a dispatch mode or a trace is active. It must see our products, so the helper may not run."""
    return torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()


def is_exporting() -> bool:
    """Whether `torch.export` or `torch.jit.trace` is at work, as for ONNX. They must get plain operators.

    In torch 2.9, `torch.compiler.is_exporting()` is true under `torch.compile` as well; its flag is not.
    """
    return torch.compiler._is_exporting_flag or torch.jit.is_tracing()


def never_compiled(function: Function) -> Function:
    """Keep Dynamo out of a hook and all that it calls, when a compiled function calls `backward()`.

    `torch.compiler.disable` would import Dynamo, which takes a second, and slow every call.
    """
    frames: Any = torch._C._dynamo.eval_frame
    skip = frames._FrameAction.SKIP
    frames.set_code_exec_strategy(function.__code__, frames._FrameExecStrategy(skip, skip))
    return function


def has_forward_hooks(module: nn.Module) -> bool:
    """`torch.fx` traces the hooks of a module that is not torch's own. Nothing public lists them."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def gradient_hooks(model: nn.Module) -> list[dict[int, Any]]:
    """The dictionaries that hold the backward hooks of a model's modules and parameters."""
    of_modules = [
        hooks for each in model.modules() for hooks in (each._backward_hooks, each._backward_pre_hooks)
    ]
    return [hooks for hooks in (*of_modules, *(each._backward_hooks for each in model.parameters())) if hooks]


def calls_under_way(module: nn.Module, thread: int) -> int:
    """The calls of a module on a thread's stack. No hook says that a `KeyboardInterrupt` has ended one."""
    if (top := sys._current_frames().get(thread)) is None:
        return 0
    calls = (frame for frame, _ in traceback.walk_stack(top) if frame.f_code.co_name == "_call_impl")
    return sum(frame.f_locals.get("self") is module for frame in calls)


def eager_name(name: str) -> str:
    """A module's name without the parts that `torch.compile` adds to it."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def reshaped_as_own(tensor: Tensor, shape: list[int]) -> Tensor:
    """`tensor.view(shape)`, which autograd does not count as a view. Nothing else may use `tensor`."""
    return torch.ops.aten._unsafe_view(tensor, shape)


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
    """A count that grows with each collective of this process, in any group and on any of its backends."""
    groups = (
        list(torch.distributed.distributed_c10d._world.pg_map) if torch.distributed.is_available() else ()
    )
    return sum(
        collectives_started(group._get_backend(each)) for group in groups for each in group._device_types
    )


def last_own_collective() -> int | None:
    """The `time.time_ns()` at which this thread, or a backward pass, last began a collective.

    Only torch's flight recorder says which thread began one. Reading it takes up to 0.1 s, and the result is
    None if it is switched off.
    """
    dumps = (getattr(torch._C._distributed_c10d, f"_dump_{kind}_trace_json", None) for kind in ("fr", "nccl"))
    return max(
        (
            entry["time_created_ns"]
            for dump in filter(None, dumps)
            for entry in json.loads(dump()).get("entries", ())
            if int(entry["thread_id"], 0) == threading.get_ident() or "autograd" in entry["thread_name"]
        ),
        default=None,
    )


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


def cancel_all_reduce(wrapper: Any) -> None:
    """Have a DDP wrapper forget the all-reduce that a forward pass prepared for the next backward pass.

    Use it only with `find_unused_parameters`. Otherwise DDP would then rebuild its buckets once more.
    """
    wrapper.reducer._reset_state()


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


def subtract_each(tensors: list[Tensor], others: list[Any], factor: float) -> None:
    """`tensor -= factor * other` for each pair, in one call, as torch's own optimizers do it."""
    if tensors:
        torch._foreach_sub_(tensors, others, alpha=factor)


def in_backward_pass() -> bool:
    return torch._C._current_graph_task_id() != -1


def after_backward_pass(callback: Callable[[], None]) -> None:
    """Have the running backward pass call this at its very end, once DDP has waited for its all-reduce.

    DDP queues its own callback later than this call, so ours queues itself once more.
    """
    queue = torch.autograd.Variable._execution_engine.queue_callback
    queue(never_compiled(lambda: queue(never_compiled(lambda: callback()))))


class Conv2d(nn.Conv2d):
    """The two private parts of `nn.Conv2d` that we need. As methods, TorchScript can call them."""

    def padding_by_side(self) -> list[int]:
        """The padding as `F.pad` takes it. Nothing public resolves `padding="same"`."""
        return self._reversed_padding_repeated_twice

    def forward_with(self, input: Tensor, weight: Tensor) -> Tensor:
        """The forward pass with a weight that is already read, since each read runs a parametrisation."""
        return self._conv_forward(input, weight, self.bias)
