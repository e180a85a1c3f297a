"""The backends that read the replies off a plan's draws, and multiply in this process."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.checks import missing_device
from ..coding import chances
from ..coding.codec import Codec, simulated
from ..coding.plan import Outcome, Plan
from ..coding.scheme import Scheme
from ..coding.server import Server
from ..kernels.moving import move
from ..kernels.operands import STEP, Operands
from ..kernels.precision import full_precision, without_autocast
from .base import Backend


def simulate_outcome(
    server: Server, plan: Plan, *, timed: bool = True, replies: list[int] | None = None
) -> Outcome:
    """What the replies recover, and with `timed`, how long they take. By default they are the plan's."""
    work = server.work(plan.shape, plan.kind) if server.charge_work else None
    replies = server.replies(plan, work) if replies is None else replies
    unused: list[int] = []
    if (scheme := server.scheme)._skips_late_replies and (timed or not scheme._is_monotone):
        order = list(server.arrivals(plan, replies))
        if not scheme._is_monotone or server.enough(plan, replies):
            count = server.first_enough(plan, order)
            replies, unused = sorted(order[:count]), order[count:]
    parts, share = scheme._recovery(replies, plan)
    gains = chances.gains(server, work) if server.rescale and parts else None
    time, needed = server.wait(plan, work, replies, share) if timed else (None, None)
    return Outcome(plan, replies, parts, share, gains, time, needed, unused)


class Coded(Backend):
    """Encodes the tasks, multiplies those that arrive, and decodes, on `device` if one is given."""

    def __init__(self, device: torch.device | str | None = None) -> None:
        self.device = device

    def product(
        self, operands: Operands, server: Server, plan: Plan, *, timed: bool
    ) -> tuple[Tensor, Outcome]:
        outcome = simulate_outcome(
            server, plan, timed=timed or (self.decodes and server.scheme._skips_late_replies)
        )
        return self.multiply(operands, server.scheme, outcome), outcome

    def multiply(self, operands: Operands, scheme: Scheme, outcome: Outcome) -> Tensor:
        """The result of an outcome."""
        if self.device is not None and (problem := missing_device(self.device)):
            raise RuntimeError(problem)
        if not outcome.parts:
            return operands.multiply(())
        if self.device is not None:
            with without_autocast(there := operands.other.new_empty(0, device=self.device)):
                moved = operands.replace(move(operands.incoming.values, there), move(operands.other, there))
                return type(self)().multiply(moved, scheme, outcome).to(operands.other.device)
        if not self.decodes and "_terms" in scheme._shortcuts:
            return operands.multiply(scheme._terms(outcome, operands))
        (a, b), result = operands.matrices(), None
        if not self.decodes and "simulate" in scheme._shortcuts and outcome.plan.kind != STEP:
            result = simulated(a, b, scheme, outcome)
        if result is None:
            with full_precision():
                codec = Codec(a, b, scheme, outcome.plan)
                result = codec.decode(codec.multiply(outcome.replies), outcome)
        return operands.decoded(result, is_whole=outcome.share == 1)


class Simulated(Coded):
    """Multiplies only what decoding would recover, if the scheme knows how."""

    decodes = False


IN_PROCESS = {"simulated": Simulated, "coded": Coded}


def resolve(backend: str | Backend, device: torch.device | str | None, workers: int) -> Backend:
    """The object that a config's fields stand for. With no workers there is nothing to encode or to send."""
    if isinstance(backend, str):
        return (IN_PROCESS[backend] if workers else Simulated)(device)
    return backend if workers else Simulated()
