"""Settings that may have several values, from flags and a TOML file, for `uep compare` and `uep loss`."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..experiments import settings_file
from ..experiments.settings_file import FIELDS
from ..experiments.sweeps import axes, entries
from ..experiments.sweeps.axes import PLURALS
from .flags import LastCounts, split_commas

_WITH_SETTINGS = ", each with any settings of its own, as in ew:partition=cxr,label=Mine"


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
    flags = {name: value for name, value in vars(arguments).items() if name in FIELDS}
    for name in ("scheme", "partition", "seed"):  # elsewhere a comma may be a decimal one
        if isinstance(flags.get(name), list):
            flags[name] = [part for word in flags[name] for part in _split(name, word)]
    files = [
        (settings_file.read_table(path), path.parent, f"settings in {path}")
        for path in filter(None, [arguments.config])
    ]
    return axes.read(*files, (flags, Path(), "flags"))


def _split(name: str, word: str) -> list[str]:
    return [word] if name == "scheme" and entries.has_settings(word) else split_commas([word])
