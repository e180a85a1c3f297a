"""The ways to cut a product into blocks."""

from .base import Partition
from .slices import Slices
from .tiles import Tiles

PARTITIONS: dict[str, type[Partition]] = {"rxc": Tiles, "cxr": Slices}

__all__ = ["PARTITIONS", "Partition", "Slices", "Tiles"]
