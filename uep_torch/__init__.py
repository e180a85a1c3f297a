"""Training under stragglers, with unequal-error-protection (UEP) coded gradient products."""

from ._support import startup  # noqa: F401

# isort: split
import importlib
from typing import TYPE_CHECKING, Any

from . import analysis
from .backends import DaskBackend
from .board import log_to_tensorboard
from .coding.block_code import BlockCode
from .coding.gradient_code import GradientCode
from .coding.plan import Plan
from .coding.scheme import Scheme
from .config import UEPConfig
from .gradient_coding import coded_mean
from .latency import Empirical, Exponential, Latency, Pareto, ShiftedExponential, Trace, at_step
from .nn import Audit, AuditRow, Policy, UEPConv2d, UEPLinear, audit, convert, register_policy, revert
from .observing import Product, exact_gradients, observe
from .pacing import Pace, PaceReport, keep_pace
from .product import matmul
from .registry import register_scheme
from .stepping import steps
from .tasks import register_task

if TYPE_CHECKING:
    from .experiments.api import Comparison, Run, compare, load, train

__version__ = "0.6.0"

__all__ = [
    "Audit",
    "AuditRow",
    "BlockCode",
    "Comparison",
    "DaskBackend",
    "Empirical",
    "Exponential",
    "GradientCode",
    "Latency",
    "Pace",
    "PaceReport",
    "Pareto",
    "Plan",
    "Policy",
    "Product",
    "Run",
    "Scheme",
    "ShiftedExponential",
    "Trace",
    "UEPConfig",
    "UEPConv2d",
    "UEPLinear",
    "analysis",
    "at_step",
    "audit",
    "coded_mean",
    "compare",
    "convert",
    "exact_gradients",
    "keep_pace",
    "load",
    "log_to_tensorboard",
    "matmul",
    "observe",
    "register_policy",
    "register_scheme",
    "register_task",
    "revert",
    "steps",
    "train",
]


def __getattr__(name: str) -> Any:
    """The experiments are imported when they are first used, since they bring matplotlib and TensorBoard."""
    if name in ("Comparison", "Run", "compare", "load", "train"):
        return getattr(importlib.import_module(".experiments.api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
