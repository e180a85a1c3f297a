"""The names of the schemes."""

from __future__ import annotations

import inspect
import re

from .coding.scheme import Scheme
from .coding.schemes.ew import ExpandingWindows
from .coding.schemes.exact import Exact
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
}
BUILT_IN = tuple(SCHEMES)


def register_scheme(name: str, cls: type[Scheme]) -> None:
    """Let `UEPConfig(scheme=name)` use a subclass of `Scheme`.

    A name of your own may be registered again, as when a notebook's cell is run twice. Configs that were
    built before keep the class that they had.

    Args:
        name: Letters, digits, `-` and `_`. Case does not matter.
        cls: The class itself, and not an instance.
    """
    if not (isinstance(cls, type) and issubclass(cls, Scheme)):
        raise TypeError(f"register_scheme takes a subclass of uep_torch.Scheme, not {cls!r}")
    if inspect.isabstract(cls):
        raise TypeError(f"the scheme {cls.__name__} lacks {', '.join(sorted(cls.__abstractmethods__))}")
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]*", name, re.ASCII)):
        raise ValueError(f"a scheme's name must be letters, digits, '-' and '_', not {name!r}")
    if name.lower() in (*BUILT_IN, "same"):
        raise ValueError(f"the name {name!r} is built in; choose another")
    SCHEMES[name.lower()] = cls
