"""Following a model through its steps by hooks, and cutting each step into timed intervals."""

from __future__ import annotations

import dataclasses
import threading
import weakref
from typing import Any, Protocol

import torch
from torch import Tensor, distributed, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from ..._support import torch_internals
from ..._support.checks import is_capturing
from ..._support.nested import tensors_in
from ..._support.parallel import steps_reducing
from ..hooks import Hook, weakly
from . import stopwatch
from .timeline import BACKWARD, DATA, FORWARD, LOSS, OPTIMIZER, WAITING, Call, Interval, MicroBatch, TimedStep

#: A rank that goes this long with no all-reduce has its step closed anyway, to bound memory.
_MOST_MICRO_BATCHES = 256


class Listener(Protocol):
    """What a `Recorder` tells."""

    def forward_starts(self, call: Call, inputs: Any) -> None: ...

    def forward_ends(self) -> None: ...

    def backward_reaches(self, step: TimedStep, call: Call | None, *, first: bool) -> None: ...

    def gradient_arrives(self, parameter: Tensor, grad: Tensor) -> Tensor: ...

    def optimizer_stepped(self, optimizer: torch.optim.Optimizer) -> None: ...

    def step_ends(self, step: TimedStep) -> None: ...

    def warn_once(self, problem: str) -> None: ...


