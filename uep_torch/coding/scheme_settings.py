"""The part of a config that a scheme is given."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._support.checks import is_count, is_non_negative, is_positive
from .._support.declaring import CODE, Rule, setting, tuple_of
from .options import Options

MAX_WORKERS = 4096
WORKER_COUNT: Rule = (
    f"a whole number from 1 to the limit of {MAX_WORKERS}",
    lambda count: is_count(count) and count <= MAX_WORKERS,
)


def _sum_to_one(words: str, test: Any) -> Rule:
    return (
        f"{words} that sum to 1",
        lambda each: tuple_of(test, each) and math.isclose(sum(each), 1, abs_tol=1e-6),
    )


_OPTIONS: Rule = "a dictionary, such as {'delta': 0.1}", lambda value: isinstance(value, Options)
_GRID: Rule = "two positive whole numbers", lambda sizes: tuple_of(is_count, sizes) and len(sizes) == 2
_SIZES: Rule = "positive whole numbers", lambda sizes: tuple_of(is_count, sizes) and sizes != ()
_CHANCES, _SHARES = (
    _sum_to_one("probabilities", is_non_negative),
    _sum_to_one("positive fractions", is_positive),
)


@dataclass(frozen=True, kw_only=True)
class CodeFields:
    """The fields of `UEPConfig` that say how a product is cut and coded."""

    scheme: str = setting("ew", CODE, "one of the schemes above, or a plugin's", kind="name")
    options: Mapping[str, Any] = setting(
        Options(), CODE, "the scheme's own parameters", _OPTIONS, kind="options"
    )
    partition: str = setting("rxc", CODE, "rxc or cxr", kind="name")
    workers: int | None = setting(
        None, CODE, "tasks in a product (default: the scheme's own number)", WORKER_COUNT
    )
    grid: tuple[int, int] = setting((3, 3), CODE, "tile rows and tile columns, for rxc", _GRID)
    class_sizes: tuple[int, ...] = setting((1, 2, 6), CODE, "blocks in each class", _SIZES)
    window_probs: tuple[float, ...] = setting(
        (0.45, 0.35, 0.20), CODE, "chance of drawing each class", _CHANCES
    )
    class_shares: tuple[float, ...] | None = setting(
        None, CODE, "the fraction of the inner dimension in each class, for cxr (default: equal)", _SHARES
    )
    norm: str = setting(
        "l1", CODE, "the norm by which now and ew rank rows and columns: l1, l2 or none", kind="name"
    )
    encoding: str = setting("stacked", CODE, "stacked, or factored (rxc only)", kind="name")


CODE_FIELDS = tuple(field.name for field in dataclasses.fields(CodeFields))


def code_of(settings: CodeFields) -> dict[str, Any]:
    return {name: getattr(settings, name) for name in CODE_FIELDS}


@dataclass(frozen=True, kw_only=True)
class SchemeSettings(CodeFields):
    """With K, W and the partition as the scheme has them."""

    blocks: int
    workers: int
    reply_chances: tuple[float, ...] | None = None
    #: Whether a machine does several tasks, in the order of their numbers.
    has_queues: bool = False

    @property
    def is_tiled(self) -> bool:
        return self.partition == "rxc"

    @property
    def counted_by(self) -> str:
        """The field that gives K."""
        return "grid" if self.is_tiled else "class_sizes"
