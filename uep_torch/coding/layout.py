"""What a scheme is told of a config."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Layout:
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
