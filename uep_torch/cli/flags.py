"""Flags made from the fields of `Settings`."""

from __future__ import annotations

import argparse
import difflib
import os
import reprlib
import shlex
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..experiments import settings_file
from ..experiments.settings_file import FIELDS

_METAVARS = {int: "N", float: "X", str: "NAME"}
SCHEME_LINES = {
    "exact": "no workers and no loss",
    "uncoded": "one block for each worker; a late block is lost",
    "repetition": "each block goes to two workers",
    "mds": "maximum distance separable: everything from any 9 replies, or nothing",
    "now": "non-overlapping windows: the largest blocks go to more workers",
    "ew": "expanding windows: the largest blocks are in every task",
    "matdot": "everything from any 17 replies of 23, by cutting the inner dimension",
    "weighted": "inner indices with large norms get more copies; any reply gives an estimate",
    "importance": "samples the batch's rows by their norms; unbiased from the first reply",
    "cyclic": "each of 9 workers has 2 parts; everything from any 8, and an estimate from fewer",
    "fractional": "workers hold the same part in groups of 2 or more; everything from one of each group",
}


def description(about: str, examples: Sequence[str]) -> str:
    """The opening of a --help: what the command does, examples, and a line for each scheme."""
    schemes = [f"{name:<12}{line}" for name, line in SCHEME_LINES.items()]
    return "\n\n".join([about, "\n  ".join(["examples:", *examples]), "\n  ".join(["schemes:", *schemes])])


class Parser(argparse.ArgumentParser):
    """Short errors that suggest the intended flag. Abbreviations are off: new flags would break them."""

    #: Each group holds names for one thing. A command that has one of them suggests it for the others.
    _SYNONYMS = (
        ("--tmax", "--deadline", "--deadlines", "--timeout"),
        ("--out", "--run-dir", "--output", "--out-dir", "--output-dir", "--logdir"),
        ("--lr", "--learning-rate"),
    )

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        # Check the flags first, or argparse takes an unknown flag's value for a positional and blames that.
        if self._subparsers is None and not {"-h", "--help", "--"} & set(words):
            for flag in (word.partition("=")[0] for word in words if word.startswith("--")):
                if flag not in self._option_string_actions and " " not in flag:
                    self._refuse_unknown(flag)
        found, extra = super().parse_known_args(words, namespace)
        if extra:
            self._refuse_unknown(extra[0])
        return found, extra

    def _refuse_unknown(self, word: str) -> NoReturn:
        name, known = word.partition("=")[0].lower().replace("_", "-"), self._option_string_actions
        synonyms = [flag for group in self._SYNONYMS if name in group for flag in group if flag in known]
        close = synonyms or difflib.get_close_matches(name, known, 1)
        self.error(f"unknown argument {word}" + (f" (did you mean {close[0]}?)" if close else ""))

    def error(self, message: str) -> NoReturn:
        if "invalid choice" in message and "task" in message.partition(":")[0].lower():
            message += "; for a task of your own, add --plugin FILE.py"
        self.exit(2, f"error: {message}; see {self.prog} --help\n")


class LastCounts(argparse.Action):
    """A flag with several values. If it is repeated, it says that the earlier ones are dropped."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest, values) != values:
            advice = "so only the last counts; to sweep, give all values after one flag"
            print(f"Warning: {option_string} is given more than once, {advice}.", file=sys.stderr)
        setattr(namespace, self.dest, values)


def add_settings(
    parser: argparse.ArgumentParser,
    task: str,
    *,
    only: Collection[str] = (),
    without: Collection[str] = (),
    several: Collection[str] = (),
    helps: Mapping[str, str] | None = None,
) -> None:
    """Add a flag for each setting. One that is not given stays out of the namespace, so a file can set it.

    Args:
        task: The task whose defaults --help shows.
        only: If it is not empty, add just these.
        without: Leave these out.
        several: These may be given several values.
        helps: Help texts that replace the settings' own.
    """
    groups: dict[str, Any] = {}
    for name, default in settings_file.defaults(task).items():
        if name == "task" or name in without or (only and name not in only):
            continue
        about = FIELDS[name].metadata
        if about["group"] not in groups:
            groups[about["group"]] = parser.add_argument_group(about["group"])
        kind, many = settings_file.field_type(name)
        shown = " ".join(map(str, default)) if many and default else default
        quiet = default is False or default in (None, (), {})
        text = (helps or {}).get(name, about["help"])
        options: dict[str, Any] = {"help": text + ("" if quiet else f" (default: {shown})")}
        if name == "options":
            options.update(action="extend", nargs="+", metavar="NAME=VALUE")
        elif kind is bool:
            options["action"] = argparse.BooleanOptionalAction
        else:
            metavar = {"path": "PATH", "latency": "SPEC"}.get(about["kind"], _METAVARS[kind])
            options.update(nargs="+" if many or name in several else None, metavar=metavar)
            if name in several:  # each repeat of a list is one more value to sweep
                options["action"] = "append" if many else LastCounts
        groups[about["group"]].add_argument(
            f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, **options
        )


def add_plugin(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plugin",
        action="append",
        default=[],
        metavar="FILE.py",
        help="run this file, or import this module, for its schemes, policies and tasks; may be repeated",
    )


def add_targets(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--targets",
        type=float,
        nargs="+",
        metavar="X",
        help="report the simulated time to each accuracy (default: 0.8 0.9), or loss if there are no labels",
    )


def given_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings on the command line, typed."""
    table = {name: value for name, value in vars(arguments).items() if name in FIELDS}
    return settings_file.convert_all(table, Path(), "flags")


def count(text: str) -> int:
    if not text.isdecimal() or not 1 <= float(text) <= 10_000:
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 to 10000, not {reprlib.repr(text)}")
    return int(text)


def tensorboard_command(folder: Path) -> str:
    """A command that works whether or not this Python's environment is activated."""
    beside = Path(sys.executable).with_name("tensorboard")
    on_path = str(beside.parent) in os.get_exec_path() or not beside.exists()
    return shlex.join(["tensorboard" if on_path else nearby(beside), "--logdir", nearby(folder)])


def nearby(path: Path) -> str:
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def split_commas(values: Sequence[str]) -> list[str]:
    """`a,b c` as three values."""
    return [part for value in values for part in value.split(",") if part]
