"""Layers whose gradients are coded products."""

from .conversion import convert
from .linear import UEPLinear

__all__ = ["UEPLinear", "convert"]
