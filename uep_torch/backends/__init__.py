"""What executes a plan. A new backend is a file here and a line below."""

from ..registry import BACKENDS
from .base import Backend
from .coded import Coded
from .dask import DaskBackend
from .simulated import Simulated

BACKENDS["simulated"] = Simulated()
BACKENDS["coded"] = Coded()

__all__ = ["Backend", "DaskBackend"]
