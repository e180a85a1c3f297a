"""The paper's figures, each drawn beside the paper's own points."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..report import Record
    from .base import Options

#: Each figure's module and function. They are imported on use, so that --help stays quick.
FIGURES = {
    "decoding": ("theory", "decoding"),
    "loss-time": ("theory", "loss_against_time"),
    "loss-replies": ("theory", "loss_against_replies"),
    "bound": ("theory", "bound"),
    "sparsity": ("sparsity", "table"),
    "mnist": ("mnist", "curves"),
    "deadline": ("mnist", "against_deadline"),
    "cifar10": ("cifar10", "curves"),
}


def make(name: str, options: Options) -> list[Record]:
    """Write a figure's files in `options.out`, and return its gaps to the paper."""
    from .published_rule import registered

    module, function = FIGURES[name]
    options.out.mkdir(parents=True, exist_ok=True)
    with registered():
        return getattr(importlib.import_module(f".{module}", __name__), function)(options)
