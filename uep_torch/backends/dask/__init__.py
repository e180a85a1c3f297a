"""Real workers, through `dask.distributed`. Nothing here imports Dask until a backend is built."""

from .backend import DaskBackend

__all__ = ["DaskBackend"]
