"""Making a figure by its name."""

from __future__ import annotations

import importlib

from ..report import Record
from . import FIGURES, published_rule
from .base import FigureOptions


def make(name: str, options: FigureOptions) -> list[Record]:
    """Write a figure's files in `options.out`, and return its gaps to the paper."""
    module, function = FIGURES[name]
    options.out.mkdir(parents=True, exist_ok=True)
    with published_rule.registered():
        return getattr(importlib.import_module(f".{module}", __package__), function)(options)