class Recorder:
    """It needs none of the model's layers to be replaced, and never waits for the device.

    It holds the DDP wrapper and the process group weakly, or their store would outlive
    `destroy_process_group` and keep its port.
    """

    def __init__(self, model: nn.Module, wrapper: nn.Module | None, listener: Listener) -> None:
        self._model, self._listener = model, listener
        #: A step is named by the all-reduces so far, and by the steps outside DDP since the last one.
        self._step, self._all_reduces, self._steps_alone = TimedStep(), 0, 0
        self._wrapper: weakref.ref[Any] | None = None
        #: By id, so that a parameter's hook need not hold the parameter itself.
        self._parameters: dict[int, nn.Parameter] = {}
        self._device, self.parameters_changed = torch.device("cpu"), True
        #: Where the open interval began, and what has happened in it.
        self._mark: stopwatch.Mark | None = None
        self._collectives, self._interrupted, self._in_wrapper = 0, False, False
        #: The forward pass and the backward pass that are under way.
        self._depth, self.under_ddp, self._should_reduce = 0, False, False
        self._call: Call | None = None
        self._thread = 0
        self._in_backward, self._collectives_before_backward = False, 0
        self._gradients_seen = self._gradients_expected = 0
        self._accumulates = False
        self._hooks = [
            model.register_forward_pre_hook(Hook(self._enter_forward, self._interrupt), with_kwargs=True),
            model.register_forward_hook(Hook(self._leave_forward), always_call=True),
            model.register_state_dict_pre_hook(Hook(self._interrupt)),
            register_optimizer_step_post_hook(Hook(weakly(self._leave_optimizer))),
        ]
        weakref.finalize(self, self._hooks[-1].remove)
        self._follow(wrapper)

    @property
    def wrapper(self) -> Any:
        return self._wrapper() if self._wrapper else None

    @property
    def group(self) -> Any:
        """The process group of the DDP wrapper, or else the default one, or None."""
        if (wrapper := self.wrapper) is not None:
            return wrapper.process_group
        return distributed.group.WORLD if distributed.is_available() else None

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        self._parameters.clear()

    def covers(self, parameter: Tensor) -> bool:
        return id(parameter) in self._parameters

    def hook_parameters(self) -> None:
        """Follow the gradients of all parameters, those that are frozen for now included."""
        for parameter in self._model.parameters():
            if not self.covers(parameter) and (parameter.is_floating_point() or parameter.is_complex()):
                if nn.parameter.is_lazy(parameter) or parameter.is_inference():
                    continue
                trainable, hook = parameter.requires_grad, weakly(self._on_gradient, id(parameter))
                self._parameters[id(parameter)] = parameter
                self._hooks.append(parameter.requires_grad_().register_hook(hook))
                parameter.requires_grad_(trainable)

    def _follow(self, wrapper: nn.Module | None) -> None:
        """A framework may wrap the model after `keep_pace`, so each step looks for the wrapper again."""
        if wrapper is not None and wrapper is not self.wrapper:
            self._wrapper = weakref.ref(wrapper)
            self._hooks.append(wrapper.register_forward_pre_hook(Hook(self._enter_wrapper)))

    @property
    def _may_train(self) -> bool:
        """A model may be trained in eval mode, and its gradient must be weighted then too."""
        return torch.is_grad_enabled() and not torch_internals.in_transform()

    def _interrupt(self, *_: object) -> None:
        self._interrupted = True

    def _end_interval(self, activity: str, call: Call | None = None) -> None:
        now, collectives = stopwatch.mark(self._device), torch_internals.collectives_started(self.group)
        collective = self._mark is not None and collectives != self._collectives
        interrupted = self._interrupted and activity in (OPTIMIZER, DATA, LOSS)
        interval = Interval(activity, self._mark or now, now, collective, interrupted, call)
        self._step.micro_batches[-1].intervals.append(interval)
        self._mark, self._collectives, self._interrupted = now, collectives, False

    def _start_micro_batch(self) -> None:
        """End the previous micro-batch if its backward pass has run. Without DDP, end the step too."""
        if not self._step.micro_batches[-1].backward_passes:
            return
        if self.under_ddp and len(self._step.micro_batches) < _MOST_MICRO_BATCHES:
            self._step.micro_batches.append(MicroBatch())
        else:
            self._end_step()

    def _end_step(self) -> None:
        step, self._step = self._step, TimedStep()
        self._listener.step_ends(step)

    def _leave_optimizer(self, optimizer: torch.optim.Optimizer, *_: object) -> None:
        self._leave_interrupted_calls()
        self._listener.optimizer_stepped(optimizer)
        if self._mark is None or self._in_backward or not self._parameters:
            return
        if not is_capturing(next(iter(self._parameters.values()))):
            self._start_micro_batch()
            if not (latest := self._step.micro_batches[-1]).calls and len(latest.intervals) < 8:
                self._end_interval(OPTIMIZER)

    def _enter_wrapper(self, *_: object) -> None:
        """DDP may now wait for the other ranks, to broadcast buffers."""
        self._leave_interrupted_calls()
        if self._mark is not None and self._may_train and not self._in_backward:
            self._start_micro_batch()
            self._end_interval(DATA)
            self._in_wrapper = True

    def _enter_forward(self, _: nn.Module, args: object, kwargs: object) -> None:
        self._leave_interrupted_calls(starting=1)
        if not self._depth:
            self._thread = threading.get_ident()
        self._depth += 1  # Lightning calls the module again from within its training step
        if self._depth > 1 or (self._in_backward and torch_internals.in_backward_pass()):
            return  # activation checkpointing repeats the forward pass, as part of the backward one
        self._in_backward = False  # it may have ended in an error
        self._interrupted |= not (self._may_train and self._model.training)
        if not self._may_train:
            return
        if (parameter := next(self._model.parameters(), None)) is not None:
            if is_capturing(parameter):
                raise RuntimeError(
                    "a paced model cannot be captured in a CUDA graph, which would replay one share for "
                    "ever. Leave keep_pace out, or use torch.compile(mode='reduce-overhead') instead"
                )
            if parameter.device != self._device:
                self._device, self._mark, self._step = parameter.device, None, TimedStep()
        self._start_micro_batch()
        self._follow(wrapper := torch_internals.running_ddp_wrapper())
        self.under_ddp = wrapper is not None or self._in_wrapper
        self._should_reduce = self.under_ddp and getattr(self.wrapper, "require_backward_grad_sync", False)
        call = Call(next((each.size(0) for each in tensors_in((args, kwargs)) if each.dim()), 0))
        self._listener.forward_starts(call, (args, kwargs))
        self._call, is_whole = call, getattr(self.wrapper, "module", None) is self._model
        waited = self._in_wrapper and (
            is_whole or torch_internals.collectives_started(self.group) != self._collectives
        )
        self._end_interval(WAITING if waited else DATA)
        self._in_wrapper = False

    def _leave_forward(self, _: nn.Module, __: object, output: object) -> None:
        self._depth = max(0, self._depth - 1)
        if self._depth or (call := self._call) is None:
            return
        self._end_forward(call)
        self._call, self._interrupted = None, not self._model.training
        for tensor in tensors_in(output):
            if tensor.grad_fn is not None:
                tensor.register_hook(weakly(self._on_output_gradient, call))

    def _leave_interrupted_calls(self, starting: int = 0) -> None:
        """After a `KeyboardInterrupt`, unlike other exceptions, torch does not call `_leave_forward`."""
        if self._depth:
            starting *= threading.get_ident() == self._thread
            under_way = max(0, torch_internals.calls_under_way(self._model, self._thread) - starting)
            for _ in range(self._depth - under_way):
                self._leave_forward(self._model, None, None)

    def _end_forward(self, call: Call) -> None:
        latest = self._step.micro_batches[-1]
        if len(latest.calls) >= _MOST_MICRO_BATCHES:  # a long evaluation with gradients left on
            latest.calls.clear()
            latest.intervals.clear()
        self._end_interval(FORWARD, call)
        latest.calls.append(call)
        self._listener.forward_ends()
        if self.parameters_changed:  # not sooner, since a lazy layer makes its parameters as it first runs
            self.hook_parameters()
            self.parameters_changed = False
        if latest.intervals[-1].collective:
            self._step.timed = False
            self._listener.warn_once(
                "cannot time a step whose forward pass waits for other ranks, as all_gather and Lightning's "
                "log(sync_dist=True) do, so it stays exact and is not rebalanced; give keep_pace a part of "
                "the model that does not wait"
            )

    def _on_output_gradient(self, call: Call, _: Tensor) -> None:
        self.enter_backward(call)

    def enter_backward(self, call: Call | None = None) -> None:
        """A backward pass has reached the model: through the output of `call`, or somewhere inside."""
        if self._in_backward and (call is None or call.used):
            return
        self._leave_interrupted_calls()
        if self._call is not None and not self._in_backward:  # as under Lightning's manual optimization
            self._end_forward(call := self._call)
            self._call = dataclasses.replace(call)
        latest, first = self._step.micro_batches[-1], not self._in_backward
        if call is None and not latest.calls:
            self._listener.warn_once(
                "saw a backward pass with no call of the model, so it cannot time the step; call model(...), "
                "and not its forward or its parts"
            )
        if (call := call or next(reversed(latest.calls), None)) in latest.calls:
            call.used = True
            if first:
                self._open_backward(latest)
        self._listener.backward_reaches(self._step, call, first=first)

    def _open_backward(self, latest: MicroBatch) -> None:
        self._end_interval(WAITING if latest.backward_passes else LOSS)
        latest.backward_passes += 1
        self._in_backward, self._gradients_seen, self._accumulates = True, 0, False
        self._collectives_before_backward = self._collectives
        if not self._step.name:
            self._steps_alone = 0 if self.under_ddp else self._steps_alone + 1
            self._step.name = f"{self._all_reduces}.{self._steps_alone}"
        torch_internals.after_backward_pass(self._leave_backward)

    def _on_gradient(self, parameter_id: int, grad: Tensor | None) -> Tensor | None:
        if grad is not None:
            self.enter_backward()
            grad = self._listener.gradient_arrives(self._parameters[parameter_id], grad)
        elif steps_reducing and not self._in_backward:
            self._step.reduced_apart = self.under_ddp = True
            self._open_backward(self._step.micro_batches[-1])
        if self._in_backward:
            if not self._gradients_seen:
                self._accumulates = not torch_internals.is_returned_to_caller(self._parameters[parameter_id])
            self._gradients_seen += 1
            # The rank's own work ends with the last gradient. Earlier ones are not marked, to spare events.
            if self._gradients_seen >= self._gradients_expected:
                self._end_interval(BACKWARD)
        return grad

    def _leave_backward(self) -> None:
        """All gradients are in, and DDP has finished its all-reduce."""
        self._in_backward = False
        marked = self._step.micro_batches[-1].intervals[-1].activity == BACKWARD
        reduced = torch_internals.collectives_started(self.group) != self._collectives_before_backward
        self._end_interval(WAITING if reduced and marked else BACKWARD)
        if self._gradients_seen:
            self._gradients_expected = min(
                self._gradients_expected or self._gradients_seen, self._gradients_seen
            )
        if reduced:
            self._step.all_reduced, self._all_reduces, self._steps_alone = True, self._all_reduces + 1, 0
            self._step.timed &= marked and bool(self._step.used_calls)
            self._end_step()
        elif self._should_reduce and self._accumulates and self.group.size() > 1:
            self._listener.warn_once(
                "saw no all-reduce in DDP's process group, so it cannot time this job or help it. If a comm "
                "hook reduces in another group, give DDP that group too"
            )
            self._step.timed = False
            self._end_step()
