"""The part of a config that a scheme is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

MAX_WORKERS = 4096
#: The fields of `UEPConfig` that say how a product is cut and coded.
CODE_FIELDS = (
    "workers", "partition", "grid", "class_sizes", "window_probs", "class_shares", "norm", "encoding",
    "options",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class SchemeSettings:
    """The `CODE_FIELDS`, with the scheme's name, and with K, W and the partition as it has them."""

    name: str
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
    #: Whether a machine does several tasks, in the order of their numbers.
    has_queues: bool = False

    @property
    def is_tiled(self) -> bool:
        return self.partition == "rxc"

    @property
    def counted_by(self) -> str:
        """The field that gives K."""
        return "grid" if self.is_tiled else "class_sizes"
