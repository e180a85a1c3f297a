"""The backends that read the replies off a plan's draws, and multiply in this process."""

from __future__ import annotations

import torch
from torch import Tensor

from .._support.checks import missing_device
from ..coding import chances
from ..coding.coder import Coder
from ..coding.plan import Outcome, Plan
from ..coding.server import Server
from ..kernels import full_precision, move, without_autocast
from .base import Backend
from .codec import Codec


def simulate_outcome(
    server: Server, plan: Plan, *, timed: bool = True, replies: list[int] | None = None
) -> Outcome:
    """What the replies recover, and with `timed`, how long they take. By default they are the plan's."""
    work = server.work(plan.shape, plan.kind) if server.charge_work else None
    replies = server.replies(plan, work) if replies is None else replies
    unused: list[int] = []
    if (coder := server.coder).skips_late_replies and (timed or not coder.is_monotone):
        order = list(server.arrivals(plan, replies))
        if not coder.is_monotone or server.enough(plan, replies):
            count = server.first_enough(plan, order)
            replies, unused = sorted(order[:count]), order[count:]
    parts, share = coder.recover(replies, plan)
    gains = chances.gains(server, work) if server.rescale and parts else None
    time, needed = server.wait(plan, work, replies, share) if timed else (None, None)
    return Outcome(plan, replies, parts, share, gains, time, needed, unused)


class Coded(Backend):
    """Encodes the tasks, multiplies those that arrive, and decodes, on `device` if one is given."""

    has_real_workers = False

    def __init__(self, device: torch.device | str | None = None) -> None:
        self.device = device

    def product(
        self, a: Tensor, b: Tensor, server: Server, plan: Plan, *, timed: bool
    ) -> tuple[Tensor, Outcome]:
        outcome = simulate_outcome(
            server, plan, timed=timed or (self.decodes and server.coder.skips_late_replies)
        )
        return self.multiply(a, b, server.coder, outcome), outcome

    def multiply(self, a: Tensor, b: Tensor, coder: Coder, outcome: Outcome) -> Tensor:
        """The (m, p) result of an outcome."""
        if self.device is not None and (problem := missing_device(self.device)):
            raise RuntimeError(problem)
        if not outcome.parts:
            return a.new_zeros(a.shape[0], b.shape[1])
        if self.device is None:
            return self._recovered(a, b, coder, outcome)
        there = a.new_empty(0, device=self.device)
        with without_autocast(there):
            return self._recovered(move(a, there), move(b, there), coder, outcome).to(a.device)

    def _recovered(self, a: Tensor, b: Tensor, coder: Coder, outcome: Outcome) -> Tensor:
        with full_precision():
            codec, replies = Codec(a, b, coder, outcome.plan), dict[int, Tensor]()
            for batch in codec.tasks.batches(outcome.replies):
                replies.update(zip(batch.workers, torch.bmm(batch.left, batch.right).unbind(), strict=True))
            return codec.decode(replies, outcome)


class Simulated(Coded):
    """Multiplies only what decoding would recover, if the scheme knows how."""

    decodes = False

    def _recovered(self, a: Tensor, b: Tensor, coder: Coder, outcome: Outcome) -> Tensor:
        result = coder.simulate(a, b, outcome)
        return super()._recovered(a, b, coder, outcome) if result is None else result


IN_PROCESS = {"simulated": Simulated, "coded": Coded}


def resolve(backend: str | Backend, device: torch.device | str | None, workers: int) -> Backend:
    """The object that a config's fields stand for. With no workers there is nothing to encode or to send."""
    if isinstance(backend, str):
        return (IN_PROCESS[backend] if workers else Simulated)(device)
    return backend if workers else Simulated()


def in_this_process(backend: Backend) -> Coded:
    """The backend itself, or a simulation in place of real workers."""
    return backend if isinstance(backend, Coded) else Simulated()
