"""A scheme's own parameters: how they are stored, and how they are checked against what it declares."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from .._support.checks import is_count, is_number, plain, unknown

_WANTED = {bool: "True or False", int: "a whole number", float: "a number", str: "text"}


class Options(dict[str, Any]):
    """A read-only dictionary, which can be hashed as the frozen config that holds it must be."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Options, (dict(self),)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("options are read-only; use dataclasses.replace(config, options={...})")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse


def option_type(default: Any) -> type | None:
    """The type of an option's values, which is that of its default. None means that any will do."""
    return next((kind for kind in _WANTED if isinstance(plain(default), kind)), None)


def option_problems(options: Mapping[str, Any], defaults: Mapping[str, Any], scheme: str) -> Iterator[str]:
    """What is wrong with the names and the types of these options."""
    for name, value in options.items():
        if not defaults:
            yield f"the scheme {scheme!r} has no options; drop {name!r}"
        elif name not in defaults:
            yield unknown(f"option of {scheme}", name, defaults)
        elif not _has_type(value, kind := option_type(defaults[name])):
            wanted = _WANTED[kind] if kind else "a number, text, True, False or None"
            yield f"the option {name} must be {wanted}, not {value!r}"


def _has_type(value: Any, kind: type | None) -> bool:
    if kind is None:
        return value is None or isinstance(value, bool | str) or is_number(value)
    if kind in (int, float):
        return is_number(value) and (kind is float or is_count(abs(value), 0))
    return isinstance(value, kind)
