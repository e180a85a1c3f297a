"""Where tasks are multiplied: in this process, or on a Dask cluster."""

from .base import Backend
from .dask import DaskBackend
from .in_process import IN_PROCESS, resolve

__all__ = ["IN_PROCESS", "Backend", "DaskBackend", "resolve"]
