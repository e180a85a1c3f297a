"""Training under stragglers, with unequal-error-protection (UEP) coded gradient products."""

from . import analysis
from .backends import DaskBackend
from .config import UEPConfig
from .latency import Empirical, Exponential, Pareto, ShiftedExponential
from .nn import UEPConv2d, UEPLinear, convert
from .observing import observe
from .product import matmul

__all__ = [
    "DaskBackend",
    "Empirical",
    "Exponential",
    "Pareto",
    "ShiftedExponential",
    "UEPConfig",
    "UEPConv2d",
    "UEPLinear",
    "analysis",
    "convert",
    "matmul",
    "observe",
]
