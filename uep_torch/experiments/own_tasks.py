"""Calling the functions of a user's task, and saying which one is at fault if something goes wrong."""

from __future__ import annotations

import contextlib
import random
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..backends.base import ClusterError
from ..coding.scheme import SchemeError
from ..tasks import OWN_TASKS
from . import plugins
from .errors import UserError


def fault(task: str, argument: str, problem: str) -> UserError:
    """The error for a mistake in the function that `register_task` was given as this argument."""
    function = getattr(OWN_TASKS[task], argument)
    name = f"the default {argument}" if function is None else getattr(function, "__name__", repr(function))
    return UserError(f"in the task {task}, {argument}={name} {problem}")


@contextlib.contextmanager
def blaming(task: str, argument: str, did: str = "raised") -> Iterator[None]:
    """Report an exception in a user's task without a traceback. A built-in task's is our own bug."""
    try:
        yield
    except (UserError, SchemeError, ClusterError):
        raise
    except Exception as error:
        if task not in OWN_TASKS:
            raise
        file = plugins.task_files.get(task)
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == file]
        where = f" ({file.name}, line {lines[-1]})" if file and lines else ""
        raise fault(task, argument, f"{did} {type(error).__name__}: {error}{where}; correct it") from None


def seed_all(seed: int) -> None:
    """A user's code may draw from any of the usual generators."""
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


def build_model(task: str) -> nn.Module:
    with blaming(task, "model"):
        model = OWN_TASKS[task].model()
    if not isinstance(model, nn.Module):
        raise fault(task, "model", f"must return an nn.Module, not a {type(model).__name__}")
    if not any(each.requires_grad for each in model.parameters()):
        raise fault(task, "model", "returned a module with no parameter to train")
    return model.train()


def build_optimizer(task: str, parameters: Sequence[Tensor], lr: float) -> torch.optim.Optimizer | None:
    """None stands for plain SGD."""
    if task not in OWN_TASKS or (make := OWN_TASKS[task].optimizer) is None:
        return None
    with blaming(task, "optimizer"):
        optimizer = make(parameters, lr)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise fault(task, "optimizer", f"must return an optimizer, not a {type(optimizer).__name__}")
    return optimizer


def losses_of(task: str, output: Any, target: Any, examples: int) -> Tensor:
    """(examples,) by the task's loss, or else the cross-entropy."""
    own = OWN_TASKS[task].loss if task in OWN_TASKS else None
    with blaming(task, "loss"):
        losses = own(output, target) if own else nn.functional.cross_entropy(output, target, reduction="none")
    if not (isinstance(losses, Tensor) and losses.shape == (examples,) and losses.is_floating_point()):
        given = (
            f"{tuple(losses.shape)} of {losses.dtype}"
            if isinstance(losses, Tensor)
            else type(losses).__name__
        )
        remedy = "use reduction='none', and take the mean over any other dimension"
        raise fault(
            task, "loss", f"must give one loss for each example, ({examples},), not {given}; {remedy}"
        )
    return losses
