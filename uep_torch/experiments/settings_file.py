"""Settings from and to TOML, and the conversion of typed values that flags share."""

from __future__ import annotations

import dataclasses
import fractions
import re
import reprlib
import tomllib
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from .._support.checks import refuse, unknown
from .._support.declaring import GROUPS
from .._support.files import REPLACED, SAVE_AS_UTF8, read_text
from ..config import default_deadline
from ..latency.specs import anchor_latency
from . import scheme_options, stored
from .errors import UserError
from .settings import Settings
from .stored import FORMAT_VERSION
from .tasks import defaults_of

_IN_ORDER = sorted(dataclasses.fields(Settings), key=lambda field: GROUPS.index(field.metadata["group"]))
FIELDS = {field.name: field for field in _IN_ORDER}
#: The settings that may be unset.
OPTIONAL = {name for name, field in FIELDS.items() if field.default is None} - {"tmax"}
_HINTS = typing.get_type_hints(Settings)
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}
#: Matches a string, which is kept, or a no-break space outside one, as in text pasted from a web page.
_PASTED_SPACE = re.compile(r"""("(?:\\.|[^"\\\n])*"|'[^'\n]*')|\xa0""")
#: They say what to do with a folder, so a saved config that held them could not start a new run.
_UNSAVED = ("run_dir", "resume")


def field_type(name: str) -> tuple[type, bool]:
    """The type of a setting's values, and whether it holds a list of them."""
    hint = _HINTS[name]
    if isinstance(hint, types.UnionType):
        hint = typing.get_args(hint)[0]
    return (typing.get_args(hint)[0], True) if typing.get_origin(hint) is tuple else (hint, False)


def convert(name: str, value: Any, folder: Path) -> Any:
    """A setting's value, from what a user typed. A path is found from `folder`."""
    if name == "options":
        return scheme_options.one_of_each(value)
    kind, many = field_type(name)
    if not many:
        value = _scalar(name, kind, value)
    elif isinstance(value, list | tuple):
        return tuple(_scalar(name, kind, each) for each in value)
    else:
        raise ValueError(f"{name} must be a list in square brackets, not {reprlib.repr(value)}")
    match FIELDS[name].metadata["kind"]:
        case "name":
            return value.strip().lower()
        case "path":
            if not value.strip():
                raise ValueError(f"{name} is empty; give a path, or leave it out")
            return str((folder / Path(value).expanduser()).resolve())
        case "latency":
            return anchor_latency(value, folder.resolve())
    return value


def _scalar(name: str, kind: type, value: Any) -> Any:
    try:
        if type(value) is kind:
            return value
        if kind is float and isinstance(value, str) and "/" in value:
            return float(fractions.Fraction(value))
        if kind in (int, float) and (isinstance(value, str) or type(value) is int):
            return kind(value)
        if kind is int and isinstance(value, float) and value.is_integer():
            return int(value)
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(f"{name} must be {_WANTED[kind]}, not {reprlib.repr(value)}")


def read_table(path: Path, *, as_written: bool = False) -> dict[str, Any]:
    """A TOML file's keys and its `format_version`, with dashes and capitals as in flags allowed.

    Args:
        as_written: Leave the values of an earlier format as they are, for a reader that runs nothing.
    """
    try:
        text = read_text(path, most_megabytes=1)
        table = tomllib.loads(_PASTED_SPACE.sub(lambda found: found[1] or " ", text))
        for key in (key for key, value in table.items() if REPLACED in repr((key, value))):
            raise UserError(f"{path} has an unreadable character in {key}: {SAVE_AS_UTF8}")
    except tomllib.TOMLDecodeError as error:
        raise UserError(
            f"{path} is not valid TOML: {error}. Write one key = value on each line, with text in "
            "straight quotes (single ones around a path with backslashes)"
            + f". Also, {SAVE_AS_UTF8}"
            * (REPLACED in text)
        ) from None
    except RecursionError:
        raise UserError(f"{path} is nested too deeply; write one key = value on each line") from None
    except ValueError as error:
        too_long = "integer string conversion" in str(error)
        raise UserError(
            f"{path} holds a number too long to read; shorten it" if too_long else str(error)
        ) from None
    found = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(found) < len(table):
        raise UserError(f"{path} gives one setting twice, in two spellings; keep one")
    version = found.pop("format_version", FORMAT_VERSION)
    if reprlib.repr(version).strip("'") not in map(str, range(1, FORMAT_VERSION + 1)):
        raise UserError(f"{path} has the unknown format_version {reprlib.repr(version)}; upgrade uep-torch")
    try:
        return {
            **(found if as_written else stored.migrated(found, int(version))),
            "format_version": int(version),
        }
    except ValueError as error:
        raise UserError(f"cannot use {path}: {error}") from None


def convert_all(table: Mapping[str, Any], folder: Path, source: str) -> dict[str, Any]:
    """Typed settings from a table, or one error that names everything that is wrong with it."""
    values, problems = {}, []
    for key, value in table.items():
        try:
            if key == "format_version":
                values[key] = value
            elif key in FIELDS:
                values[key] = convert(key, value, folder)
            elif key in ("plugin", "plugins"):
                problems.append(f"a file never loads code; drop {key}, and pass --plugin FILE.py")
            elif isinstance(value, dict):
                problems.append(f"[{key}] is a section; put its keys at the top of the file")
            else:
                problems.append(
                    unknown("key", key, FIELDS, list_choices=False) + "; --help lists the settings"
                )
        except ValueError as error:
            problems.append(str(error))
    try:
        refuse(source, problems)
    except ValueError as error:
        raise UserError(str(error)) from None
    return values


def load(path: Path) -> dict[str, Any]:
    """The settings that a file gives."""
    return convert_all(read_table(path), path.parent, f"settings in {path}")


def overridden(values: Mapping[str, Any], by: Mapping[str, Any]) -> dict[str, Any]:
    """`values` with those of `by` in their place. Options are overridden one by one."""
    return {**values, **by, "options": {**values.get("options", {}), **by.get("options", {})}}


def build(values: Mapping[str, Any]) -> Settings:
    try:
        return stored.settings_of(**values)
    except ValueError as error:
        raise UserError(str(error)) from None


def defaults(task: str) -> dict[str, Any]:
    usual = {name: field.default for name, field in FIELDS.items()}
    return {**usual, "tmax": default_deadline(Settings.scheme, None), **defaults_of(task), "task": task}


def saved_values(settings: Settings) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in FIELDS if name not in _UNSAVED}


def options_by_column(settings: Settings) -> dict[str, Any]:
    """All the options of a run's scheme. One that has a setting's name gets a prefix."""
    options = settings.config().server.scheme.options.items()
    return {f"option_{name}" if name in FIELDS else name: value for name, value in options}


def dumps(settings: Settings, format_version: int = FORMAT_VERSION) -> str:
    values = {name: value for name, value in saved_values(settings).items() if value not in (None, {})}
    return tomli_w.dumps({"format_version": format_version, **values})
