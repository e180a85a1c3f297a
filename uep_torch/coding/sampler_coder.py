"""The coder of the samplers. It computes their estimate as one product."""

from typing import Any

from torch import Tensor

from .. import kernels
from .coder import Coder
from .plan import Outcome, Plan, Shape


class SamplerCoder(Coder):
    scheme: Any
    is_unbiased = hides_rounding = True

    def surely_exact(self, received: int) -> bool:
        return self.scheme.exact_from_all and received == self.workers

    def work(self, shape: Shape | None, kind: str) -> tuple[float, ...]:
        if shape is None:
            return (1.0,) * self.workers
        length = self.scheme.sampled_length(shape, kind)
        return (self.scheme.slots(length) * self.blocks / length,) * self.workers

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> Any:
        return self.scheme.encode(a, b, plan)

    def simulate(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        if self.scheme.exact_from_all and outcome.gains is None and outcome.share == 1:
            return a.mm(b)
        return self.scheme.estimate(a, b, outcome)

    def knows_weights(self, kind: str) -> bool:
        return self.scheme.sampled_length((0, 1, 0), kind) == 1  # it samples the inner dimension

    def index_weights(self, a: Tensor, b: Tensor, outcome: Outcome) -> Tensor:
        index, scale = self.scheme.inner_weights(self.scheme.make_copies(a, b, outcome.plan), outcome)
        return b.new_zeros(len(b)).index_copy_(0, kernels.upload(index, b), kernels.upload(scale, b))
