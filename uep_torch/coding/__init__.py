"""How a product is cut into blocks, coded into tasks and decoded from replies."""

from . import partitions, schemes  # noqa: F401 - these register their names
from .plan import Plan, draw_plan
from .scheme import Scheme

__all__ = ["Plan", "Scheme", "draw_plan"]
