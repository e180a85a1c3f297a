"""The values of each setting of a sweep, from a table as a TOML file or a program gives it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import scheme_options, settings_file
from ..errors import UserError
from ..settings_file import OPTIONAL
from . import entries
from .entries import NOT_SWEPT

#: The settings that have a second spelling.
PLURALS = {"scheme": "schemes", "partition": "partitions", "tmax": "deadlines", "seed": "seeds"}
#: Those of a comparison.
DEFAULT_AXES: dict[str, list[Any]] = {"scheme": ["exact", "uncoded", "now", "ew"], "seed": [0, 1, 2]}


def read(*tables: tuple[Mapping[str, Any], Path, str]) -> dict[str, list[Any]]:
    """Each setting's values, converted to its type. A later table wins.

    Args:
        tables: Each with the folder from which its paths are found, and what an error calls it.
    """
    found, options = dict[str, list[Any]](), dict[str, list[Any]]()
    for given, folder, source in tables:
        table = dict(given)
        for name, plural in PLURALS.items():
            if plural in table:
                table.setdefault(name, table.pop(plural))
        try:
            options |= scheme_options.values_by_name(table.pop("options", {}))
        except ValueError as error:
            raise UserError(str(error)) from None
        found |= _converted(table, folder, source)
    return {**found, "options": scheme_options.combinations(options)}


def _converted(table: dict[str, Any], folder: Path, source: str) -> dict[str, list[Any]]:
    axes = {name: entries.values_in(name, value) for name, value in table.items()}
    for name in (name for name, values in axes.items() if not values):
        raise UserError(f"{name} is an empty list; give one value or more")

    def is_none(name: str, value: Any) -> bool:
        return value == "none" and name in OPTIONAL and name not in NOT_SWEPT

    def converted(name: str, value: Any) -> list[Any]:
        if name == "scheme" and entries.has_settings(value):
            return entries.parse(value, folder)
        return [
            None if is_none(name, value) else settings_file.convert_all({name: value}, folder, source)[name]
        ]

    # The first values go together, so that one error names every bad key.
    first = {name: values[0] for name, values in axes.items() if name != "scheme"}
    settings_file.convert_all({k: v for k, v in first.items() if not is_none(k, v)}, folder, source)
    return {
        name: [each for value in values for each in converted(name, value)] for name, values in axes.items()
    }
