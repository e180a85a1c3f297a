"""Datasets, held in memory as tensors."""

from __future__ import annotations

import functools
import importlib
from pathlib import Path

from ...tasks import OWN_TASKS
from ..errors import UserError
from . import own
from .base import Dataset, Images

__all__ = ["Dataset", "Images", "load"]


@functools.lru_cache(1)  # the runs of a comparison share one copy
def load(task: str, data_dir: str | None, offline: bool) -> Dataset:
    if task in OWN_TASKS:
        return own.load(task)
    folder = None if data_dir is None else Path(data_dir)
    if folder and folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file; give --data-dir the folder that holds the data")
    # Imported here because torchvision takes seconds to load, which would slow down --help.
    return importlib.import_module(f".{task}", __name__).load(folder, offline)
