"""Training under stragglers, with unequal-error-protection (UEP) coded gradient products."""

from .config import UEPConfig
from .latency import Exponential
from .nn import UEPLinear, convert
from .observing import observe
from .product import matmul

__all__ = ["Exponential", "UEPConfig", "UEPLinear", "convert", "matmul", "observe"]
