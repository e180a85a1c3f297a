"""What observers and policies are told of a finished product."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from .. import observing
from .._support.torch_internals import writes_to
from ..backends.in_process import simulate_outcome
from ..coding.plan import Outcome, Shape
from ..coding.server import Server
from ..kernels.matrices import Matrices
from ..kernels.operands import INPUT_GRAD, WEIGHT_GRAD, Operands
from ..kernels.terms import WHOLE
from ..latency.rounds import current_step
from ..sampling import Sample


def shape_of(operands: Operands) -> Shape:
    """As the scheme sees it. See `Plan.flipped`."""
    return operands.shape[::-1] if operands.kind == WEIGHT_GRAD else operands.shape


def described(
    server: Server, outcome: Outcome, sampled: float, *, in_detail: bool = False
) -> observing.Product:
    """What `observe` is told of a finished product. Who replied is worked out only if somebody wants it."""
    product = observing.Product(
        layer=None,
        kind=outcome.plan.kind,
        workers=server.scheme.workers,
        replies=len(outcome.replies) + len(outcome.unused),
        blocks=server.scheme._recovered_blocks(outcome.parts),
        recovered=outcome.share,
        time=outcome.time or 0.0,
        error=None,
        sampled=sampled,
        needed=len(outcome.replies) if outcome.needed is None else outcome.needed,
    )
    if product.replies and (in_detail or observing.wants_detail):
        arrivals = outcome.arrivals or server.arrivals(outcome.plan, outcome.counted)
        product.replied, product.reply_times = tuple(arrivals), tuple(arrivals.values())
    return product


class Record:
    """What a policy may ask about one product. The answers are worked out only if it asks."""

    def __init__(self, operands: Matrices) -> None:
        self._kind, self._writes = operands.kind, [*map(writes_to, operands.matrices())]
        self._operands: Any = operands
        self._sample: Any = None
        #: Gives the server, the outcome and the fraction that was sampled. It is None for empty operands.
        self._facts: Callable[[], tuple[Server, Outcome, float]] | None = None

    def note(self, sample: Sample, server: Server, outcome: Outcome) -> None:
        facts = server, outcome, sample.fraction
        self._sample, self._facts = sample, lambda: facts

    def defer(self, server: Server, seed: int) -> None:
        """For a product that was skipped, since it is zero."""
        drawn = seed, self._kind, shape_of(self._operands), self._operands.other.dtype, current_step()
        self._sample, self._facts = (
            Sample(self._operands),
            lambda: (server, simulate_outcome(server, server.plan(*drawn)), 1.0),
        )

    def forget_operands(self) -> None:
        self._operands = self._sample = None

    def product(self, layer: nn.Module | None) -> observing.Product:
        if self._facts is None:
            return observing.without_workers(layer, self._kind)
        server, outcome, sampled = self._facts()
        if outcome.time is None:
            outcome = simulate_outcome(server, outcome.plan, replies=outcome.counted)
        return dataclasses.replace(described(server, outcome, sampled, in_detail=True), layer=layer)

    def inner_weights(self) -> Tensor:
        operands, sample = self._operands, self._sample
        if self._writes != [*map(writes_to, operands.matrices())]:
            raise RuntimeError("an operand has changed in place since multiply; call inner_weights first")
        if self._facts is None:
            return operands.inner_weights(WHOLE)
        server, outcome, _ = self._facts()
        if (sample.draw and self._kind == INPUT_GRAD) or not server.scheme._picks_inner_indices(self._kind):
            raise RuntimeError(
                "inner_weights needs a product that is cut along its inner dimension, by a scheme whose "
                "decoding the library knows. Use partition='cxr', and for an input's gradient neither "
                "importance nor sample"
            )
        terms = server.scheme._terms(outcome, sample.operands) if outcome.parts else ()
        return sample.spread_weights(sample.operands.inner_weights(terms))
