"""Checkpoints: they hold only what `torch.load` builds with `weights_only=True`, so loading runs no code."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._support.checks import is_out_of_memory, plain
from ..._support.files import atomic
from ..errors import UserError
from ..stored import FORMAT_VERSION

#: What builds NumPy's numbers and their arrays, and runs no code. An optimizer or a model may hold them.
_NUMPY: list[Any] = [np.float64().__reduce__()[0], np.empty(0).__reduce__()[0], np.ndarray, np.dtype]
_NUMPY += {type(np.dtype(code)) for code in "?" + np.typecodes["AllInteger"] + np.typecodes["AllFloat"]}


def plain_state(state: Any) -> Any:
    """An optimizer's state with Python's numbers for NumPy's, which `weights_only=True` refuses."""
    if type(state) is dict:
        return {name: plain_state(each) for name, each in state.items()}
    return type(state)(map(plain_state, state)) if type(state) in (list, tuple) else plain(state)


def save_checkpoint(path: Path, contents: dict[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would turn the OSError of a full disk into an error of its own
    torch.save({"format_version": FORMAT_VERSION, **contents}, buffer)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def _load(file: Any, place: Any) -> Any:
    with torch.serialization.safe_globals([*{*_NUMPY} - {*torch.serialization.get_safe_globals()}]):
        return torch.load(file, map_location=place, weights_only=True)


def what_cannot_load(state: Any, name: str = "its state") -> str | None:
    """Words on the part of a state that a checkpoint could not hold, or None if there is none."""
    try:
        torch.save(state, buffer := io.BytesIO())
        _load(io.BytesIO(buffer.getvalue()), "cpu")
        return None
    except Exception as error:  # an object that cannot be pickled may raise anything
        if is_out_of_memory(error):
            raise
    parts = (
        (what_cannot_load(each, str(key)) for key, each in state.items())
        if isinstance(state, Mapping)
        else ()
    )
    return next(filter(None, parts), f"{name}, a {type(state).__name__} that a checkpoint cannot hold")


def load_checkpoint(path: Path, device: str = "cpu") -> dict[str, Any]:
    """What was saved from the CPU comes back to it, and all else goes to `device`."""

    def place(storage: Any, location: str) -> Any:
        return (
            storage
            if "cpu" in (location, device)
            else torch.serialization.default_restore_location(storage, device)
        )

    if not path.is_file():
        raise UserError(f"there is no checkpoint at {path}; a run writes warmup.pt when its warm-up ends")
    try:
        contents = _load(path, place)
    except Exception as error:  # a damaged or foreign file can raise nearly anything
        if is_out_of_memory(error):
            raise
        raise UserError(f"{path} is damaged, or holds more than tensors; restore it, or start anew") from None
    return known_format(contents, path)


def known_format(contents: Any, path: Path) -> dict[str, Any]:
    if not isinstance(contents, dict) or not isinstance(contents.get("format_version"), int):
        raise UserError(f"{path} was not written by uep-torch; use a file from one of its run folders")
    if contents["format_version"] > FORMAT_VERSION:
        raise UserError(f"{path} was written by a newer uep-torch; upgrade to open it")
    return contents
