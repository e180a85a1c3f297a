"""The ways to cut a product into blocks."""

from ...registry import PARTITIONS
from .base import Batch, Cut, Partition
from .slices import Slices
from .tiles import Tiles

PARTITIONS["rxc"] = Tiles
PARTITIONS["cxr"] = Slices

__all__ = ["Batch", "Cut", "Partition", "Slices", "Tiles"]
