"""Models of when workers reply, and the rule for when the server stops waiting."""

from .base import Latency
from .empirical import Empirical
from .exponential import Exponential
from .pareto import Pareto
from .rounds import at_step
from .shifted import ShiftedExponential
from .trace import Trace

__all__ = ["Empirical", "Exponential", "Latency", "Pareto", "ShiftedExponential", "Trace", "at_step"]
