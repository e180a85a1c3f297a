"""`register_task`: the user's own model and data, for the commands."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any, Literal

from torch import Tensor, nn

from ._support.checks import plain


@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of `register_task`.

    Attributes:
        data: None for the paper's tasks, whose files `experiments.data` finds.
        hidden_prefix: It is left out of the names of layers.
    """

    name: str
    model: Callable[[], nn.Module]
    data: Callable[[], Any] | None = None
    loss: Callable[[Any, Any], Tensor] | None = None
    optimizer: Callable[..., Any] | None = None
    collate: Callable[[list[Any]], Any] | None = None
    correct: Callable[[Any, Any], Tensor] | Literal[False] | None = None
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    hidden_prefix: str = ""


BUILT_IN = ("mnist", "cifar10")
#: The settings to which a user's task may give a default, and their types.
DEFAULT_TYPES: dict[str, type] = {
    "epochs": int, "lr": float, "batch_size": int, "shuffle": bool, "warmup_epochs": int, "validation": int,
    "eval_every": int, "eval_growth": float, "log_error": bool, "level": str, "last_weight_scheme": str,
    "coded_conv": bool, "bfloat16": bool, "channels_last": bool,
}  # fmt: skip
OWN_TASKS: dict[str, Task] = {}


def register_task(
    name: str,
    *,
    model: Callable[[], nn.Module],
    data: Callable[[], Any],
    loss: Callable[[Any, Any], Tensor] | None = None,
    optimizer: Callable[..., Any] | None = None,
    collate: Callable[[list[Any]], Any] | None = None,
    correct: Callable[[Any, Any], Tensor] | Literal[False] | None = None,
    defaults: Mapping[str, Any] | None = None,
) -> None:
    """Make `uep train NAME` and `uep compare NAME` train your own model. Call it in a `--plugin` file.

    The results show the accuracy if you give `correct`, or if the loss is the default one and the targets are
    class labels. Otherwise they show the loss.

    Args:
        name: Letters, digits, `-` and `_`. Runs are named in lower case.
        model: `model()` returns a new module. The run's seed is set before it is called.
        data: `data()` returns a training and a test `Dataset` of (input, target) pairs. It is called anew
            for every run, with the seed 0, and once more to check the data.
        loss: `loss(output, target)` gives one loss for each example. By default it is the cross-entropy.
            If it is a module, its parameters are trained and saved with the model's.
        optimizer: `optimizer(parameters, lr)` returns an optimizer. By default it is SGD.
        collate: `collate(examples)` makes an (inputs, targets) batch from a list of examples, which then need
            not be pairs. Use it for ragged or sparse data. By default it is torch's.
        correct: `correct(output, target)` gives a boolean for each prediction that counts, and the accuracy
            is their mean. By default it compares the argmax with each label that is not −100. With a
            loss of your own and integer targets it must be given, and False means no accuracy.
        defaults: Training settings, such as `{"batch_size": 32, "lr": 1e-3}`, which flags and config files
            override. `shuffle` is on, and the others are MNIST's. A config's fields, `seed` and settings that
            can be None are refused.

    Raises:
        TypeError: An argument is not a function.
        ValueError: `name` has other characters, or is that of a built-in task, or a default is refused.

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
    functions: dict[str, Any] = {"model": model, "data": data, "loss": loss, "optimizer": optimizer}
    functions.update(collate=collate, correct=None if correct is False else correct)
    for argument, value in functions.items():
        is_wrong = not callable(value) or (argument == "model" and isinstance(value, nn.Module))
        if is_wrong and not (value is None and argument not in ("model", "data")):
            raise TypeError(
                f"{argument} must be a function, and not a {type(value).__name__}; pass lambda: ..."
            )
    OWN_TASKS[name.lower()] = Task(name, model, data, loss, optimizer, collate, correct, _checked(defaults))


def _checked(defaults: Any) -> dict[str, Any]:
    if not isinstance(defaults, Mapping | None):
        raise TypeError(f"defaults must be a mapping, such as {{'lr': 0.001}}, not {defaults!r}")
    found = {name: plain(value) for name, value in (defaults or {}).items()}
    for name, value in found.items():
        if (kind := DEFAULT_TYPES.get(name)) is None:
            raise ValueError(
                f"a task cannot give {name!r} a default, but only {', '.join(DEFAULT_TYPES)}; "
                "give other settings as flags, or in a --config file"
            )
        if type(value) is not kind and (type(value), kind) != (int, float):
            raise ValueError(f"the default of {name} must be of the type {kind.__name__}, not {value!r}")
        found[name] = value.lower() if kind is str else kind(value)
    return found
