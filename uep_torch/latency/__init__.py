"""Models of the time that a worker takes."""

from ..registry import LATENCIES
from .base import Latency
from .exponential import Exponential

LATENCIES["exponential"] = Exponential

__all__ = ["Exponential", "Latency"]
