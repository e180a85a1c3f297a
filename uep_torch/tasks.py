"""`register_task`: the user's own model and data, for the commands."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

BUILT_IN = ("mnist", "cifar10")


class Task(NamedTuple):
    """The arguments of `register_task`."""

    name: str
    model: Callable[[], nn.Module]
    data: Callable[[], Any]
    loss: Callable[[Any, Any], Tensor] | None
    optimizer: Callable[..., Any] | None


OWN_TASKS: dict[str, Task] = {}


def register_task(
    name: str,
    *,
    model: Callable[[], nn.Module],
    data: Callable[[], Any],
    loss: Callable[[Any, Any], Tensor] | None = None,
    optimizer: Callable[..., Any] | None = None,
) -> None:
    """Make `uep train NAME` and `uep compare NAME` train your own model. Call it in a `--plugin` file.

    The settings' defaults are MNIST's. If the targets are whole numbers and the model gives a score for each
    class, the results show the accuracy, and otherwise the loss.

    Args:
        name: Letters, digits, `-` and `_`. Runs are named in lower case.
        model: `model()` returns a new module. The run's seed is set before it is called.
        data: `data()` returns a training and a test `Dataset` of (input, target) pairs. It is called with
            the seed 0 in every run.
        loss: `loss(output, target)` gives one loss for each example. By default it is the cross-entropy.
        optimizer: `optimizer(parameters, lr)` returns an optimizer. By default it is SGD.

    Raises:
        TypeError: An argument is not a function.
        ValueError: `name` has other characters, or is that of a built-in task.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> def data():
        ...     x = torch.randn(1200, 8)
        ...     pairs = torch.utils.data.TensorDataset(x, (x.sum(1) > 0).long())
        ...     return torch.utils.data.random_split(pairs, [1000, 200])
        >>> uep.register_task("signs", model=lambda: torch.nn.Linear(8, 2), data=data)
    """
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]*", name, re.ASCII)):
        raise ValueError(f"a task's name must be letters, digits, '-' and '_', not {name!r}")
    if name.lower() in BUILT_IN:
        raise ValueError(f"the task {name!r} is built in; choose another name")
    task = Task(name, model, data, loss, optimizer)
    for argument, value in list(task._asdict().items())[1:]:
        is_wrong = not callable(value) or (argument == "model" and isinstance(value, nn.Module))
        if is_wrong and not (value is None and argument in ("loss", "optimizer")):
            raise TypeError(
                f"{argument} must be a function, and not a {type(value).__name__}; pass lambda: ..."
            )
    OWN_TASKS[name.lower()] = task
