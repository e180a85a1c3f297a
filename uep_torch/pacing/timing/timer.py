"""`Timer`: keeps a rank's finished steps, exchanges them with the other ranks, and tells any remedies."""

from __future__ import annotations

import collections
import warnings
import zlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from ..._support.parallel import waits_for_other_ranks
from ..._support.torch_internals import collectives_started
from .peers import STEPS_POSTED, Peers, Post
from .recorder import Recorder
from .summary import summarise
from .timeline import Accountant, Call, StepTimes, TimedStep, Timing

#: Finished steps that are summed up for the report, so that it sees a stall in one step of many.
STEPS_SUMMED = 48


class Remedy:
    """What a `Timer` tells something that acts on its measurements. By default nothing happens."""

    def forward_starts(self, call: Call, inputs: Any) -> None: ...

    def forward_ends(self) -> None: ...

    def backward_reaches(self, step: TimedStep, call: Call | None, *, first: bool) -> None:
        """`call` is None if the model was not called. `first` is false for further calls of the same pass."""

    def gradient_arrives(self, parameter: Tensor, grad: Tensor) -> Tensor | None:
        """Returns a tensor to replace the gradient."""
        return None

    def optimizer_stepped(self, optimizer: torch.optim.Optimizer) -> None: ...

    def step_ends(self, step: TimedStep) -> None: ...

    def step_timed(self, step: TimedStep, times: StepTimes | None, timings: list[Timing]) -> None:
        """The device has finished the step. `times` is None if it could not be timed."""

    def remove(self) -> None: ...


class Timer:
    """One for each paced model. The model's hooks keep it alive.

    Attributes:
        exact_backward: Gives the seconds that a backward pass would have taken with no sampling.
        post: What this rank tells the others next.
    """

    def __init__(self, model: nn.Module, wrapper: nn.Module | None) -> None:
        self.model, self.rank, self.removed = model, 0, False
        self.remedies: list[Remedy] = []
        self.accountant = Accountant()
        self.exact_backward: Callable[[Timing], float] = lambda timing: timing.backward
        self.finished = collections.deque[StepTimes](maxlen=STEPS_SUMMED)
        self.peers: Peers | None = None
        self.post = Post([])
        self._unfinished = collections.deque[TimedStep](maxlen=64)
        self._started, self._steps_timed = False, 0
        self._warned: set[str] = set()
        self.recorder = Recorder(model, wrapper, self)

    def remove(self) -> None:
        self.recorder.remove()
        for remedy in self.remedies:
            remedy.remove()
        if self.peers:
            self.peers.close()
        self.peers, self.removed = None, True

    def posts(self) -> dict[int, Post]:
        """The latest news of this rank and of those that it hears, by rank."""
        self._learn()
        group = self.recorder.group
        if self.peers:
            self.peers.exchange(self.post, wait=1.0)
        return {**(self.peers.heard if self.peers else {}), group.rank() if group else 0: self.post}

    def warn_once(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            warnings.warn(f"keep_pace: rank {self.rank} {problem}", stacklevel=2)

    # What the recorder tells.

    def forward_starts(self, call: Call, inputs: Any) -> None:
        if not self._started:  # not sooner, since a framework may join the group after `keep_pace`
            require_suitable(self.model)
            self._started, self.rank = True, distributed.get_rank() if self.recorder.group else 0
        self._learn()
        for remedy in self.remedies:
            remedy.forward_starts(call, inputs)

    def forward_ends(self) -> None:
        for remedy in self.remedies:
            remedy.forward_ends()

    def backward_reaches(self, step: TimedStep, call: Call | None, *, first: bool) -> None:
        for remedy in self.remedies:
            remedy.backward_reaches(step, call, first=first)

    def gradient_arrives(self, parameter: Tensor, grad: Tensor) -> Tensor:
        for remedy in self.remedies:
            if (replaced := remedy.gradient_arrives(parameter, grad)) is not None:
                grad = replaced
        return grad

    def optimizer_stepped(self, optimizer: torch.optim.Optimizer) -> None:
        for remedy in self.remedies:
            remedy.optimizer_stepped(optimizer)

    def step_ends(self, step: TimedStep) -> None:
        for remedy in self.remedies:
            remedy.step_ends(step)
        self._unfinished.append(step)
        if self.peers is None and (group := self.recorder.group) and group.size() > 1:
            shapes = repr([tuple(each.shape) for each in self.model.parameters()])
            self.peers = Peers(group, f"{zlib.crc32(shapes.encode()):08x}", collectives_started(group))
        self._learn()

    def _learn(self) -> None:
        """Take in the steps that the device has finished, and tell the other ranks."""
        news = False
        while self._unfinished and self._unfinished[0].is_finished:
            step, times, news = self._unfinished.popleft(), None, True
            timings = self.accountant.timings(step) if step.timed else []
            if step.timed:
                times = self.accountant.times(step, sum(map(self.exact_backward, timings)))
                self.finished.append(times)
                self._steps_timed += 1
            for remedy in self.remedies:
                remedy.step_timed(step, times, timings)
        if news and self.finished:
            steps = list(self.finished)
            holds_first = (
                1 < self._steps_timed == len(steps)
            )  # that one warms up, and would look like a stall
            self.post = self.post._replace(
                steps=steps[-STEPS_POSTED:], summary=summarise(steps[holds_first:])
            )
        if news and self.peers:
            self.peers.exchange(self.post)
            if self.peers.error:
                self.warn_once("lost its connection to the store, so it stays exact from now on")


def require_suitable(model: nn.Module) -> None:
    """Refuse a forward pass that waits for other ranks: its time is then the same on all."""
    if found := waits_for_other_ranks(model):
        raise ValueError(
            f"keep_pace cannot tell a slow rank when the forward pass waits for the others, and {found}, "
            "or leave keep_pace out"
        )
