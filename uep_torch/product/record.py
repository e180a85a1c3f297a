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
from ..latency.rounds import current_step
from ..sampling import Sample


def shape_of(a: Tensor, b: Tensor, kind: str) -> Shape:
    (m, n), p = a.shape, b.shape[1]
    return (p, n, m) if kind == "weight_grad" else (m, n, p)


def described(
    server: Server, outcome: Outcome, sampled: float, *, in_detail: bool = False
) -> observing.Product:
    """What `observe` is told of a finished product. Who replied is worked out only if somebody wants it."""
    product = observing.Product(
        layer=None,
        kind=outcome.plan.kind,
        workers=server.scheme.workers,
        replies=len(outcome.replies) + len(outcome.unused),
        blocks=server.coder.recovered_blocks(outcome.parts),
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

    def __init__(self, kind: str, a: Tensor, b: Tensor) -> None:
        self._kind, self._writes = kind, (writes_to(a), writes_to(b))
        self._operands: Any = a, b
        self._sample: Any = None
        #: Gives the server, the outcome and the fraction that was sampled. It is None for empty operands.
        self._facts: Callable[[], tuple[Server, Outcome, float]] | None = None

    def note(self, sample: Sample, server: Server, outcome: Outcome) -> None:
        facts = server, outcome, sample.fraction
        self._sample, self._facts = sample, lambda: facts

    def defer(self, server: Server, seed: int) -> None:
        """For a product that was skipped, since it is zero."""
        a, b = self._operands
        drawn = seed, self._kind, shape_of(a, b, self._kind), a.dtype, current_step()
        self._sample, self._facts = (
            Sample(a, b),
            lambda: (server, simulate_outcome(server, server.plan(*drawn)), 1.0),
        )

    def forget_operands(self) -> None:
        self._operands = self._sample = None

    def product(self, layer: nn.Module | None) -> observing.Product:
        if self._facts is None:
            return dataclasses.replace(observing.without_workers(self._kind, 0, 1.0), layer=layer)
        server, outcome, sampled = self._facts()
        if outcome.time is None:
            outcome = simulate_outcome(server, outcome.plan, replies=outcome.counted)
        return dataclasses.replace(described(server, outcome, sampled, in_detail=True), layer=layer)

    def inner_weights(self) -> Tensor:
        (a, b), sample = self._operands, self._sample
        if self._writes != (writes_to(a), writes_to(b)):
            raise RuntimeError("an operand has changed in place since multiply; call inner_weights first")
        if self._facts is None:
            return b.new_ones(len(b))
        server, outcome, _ = self._facts()
        coder = server.coder
        if sample.of_examples or not coder.knows_weights(self._kind):
            raise RuntimeError(
                "inner_weights needs a product that is cut along its inner dimension, by a scheme whose "
                "decoding the library knows. Use partition='cxr', and for an input's gradient neither "
                "importance nor sample"
            )
        weights = coder.index_weights(sample.a, sample.b, outcome) if outcome.parts else None
        return sample.spread_weights(b.new_zeros(len(sample.b)) if weights is None else weights)
