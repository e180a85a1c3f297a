"""`steps`: gradient accumulation in which quick ranks take over micro-batches from slow ones."""

from .loop import steps

__all__ = ["steps"]
