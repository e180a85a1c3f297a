"""Layers whose gradients are coded products."""

from .conv import UEPConv2d
from .conversion import convert
from .linear import UEPLinear

__all__ = ["UEPConv2d", "UEPLinear", "convert"]
