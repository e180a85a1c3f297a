"""`CatchUp`: compares this rank with the others as a backward pass starts, and sets its share."""

from __future__ import annotations

import collections
import random
import statistics
from typing import Any

import torch

from ...nn.survey import Filter
from ..timing.timeline import Arrival, Call, Standing, StepTimes, TimedStep, Timing
from ..timing.timer import Remedy, Timer
from .controller import Controller, Decision
from .selection import Selection

#: Steps in a row that a rank is late beyond help, or hears no other, after which the user is told.
PATIENCE = 20
#: A micro-batch of this many seconds hides a wait for its forward pass's event, and a visit to the store.
LONG_STEP = 0.05
#: The longest that a backward pass waits for the store: this fraction of a micro-batch, and these seconds.
_STORE_WAIT, _MOST_STORE_WAIT = 0.1, 0.05
#: Finished steps that may be compared with the others'. An exited rank is ignored after this many.
STEPS_KEPT = 24


class CatchUp(Remedy):
    """With a `least_share` of 1 it replaces no layer, and only works out the rank's slowness."""

    def __init__(
        self,
        timer: Timer,
        *,
        deadline: float | None,
        least_share: float,
        filter: Filter | None,
        convolutions: bool,
    ) -> None:
        self.decision, self._timer = Decision(), timer
        self._controller = Controller(least_share, deadline)
        self._random: random.Random | None = None
        #: The seconds of recent micro-batches with their waiting, and their forward passes alone.
        self._lengths, self._forwards = collections.deque[float](maxlen=5), collections.deque[float](maxlen=5)
        self._previous_step, self._calls_expected = "", 1
        self._late_steps = self._unheard_steps = 0
        self._selection = Selection(
            timer.model, self, filter, convolutions=convolutions, sampling=least_share < 1
        )
        timer.exact_backward = self._controller.exact_backward

    def remove(self) -> None:
        self._selection.remove()
        self.decision = Decision()

    # What a layer asks.

    @property
    def rank(self) -> int:
        return self._timer.rank

    def share_for_layer(self) -> float:
        self._timer.recorder.enter_backward()
        return self.decision.share

    def draw_seed(self) -> int:
        assert self._random
        return self._random.getrandbits(62)

    # What the timer tells.

    def forward_starts(self, call: Call, inputs: Any) -> None:
        if self._random is None:  # the first step, before which a framework may have moved the model
            self._random = random.Random(f"{torch.initial_seed()} {self.rank}")
            self._selection.choose()
            self._selection.watch_for_last_layer()
            if not (self._timer.recorder.group or self._controller.deadline):
                self._timer.warn_once(
                    "has no process group, so it cannot compare its pace; start with torchrun"
                )
        if self._selection.watch.due:
            self._selection.watch.check()
            self._timer.recorder.parameters_changed = True

    def forward_ends(self) -> None:
        self._selection.stop_watching()

    def backward_reaches(self, step: TimedStep, call: Call | None, *, first: bool) -> None:
        latest = step.micro_batches[-1]
        if call not in latest.calls:
            return
        used = [each for each in latest.calls if each.used]
        # Which other forward passes will get a backward pass is not known yet, so go by the last step.
        others = [each for each in reversed(latest.calls) if not each.used]
        if len(used) == 1 or len(used) > self._calls_expected:
            self._decide(step, used + others[: max(0, self._calls_expected - len(used))])
            latest.share = self.decision.share

    def step_ends(self, step: TimedStep) -> None:
        self._calls_expected = max(1, sum(call.used for call in step.micro_batches[-1].calls))

    def step_timed(self, step: TimedStep, times: StepTimes | None, timings: list[Timing]) -> None:
        timer, peers = self._timer, self._timer.peers
        if times:
            self._lengths.append((times.own + times.waiting) / len(timings))
        for timing in timings:
            self._controller.learn(timing)
            self._forwards.append(timing.forward)
        timer.post = timer.post._replace(pause=self._controller.pause)
        if peers and not peers.error:
            self._unheard_steps = 0 if peers.heard or self._controller.deadline else self._unheard_steps + 1
            if self._unheard_steps >= PATIENCE and sum(each.own for each in timer.finished) > 1:
                timer.warn_once("hears no other rank; call keep_pace on every rank")

    def _decide(self, step: TimedStep, counted: list[Call]) -> None:
        timer, peers = self._timer, self._timer.peers
        for post in peers.heard.values() if peers else ():
            self._controller.join_pause(*post.pause)
        if step.timed and timer.model.training:  # in eval mode the layers are exact
            now = self._compare_now(step, counted)
            if self._controller.deadline:
                recent = [Standing(Arrival(seconds, seconds)) for seconds in self._forwards]
            else:
                recent = peers.compare_finished(list(timer.finished)[-STEPS_KEPT:]) if peers else []
            behind = any(each.share < 1 for each in step.micro_batches[:-1])
            self.decision = self._controller.decide(now, recent, behind=behind)
        else:
            self.decision = Decision()
        self._late_steps = self._late_steps + 1 if self.decision.beyond_help else 0
        if self._late_steps == PATIENCE:
            timer.warn_once(
                "is still late, step after step; print(pace.report()) says why, and what would help"
            )

    def _compare_now(self, step: TimedStep, counted: list[Call]) -> Standing | None:
        """This very step beside the deadline or the other ranks, if that can be had at no real cost."""
        timer, length = self._timer, statistics.median(self._lengths or [0.0])
        worth_a_wait = length >= LONG_STEP and bool(self._selection.layers) and self._controller.may_sample
        if worth_a_wait:
            step.intervals[-1].end.synchronize()
        if self._controller.deadline:
            return Standing(timer.accountant.arrival(step, counted)) if step.is_finished else None
        if not (timer.peers and worth_a_wait):
            timer.post = timer.post._replace(current="", arrivals=())
            return None
        if step.name != timer.post.current:
            self._previous_step = timer.post.current or "none"
            timer.post = timer.post._replace(current=step.name, arrivals=())
        earlier = timer.post.arrivals[: len(step.micro_batches) - 1]
        arrivals = [*earlier, timer.accountant.arrival(step, counted)]
        timer.post = timer.post._replace(arrivals=arrivals, calls=len(counted))
        heard = timer.peers.exchange(timer.post, wait=min(_STORE_WAIT * length, _MOST_STORE_WAIT))
        return timer.peers.compare_now(timer.post, self._previous_step) if heard else None
