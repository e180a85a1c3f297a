"""The paper's two tasks; and calling a task's functions, with the blame for what goes wrong in them."""

from __future__ import annotations

import collections
import functools
import operator
import traceback
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._support.torch_internals import subtract_each
from ..backends.base import ClusterError
from ..coding.scheme import SchemeError
from ..nn.policy import PolicyError
from ..tasks import OWN_TASKS, Task
from . import models, plugins
from .errors import UserError

#: The defaults of `Settings` are MNIST's.
_OF_CIFAR = {
    "tmax": 1.0, "epochs": 120, "warmup_epochs": 30, "shuffle": True, "eval_every": 0,
    "last_weight_scheme": "uncoded",
}  # fmt: skip
PAPERS_TASKS = {
    "mnist": Task("mnist", functools.partial(models.build, "mnist")),
    "cifar10": Task(
        "cifar10", functools.partial(models.build, "cifar10"), defaults=_OF_CIFAR, hidden_prefix="features."
    ),
}
#: The label that torch's cross-entropy leaves out.
IGNORED = -100
_EXPLAINED = (UserError, SchemeError, ClusterError, PolicyError)
TASKS = collections.ChainMap(OWN_TASKS, PAPERS_TASKS)


def defaults_of(task: str) -> Mapping[str, Any]:
    if task in OWN_TASKS:
        return {"shuffle": True, **OWN_TASKS[task].defaults}
    return PAPERS_TASKS[task].defaults if task in PAPERS_TASKS else {}


def holds_out_at_random(task: str) -> bool:
    """A task that says not to shuffle, such as one on a time series, holds out its last examples."""
    return task in OWN_TASKS and defaults_of(task)["shuffle"]


def fault(task: str, argument: str, problem: str) -> UserError:
    """The error for a mistake in the function that `register_task` was given as this argument."""
    function = getattr(TASKS[task], argument)
    name = f"the default {argument}" if function is None else getattr(function, "__name__", repr(function))
    return UserError(f"in the task {task}, {argument}={name} {problem}")


class blaming:  # a class, since each step enters several and a generator would be slower
    """Report an exception in a user's task without a traceback. A built-in task's is our own bug."""

    def __init__(self, task: str, argument: str, did: str = "raised") -> None:
        self.task, self.argument, self.did = task, argument, did

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, frames: Any) -> None:
        if not isinstance(error, Exception) or self.task not in OWN_TASKS or isinstance(error, _EXPLAINED):
            return
        file = plugins.file_of("task", self.task)
        lines = [frame.lineno for frame in traceback.extract_tb(frames) if Path(frame.filename) == file]
        where = f" ({file.name}, line {lines[-1]})" if file and lines else ""
        raise fault(
            self.task, self.argument, f"{self.did} {type(error).__name__}: {error}{where}; correct it"
        ) from None


def build_model(task: str) -> nn.Module:
    with blaming(task, "model"):
        model = TASKS[task].model()
    if not isinstance(model, nn.Module):
        raise fault(task, "model", f"must return an nn.Module, not a {type(model).__name__}")
    if not any(each.requires_grad for each in model.parameters()):
        raise fault(task, "model", "returned a module with no parameter to train")
    return model


class PlainSGD:
    """The default optimizer. torch's own takes a second to import, and slows a small model's step."""

    def __init__(self, parameters: Sequence[Tensor], lr: float) -> None:
        self.param_groups: list[dict[str, Any]] = [{"params": parameters, "lr": lr}]

    def step(self) -> None:
        trained = [each for each in self.param_groups[0]["params"] if each.grad is not None]
        subtract_each(trained, [each.grad for each in trained], self.param_groups[0]["lr"])

    def state_dict(self) -> None:
        """It has no state."""

    def load_state_dict(self, state: None) -> None:
        pass


def build_optimizer(task: str, parameters: Sequence[Tensor], lr: float) -> Any:
    if (make := TASKS[task].optimizer) is None:
        return PlainSGD(parameters, lr)
    with blaming(task, "optimizer"):
        optimizer = make(parameters, lr)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise fault(task, "optimizer", f"must return an optimizer, not a {type(optimizer).__name__}")
    return optimizer


def losses_of(task: str, output: Any, target: Any, examples: int) -> Tensor:
    """(examples,) by the task's loss, or else the cross-entropy."""
    own = TASKS[task].loss
    with blaming(task, "loss"):
        losses = own(output, target) if own else _cross_entropy(output, target)
    if not (isinstance(losses, Tensor) and losses.shape == (examples,) and losses.is_floating_point()):
        sizes = {len(each) for each in (losses, target) if isinstance(each, Tensor) and each.dim()}
        if (
            TASKS[task].collate
            and isinstance(losses, Tensor)
            and losses.dim() == 1 == len(sizes)
            and len(losses) < examples
        ):
            problem = f"made a batch of {len(losses)} from {examples} examples; it must keep every example"
            raise fault(task, "collate", problem)
        given = (
            f"{tuple(losses.shape)} of {losses.dtype}"
            if isinstance(losses, Tensor)
            else type(losses).__name__
        )
        remedy = "use reduction='none', and then the mean over any other dimension, as by .flatten(1).mean(1)"
        raise fault(
            task, "loss", f"must give one loss for each example, ({examples},), not {given}; {remedy}"
        )
    return losses


def _cross_entropy(output: Tensor, target: Tensor) -> Tensor:
    return nn.functional.cross_entropy(
        output, target.long() if is_whole(target) else target, reduction="none"
    )


def is_whole(value: Any) -> bool:
    """Whether this is a tensor of whole numbers, of any width."""
    return isinstance(value, Tensor) and not (
        value.is_floating_point() or value.is_complex() or value.dtype == torch.bool
    )


def has_accuracy(task: str, output: Any, target: Any) -> bool:
    are_scores = isinstance(output, Tensor) and output.dim() == 2 and output.shape[1] > 1
    if (own := TASKS[task].correct) is not None:
        return own is not False
    return are_scores and is_whole(target) and target.dim() == 1


def count_losses(task: str, target: Any, examples: int) -> int:
    """How many of a batch's losses count in their mean. The default loss leaves out the labels of −100."""
    has_own_labels = task in OWN_TASKS and TASKS[task].loss is None and is_whole(target)
    return examples - target.tolist().count(IGNORED) if has_own_labels else examples


def count_correct(task: str, output: Any, target: Any) -> tuple[int, int]:
    """How many predictions are right, and how many count."""
    if not (own := TASKS[task].correct):
        labels = target.tolist()  # on a CPU, lists are quicker than three more operators
        return sum(map(operator.eq, output.argmax(1).tolist(), labels)), len(labels) - labels.count(IGNORED)
    with blaming(task, "correct"), torch.no_grad():
        right = own(output, target)
    if not (isinstance(right, Tensor) and right.dtype == torch.bool):
        given = right.dtype if isinstance(right, Tensor) else type(right).__name__
        raise fault(task, "correct", f"must give a tensor of booleans, one for each prediction, not {given}")
    is_square = (
        isinstance(target, Tensor) and right.shape == (len(target),) * 2 and target.numel() == len(target) > 1
    )
    if is_square or (isinstance(output, Tensor) and right.numel() > output.numel()):
        problem = f"gave {tuple(right.shape)} booleans, which are more than the predictions"
        raise fault(
            task, "correct", f"{problem}; compare tensors of one shape, so that they do not broadcast"
        )
    return int(right.sum()), right.numel()
