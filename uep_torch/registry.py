"""The names that a config may use. Each subpackage fills its table when it is imported."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any

SCHEMES: dict[str, Any] = {}
PARTITIONS: dict[str, Any] = {}
LATENCIES: dict[str, Any] = {}
BACKENDS: dict[str, Any] = {}


def unknown(kind: str, name: object, choices: Iterable[str], *, list_choices: bool = True) -> str:
    """The message for a name that is not among `choices`, with the nearest one if it is close."""
    names = list(choices)
    message = f"unknown {kind} {name!r}"
    if close := difflib.get_close_matches(str(name).lower(), names, n=1):
        message += f" (did you mean {close[0]!r}?)"
    return f"{message}; choose from {', '.join(names)}" if list_choices else message
