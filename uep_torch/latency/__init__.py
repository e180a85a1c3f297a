"""When workers reply, and when the server stops waiting."""

from .base import Latency
from .empirical import Empirical
from .exponential import Exponential
from .pareto import Pareto
from .shifted import ShiftedExponential

__all__ = ["Empirical", "Exponential", "Latency", "Pareto", "ShiftedExponential"]
