"""Settings that may have several values, from flags and a TOML file, for `uep compare` and `uep loss`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..experiments import scheme_options, settings_file
from ..experiments.errors import UserError
from ..experiments.settings_file import FIELDS
from ..experiments.sweeps import entries
from ..experiments.sweeps.entries import NOT_SWEPT
from .flags import LastCounts, split_commas

_WITH_SETTINGS = ", each with any settings of its own, as in ew:partition=cxr,label=Mine"
#: The settings whose flags have a second spelling.
PLURALS = {"scheme": "schemes", "partition": "partitions", "tmax": "deadlines", "seed": "seeds"}


def add_axes(parser: argparse.ArgumentParser, defaults: Mapping[str, str]) -> None:
    """Add `--config`, and a flag in both spellings for each setting in `defaults`, which --help shows."""
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file, with lists for the grid; flags win"
    )
    for name, default in defaults.items():
        parser.add_argument(
            f"--{name}",
            f"--{PLURALS[name]}",
            dest=name,
            nargs="+",
            action=LastCounts,
            default=argparse.SUPPRESS,
            metavar="VALUE",
            help=f"one or more{_WITH_SETTINGS * (name == 'scheme')} (default: {default})",
        )


def read_axes(arguments: argparse.Namespace) -> dict[str, list[Any]]:
    """The values of each setting that `--config` or a flag gives, converted to its type."""
    path = arguments.config
    table = settings_file.read_table(path) if path else {}
    for name, plural in PLURALS.items():
        if plural in table:
            table.setdefault(name, table.pop(plural))
    flags = {name: value for name, value in vars(arguments).items() if name in FIELDS}
    for name in ("scheme", "partition", "seed"):  # elsewhere a comma may be a decimal one
        if isinstance(flags.get(name), list):
            flags[name] = [part for word in flags[name] for part in _split(name, word)]
    try:
        options = [scheme_options.values_by_name(each.pop("options", {})) for each in (table, flags)]
    except ValueError as error:
        raise UserError(str(error)) from None
    return {
        **_converted(table, path.parent if path else Path(), f"settings in {path}"),
        **_converted(flags, Path(), "flags"),
        "options": scheme_options.combinations({**options[0], **options[1]}),
    }


def _split(name: str, word: str) -> list[str]:
    return [word] if name == "scheme" and entries.has_settings(word) else split_commas([word])


def _converted(table: dict[str, Any], folder: Path, source: str) -> dict[str, list[Any]]:
    """Each setting's values. A list is several values, unless the setting is a list itself."""
    axes: dict[str, list[Any]] = {}
    for name, value in table.items():
        several = isinstance(value, list) and name in FIELDS and name not in NOT_SWEPT
        if several and settings_file.field_type(name)[1]:
            several = bool(value) and all(isinstance(each, list) for each in value)
        axes[name] = value if several else [value]
        if not axes[name]:
            raise UserError(f"{name} is an empty list; give one value or more")

    def is_none(name: str, value: Any) -> bool:
        return value == "none" and name in FIELDS and FIELDS[name].default is None and name not in NOT_SWEPT

    def converted(name: str, value: Any) -> Any:
        if name == "scheme" and entries.has_settings(value):
            return entries.parse(value, folder)
        return (
            None if is_none(name, value) else settings_file.convert_all({name: value}, folder, source)[name]
        )

    # The first values go together, so that one error names every bad key.
    first = {name: values[0] for name, values in axes.items() if name != "scheme"}
    settings_file.convert_all({k: v for k, v in first.items() if not is_none(k, v)}, folder, source)
    return {name: [converted(name, value) for value in values] for name, values in axes.items()}
