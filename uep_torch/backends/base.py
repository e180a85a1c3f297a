"""What every backend provides."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor

from ..checks import missing_device
from ..coding import Plan


class ClusterError(RuntimeError):
    """Real workers cannot be used, for a reason other than straggling."""


class Backend(ABC):
    """Turns two operands and a plan into an approximate product."""

    #: Whether work whose outcome is already known may be skipped.
    simulates = False

    @abstractmethod
    def product(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        """A new (m, p) tensor, in the dtype and on the device of the (m, n) and (n, p) operands.

        A backend with real workers overwrites the plan's replies and gains, and sets `waited`.
        """


class InProcess(Backend):
    """A backend that takes the plan's replies as given, and multiplies in this process."""

    def product(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        device = plan.scheme.config.device
        if device is not None and (problem := missing_device(device)):
            raise RuntimeError(problem)
        if not plan.blocks:
            return a.new_zeros(a.shape[0], b.shape[1])
        if device is None:
            return self.multiply(a, b, plan)
        return self.multiply(a.to(device), b.to(device), plan).to(a.device)

    @abstractmethod
    def multiply(self, a: Tensor, b: Tensor, plan: Plan) -> Tensor:
        """The product, for a plan that recovers something, on the operands' device; it never waits."""
