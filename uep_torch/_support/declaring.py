"""Declaring a setting once, with its default, its rule, and its line in `--help`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

#: Words on what is wanted, and the test of that.
Rule = tuple[str, Callable[[Any], bool]]
#: The headings of `--help`, in their order.
CODE, WAITING, EXECUTION, TRAINING, STORAGE = GROUPS = (
    "the code",
    "waiting",
    "execution",
    "training",
    "data and run folder",
)
TRUE_OR_FALSE: Rule = "True or False", lambda value: isinstance(value, bool)


def setting(default: Any, group: str, help: str, rule: Rule | None = None, *, kind: str = "") -> Any:
    """A dataclass's field. It may be None if its default is.

    Args:
        kind: "name" if case does not matter, and "path" if it is found from the TOML file's folder.
    """
    return dataclasses.field(
        default=default, metadata={"group": group, "help": help, "rule": rule, "kind": kind}
    )


def tuple_of(test: Callable[[Any], bool], values: Any) -> bool:
    return isinstance(values, tuple) and all(map(test, values))


def broken_rules(settings: Any) -> dict[str, str]:
    """What is wrong with each field on its own."""
    found = {}
    for field in dataclasses.fields(settings):
        value, rule = getattr(settings, field.name), field.metadata.get("rule")
        if rule and not (value is None is field.default or rule[1](value)):
            found[field.name] = f"{field.name} must be {rule[0]}, not {value!r}"
    return found
