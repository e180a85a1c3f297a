"""An entry of `--schemes` with settings of its own: `ew:tmax=1,label=Mine`, or a table in TOML."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..._support.checks import unknown
from ...coding.options import Options
from ...registry import SCHEMES
from .. import scheme_options, settings_file
from ..errors import UserError
from ..settings_file import FIELDS

#: These say what is trained on, and where, so they have one value.
NOT_SWEPT = ("task", "data_dir", "offline", "warm_start", "scheduler", "run_dir", "resume")
_TRUTH = {"true": True, "false": False}


class SchemeEntry(NamedTuple):
    """A scheme, with the settings and options that win over the command's.

    Attributes:
        origin: What the user typed. An entry that sweeps gives several of these.
    """

    scheme: str
    settings: Options = Options()
    options: Options = Options()
    label: str | None = None
    origin: str = ""


def as_entry(each: str | SchemeEntry) -> SchemeEntry:
    return SchemeEntry(each) if isinstance(each, str) else each


def values_in(name: str, value: Any) -> list[Any]:
    """A list is several values, unless the setting is a list itself."""
    several = isinstance(value, list) and name in FIELDS and name not in NOT_SWEPT
    if several and settings_file.field_type(name)[1]:
        several = bool(value) and all(isinstance(each, list) for each in value)
    return value if several else [value]


def has_settings(typed: Any) -> bool:
    return isinstance(typed, Mapping) or (isinstance(typed, str) and ":" in typed)


def parse(typed: str | Mapping[str, Any], folder: Path) -> list[SchemeEntry]:
    """Each combination of an entry as a user typed it. A path is found from `folder`."""
    try:
        values = _values(_pairs(typed) if isinstance(typed, str) else list(typed.items()))
        return [
            _entry(dict(zip(values, each, strict=True)), folder)._replace(origin=repr(typed))
            for each in itertools.product(*values.values())
        ]
    except ValueError as error:
        raise UserError(f"invalid contender {typed!r}: {error}") from None


def _pairs(text: str) -> list[tuple[str, Any]]:
    scheme, _, rest = text.partition(":")
    if "," in scheme:
        raise ValueError("its settings would be for one scheme only; put spaces between the schemes")
    pairs: list[tuple[str, Any]] = [("scheme", scheme)]
    for key, equals, value in (part.partition("=") for part in rest.split(",")):
        if not (key.strip() and equals and value.strip()):
            raise ValueError(
                "write SCHEME:KEY=VALUE,KEY=VALUE, as in ew:tmax=1,rescale=true. To sweep, repeat the key: "
                "ew:quorum=1,quorum=3. For a value with a comma, write the contender as a table in a "
                "--config file"
            )
        pairs.append((key, value.strip()))
    return pairs


def _values(pairs: list[tuple[str, Any]]) -> dict[str, list[Any]]:
    """Each key's values: those of a list, or of a key that is repeated. An option's key starts with a dot."""
    found: dict[str, list[Any]] = {}
    for key, value in pairs:
        if (name := str(key).strip().lower().replace("-", "_")) in (*FIELDS, "label") and name != "options":
            found.setdefault(name, []).extend(values_in(name, value))
            continue
        for option, values in scheme_options.values_by_name(
            value if name == "options" else {key: value}
        ).items():
            found.setdefault(f".{str(option).strip()}", []).extend(values)
    for name, values in found.items():
        if not values or (len(values) > 1 and name in ("scheme", "label")):
            raise ValueError(f"it gives {name} {len(values)} values; give one")
    return found


def _entry(values: dict[str, Any], folder: Path) -> SchemeEntry:
    settings = {name: value for name, value in values.items() if name[0] != "."}
    if "scheme" not in settings:
        raise ValueError('it names no scheme; add one, as in scheme = "ew"')
    if not isinstance(label := settings.pop("label", None), str | None) or label == "":
        raise ValueError("its label must be text")
    found = {name: _setting(name, value, folder) for name, value in settings.items()}
    scheme, options = (
        found.pop("scheme"),
        Options({name[1:]: each for name, each in values.items() if name[0] == "."}),
    )
    declared = SCHEMES[scheme].default_options if scheme in SCHEMES else options  # else the scheme is blamed
    for name in options.keys() - declared.keys():
        problem = unknown("key", name, [*FIELDS, "label", *declared], list_choices=False)
        raise ValueError(f"{problem}; a key is a setting, label, or an option of {scheme}")
    return SchemeEntry(scheme, Options(found), options, label)


def _setting(name: str, value: Any, folder: Path) -> Any:
    if name in ("seed", *NOT_SWEPT):
        raise ValueError(f"{name} must be the same for all contenders; give it as a flag")
    kind, many = settings_file.field_type(name)
    if many and not isinstance(value, list):
        raise ValueError(f"{name} is a list; write the contender as a table in a --config file")
    if value == "none" and name in settings_file.OPTIONAL:
        return None
    return settings_file.convert(
        name, _TRUTH.get(str(value).lower(), value) if kind is bool else value, folder
    )
