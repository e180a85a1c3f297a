"""Who multiplies."""

from .base import Backend
from .dask import DaskBackend
from .in_process import IN_PROCESS

__all__ = ["IN_PROCESS", "Backend", "DaskBackend"]
