"""Training under stragglers, with unequal-error-protection (UEP) coded gradient products."""

from . import startup  # noqa: F401

# isort: split
from . import analysis
from .backends import DaskBackend
from .board import log_to_tensorboard
from .coding.block_code import BlockCode
from .coding.plan import Plan
from .coding.scheme import Scheme
from .config import UEPConfig
from .latency import Empirical, Exponential, Latency, Pareto, ShiftedExponential
from .nn import Audit, AuditRow, UEPConv2d, UEPLinear, audit, convert, revert
from .observing import Product, observe
from .pacing import Pace, PaceReport, keep_pace
from .product import matmul
from .registry import register_scheme
from .stepping import steps

__version__ = "0.4.0"

__all__ = [
    "Audit",
    "AuditRow",
    "BlockCode",
    "DaskBackend",
    "Empirical",
    "Exponential",
    "Latency",
    "Pace",
    "PaceReport",
    "Pareto",
    "Plan",
    "Product",
    "Scheme",
    "ShiftedExponential",
    "UEPConfig",
    "UEPConv2d",
    "UEPLinear",
    "analysis",
    "audit",
    "convert",
    "keep_pace",
    "log_to_tensorboard",
    "matmul",
    "observe",
    "register_scheme",
    "revert",
    "steps",
]
