"""`keep_pace`: a rank that runs late does less of its gradient products, and hands DDP an unbiased one."""

from .pace import Pace, keep_pace

__all__ = ["Pace", "keep_pace"]
