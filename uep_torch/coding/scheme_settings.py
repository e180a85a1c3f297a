"""The part of a config that a scheme is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class SchemeSettings:
    """K and W, and the fields of `UEPConfig` that say how a product is cut and coded."""

    blocks: int
    workers: int
    partition: str
    grid: tuple[int, int]
    class_sizes: tuple[int, ...]
    window_probs: tuple[float, ...]
    class_shares: tuple[float, ...] | None
    norm: str
    encoding: str
    options: Mapping[str, Any]
    reply_chances: tuple[float, ...] | None = None
