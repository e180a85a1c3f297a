"""What every backend provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ..coding.plan import Outcome, Plan
from ..coding.server import Server
from ..kernels.operands import Operands


class ClusterError(RuntimeError):
    """Real workers cannot be used, for a reason other than straggling."""


class Backend(ABC):
    """Decides who replies to a plan's tasks, and turns the replies into the result."""

    #: Whether it builds tasks and decodes replies, where a scheme also knows a quicker way to the result.
    decodes: ClassVar[bool] = True

    @abstractmethod
    def product(
        self, operands: Operands, server: Server, plan: Plan, *, timed: bool
    ) -> tuple[Tensor, Outcome]:
        """The result, in the dtype and on the device of the operands, and how it came about.

        Args:
            timed: Whether the outcome has to say how long the server waited.
        """
