"""The hooks that a pace puts on a model, which must not follow it into copies or compiled graphs."""

from __future__ import annotations

import multiprocessing.context
import weakref
from collections.abc import Callable
from typing import Any

import torch

from .._support import torch_internals


class Hook:
    """A module's hook that runs outside any compiled graph. In a copy or a pickle it does nothing.

    Args:
        call: Gets the hook's arguments.
        on_pickle: Is called when the model is pickled or copied.
    """

    def __init__(
        self, call: Callable[..., None] | None = None, on_pickle: Callable[[], None] | None = None
    ) -> None:
        reason = "keep_pace times the model; compile the model first, and then give it to keep_pace"
        self._call, self._on_pickle = call and torch.compiler.disable(call, reason=reason), on_pickle

    def __call__(self, *arguments: object) -> None:
        if self._call and not torch_internals.is_exporting():
            self._call(*arguments)

    def __reduce__(self) -> Any:
        if self._call and multiprocessing.context.get_spawning_popen():
            raise TypeError("a paced model cannot be sent to another process; call keep_pace in each process")
        if self._on_pickle:
            self._on_pickle()
        return Hook, ()


def weakly(method: Callable[..., Any], *first: object) -> Callable[..., Any]:
    """A hook that calls a method with `first` and its own arguments, and does not keep the object alive."""
    reference = weakref.WeakMethod(method)

    @torch.utils.hooks.unserializable_hook
    @torch_internals.never_compiled
    def hook(*arguments: object) -> Any:
        return alive(*first, *arguments) if (alive := reference()) else None

    return hook
