"""The names of the schemes."""

from __future__ import annotations

import inspect
import re

from .coding.scheme import Scheme
from .coding.schemes.ew import ExpandingWindows
from .coding.schemes.exact import Exact
from .coding.schemes.gradient_codes import Cyclic, Fractional
from .coding.schemes.importance import Importance
from .coding.schemes.matdot import MatDot
from .coding.schemes.mds import MDS
from .coding.schemes.now import NonOverlappingWindows
from .coding.schemes.repetition import Repetition, Uncoded
from .coding.schemes.weighted import Weighted

SCHEMES: dict[str, type[Scheme]] = {
    "exact": Exact,
    "uncoded": Uncoded,
    "repetition": Repetition,
    "mds": MDS,
    "now": NonOverlappingWindows,
    "ew": ExpandingWindows,
    "matdot": MatDot,
    "weighted": Weighted,
    "importance": Importance,
    "cyclic": Cyclic,
    "fractional": Fractional,
}
BUILT_IN = tuple(SCHEMES)
#: The names that were built in after users could take them, and the format of configs that first had each.
BUILT_IN_SINCE = {"cyclic": 4, "fractional": 5}


def is_built_in(name: str) -> bool:
    return name in BUILT_IN and SCHEMES[name].__module__.startswith("uep_torch.")


def mistaken_for_built_in(name: object, format_version: int) -> str | None:
    """Why a stored config cannot be used yet: it names a user's scheme whose name is now built in."""
    if isinstance(name, str) and format_version < BUILT_IN_SINCE.get(name, 0) and is_built_in(name):
        return (
            f"it was saved before {name!r} was built in, so it means a scheme of your own; register that "
            f"first (on the command line, --plugin FILE.py)"
        )
    return None


def register_scheme(name: str, cls: type[Scheme]) -> None:
    """Give a subclass of `Scheme` a name, so that `UEPConfig(scheme=name)` and the commands can use it.

    You may register a name of your own again, as happens when a notebook's cell is run twice. Configs that
    were built earlier keep the class that they had.

    Args:
        name: Letters, digits, `-` and `_`. Case does not matter.
        cls: The class itself, not an instance.

    Raises:
        TypeError: `cls` is not a subclass of `Scheme`, or lacks a required method.
        ValueError: `name` has other characters, or is the name of a built-in scheme. Only `cyclic` and
            `fractional` may be replaced.

    Examples:
        >>> import uep_torch as uep
        >>> class Everyone(uep.Scheme):
        ...     def encode(self, a, b, plan):
        ...         return [(a, b)] * self.workers, None
        ...
        ...     def enough(self, replied, plan):
        ...         return len(replied) > 0
        ...
        ...     def decode(self, replies, state):
        ...         return next(iter(replies.values()))
        >>> uep.register_scheme("everyone", Everyone)
        >>> uep.UEPConfig(scheme="everyone").scheme
        'everyone'
    """
    if not (isinstance(cls, type) and issubclass(cls, Scheme)):
        raise TypeError(f"register_scheme takes a subclass of uep_torch.Scheme, not {cls!r}")
    if inspect.isabstract(cls):
        raise TypeError(f"the scheme {cls.__name__} lacks {', '.join(sorted(cls.__abstractmethods__))}")
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]*", name, re.ASCII)):
        raise ValueError(f"a scheme's name must be letters, digits, '-' and '_', not {name!r}")
    if name.lower() in {*BUILT_IN, "same"} - BUILT_IN_SINCE.keys():
        raise ValueError(f"the name {name!r} is built in; choose another")
    SCHEMES[name.lower()] = cls
