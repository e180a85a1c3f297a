"""Layers whose gradients are coded products."""

from .auditing import Audit, AuditRow, audit
from .conv import UEPConv2d
from .conversion import convert, revert
from .linear import UEPLinear
from .policy import Policy, register_policy

__all__ = [
    "Audit",
    "AuditRow",
    "Policy",
    "UEPConv2d",
    "UEPLinear",
    "audit",
    "convert",
    "register_policy",
    "revert",
]
