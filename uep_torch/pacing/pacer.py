"""`Pacer`: puts a rank's recorder, controller and peers together. `Pace` is its public face."""

from __future__ import annotations

import collections
import random
import statistics
import sys
import warnings
import weakref
import zlib

import torch
from torch import Tensor, distributed, nn

from ..nn.survey import Filter
from ..torch_internals import collectives_started
from .controller import Arrival, Comparison, Controller, Decision
from .matching import Matcher
from .peers import STEPS_POSTED, Peers, Post
from .recorder import Recorder
from .report import PaceReport, make_report
from .selection import Selection
from .timeline import Accountant, Call, Step, StepTimes
from .weighting import Weighter

#: Steps in a row that a rank is late beyond help, or hears no other, after which the user is told.
PATIENCE = 20
#: A micro-batch of this many seconds hides a wait for its forward pass's event, and a visit to the store.
LONG_STEP = 0.05
#: The longest that a backward pass waits for the store: this fraction of a micro-batch, and these seconds.
_STORE_WAIT, _MOST_STORE_WAIT = 0.1, 0.05
#: Finished steps that may be compared with the others'. An exited rank is ignored after this many.
STEPS_KEPT = 24


class Pacer:
    def __init__(
        self,
        model: nn.Module,
        wrapper: nn.Module | None,
        *,
        deadline: float | None,
        least_share: float,
        filter: Filter | None,
        convolutions: bool,
    ) -> None:
        self.rank, self.decision, self.removed = 0, Decision(), False
        self.model, self.matcher = model, Matcher(self.warn_once)
        self._controller, self._accountant = Controller(least_share, deadline), Accountant()
        self._weighter = Weighter()
        self._peers: Peers | None = None
        self._random: random.Random | None = None
        self._unfinished = collections.deque[Step](maxlen=64)
        self._finished = collections.deque[StepTimes](maxlen=STEPS_KEPT)
        #: The seconds of recent micro-batches with their waiting, and their forward passes alone.
        self._lengths, self._forwards = collections.deque[float](maxlen=5), collections.deque[float](maxlen=5)
        self._post, self._previous_step = Post([]), ""
        self._weight, self._calls_expected, self._had_backward = 1.0, 1, True
        self._late_steps = self._unheard_steps = 0
        self._parameters_changed, self._balanced = True, False
        self._warned: set[str] = set()
        self._checked_optimizers = weakref.WeakSet[torch.optim.Optimizer]()
        self.selection = Selection(model, self, filter, convolutions=convolutions, sampling=least_share < 1)
        self.recorder = Recorder(model, wrapper, self)

    def remove(self) -> None:
        self.recorder.remove()
        self.selection.remove()
        self._weighter.remove()
        if self._peers:
            self._peers.close()
        self._peers, self.decision, self.removed = None, Decision(), True

    def report(self) -> PaceReport:
        self._learn()
        group = self.recorder.group
        own = {group.rank() if group else 0: list(self._finished)[-STEPS_POSTED:]}
        if not self._peers:
            return make_report(own, 1)
        self._peers.exchange(self._post, wait=1.0)
        heard = {rank: post.steps for rank, post in self._peers.heard.items()}
        return make_report({**heard, **own}, group.size() if group else 1, balanced=self._balanced)

    def warn_once(self, problem: str) -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            warnings.warn(f"keep_pace: rank {self.rank} {problem}", stacklevel=2)

    # What a layer asks.

    def share_for_layer(self) -> float:
        self.recorder.enter_backward()
        return self.decision.share

    def draw_seed(self) -> int:
        assert self._random
        return self._random.getrandbits(62)

    # What the recorder tells.

    def forward_starts(self, inputs: list[Tensor]) -> Call:
        if self._random is None:
            self._start()
        if self.selection.watch.due:
            self.selection.watch.check()
            self._parameters_changed = True
        self._learn()
        batch = self.matcher.match(inputs, after_backward=self._had_backward)
        self._balanced = batch is not None
        call = Call(next((each.size(0) for each in inputs if each.dim()), 0), batch)
        self._had_backward, self._weight = False, call.weight
        return call

    def forward_ends(self) -> None:
        self.selection.stop_watching()
        if self._parameters_changed:  # not sooner, since a lazy layer makes its parameters as it first runs
            self.recorder.hook_parameters()
            self._parameters_changed = False

    def backward_reaches(self, step: Step, call: Call) -> None:
        latest, self._had_backward = step.micro_batches[-1], True
        self._weight = call.weight
        used = [each for each in latest.calls if each.used]
        if latest.backward_passes == 1 and len({each.weight for each in used}) > 1:
            self.warn_once(
                "ran one backward pass for several batches of different sizes, so its gradient is weighted "
                "wrongly; call backward() after each batch, under no_sync() to accumulate"
            )
        # Which other forward passes will get a backward pass is not known yet, so go by the last step.
        others = [each for each in reversed(latest.calls) if not each.used]
        counted = used + others[: max(0, self._calls_expected - len(used))]
        if len(used) == 1 or len(used) > self._calls_expected:
            self._decide(step, counted)
            latest.share = self.decision.share

    def gradient_arrives(self, parameter: Tensor, grad: Tensor) -> Tensor | None:
        return self._weighter.weighted(parameter, grad, self._weight, under_ddp=self.recorder.under_ddp)

    def optimizer_stepped(self, optimizer: torch.optim.Optimizer) -> None:
        if self._weight == 1 or optimizer in self._checked_optimizers:
            return
        self._checked_optimizers.add(optimizer)
        trained = (
            each for group in optimizer.param_groups for each in group["params"] if each.grad is not None
        )
        if not all(map(self.recorder.covers, trained)):
            self.warn_once(
                "trains parameters outside the model that keep_pace was given, and balance does not weight "
                "their gradients by the batch sizes; pace one module that holds all that is trained"
            )

    def step_ends(self, step: Step) -> None:
        self._calls_expected = max(1, sum(call.used for call in step.micro_batches[-1].calls))
        for call in step.used_calls if step.all_reduced else ():
            if call.batch:
                call.batch.epoch.trained = True
        self.matcher.step_ended()
        self._unfinished.append(step)
        if self._peers is None and (group := self.recorder.group) and group.size() > 1:
            shapes = repr([tuple(each.shape) for each in self.model.parameters()])
            self._peers = Peers(group, f"{zlib.crc32(shapes.encode()):08x}", collectives_started(group))
        self._learn()

    # The rest is private.

    def _start(self) -> None:
        """At the first step, since a framework may move the model and join the group after our call."""
        require_suitable(self.model)
        self.rank = distributed.get_rank() if self.recorder.group else 0
        self._random = random.Random(f"{torch.initial_seed()} {self.rank}")
        self.selection.choose()
        self.selection.watch_for_last_layer()
        if not (self.recorder.group or self._controller.deadline):
            self.warn_once("has no process group, so it stays exact; start with torchrun, or give a deadline")

    def _learn(self) -> None:
        """Take in the steps that the device has finished, and tell the other ranks."""
        news = False
        while self._unfinished and self._unfinished[0].is_finished:
            step = self._unfinished.popleft()
            times = self._learn_from(step) if step.timed else None
            batches = list(dict.fromkeys(call.batch for call in step.used_calls if call.batch))
            for batch in batches if step.all_reduced else ():
                batch.learn(times if batch is batches[-1] else None, len(batches))
            news = True
        if news and (peers := self._peers):
            self._post = self._post._replace(
                steps=list(self._finished)[-STEPS_POSTED:], pause=self._controller.pause
            )
            peers.exchange(self._post)
            for post in peers.heard.values():
                self._controller.join_pause(*post.pause)
            self._unheard_steps = 0 if peers.heard or self._controller.deadline else self._unheard_steps + 1
            if peers.error:
                self.warn_once("lost the process group's store, so it stays exact from now on")
            elif self._unheard_steps >= PATIENCE and sum(each.own for each in self._finished) > 1:
                self.warn_once("hears no other rank, so it stays exact; call keep_pace on every rank")

    def _learn_from(self, step: Step) -> StepTimes:
        timings = self._accountant.timings(step)
        exact = sum(self._controller.exact_backward(timing) for timing in timings)
        self._finished.append(times := self._accountant.times(step, exact))
        self._lengths.append((times.own + times.waiting) / len(timings))
        for timing in timings:
            self._controller.learn(timing)
            self._forwards.append(timing.forward)
        return times

    def _decide(self, step: Step, counted: list[Call]) -> None:
        if step.timed and self.model.training:  # in eval mode the layers are exact
            now = self._compare_now(step, counted)
            if self._controller.deadline:
                recent = [Comparison(Arrival(seconds, seconds)) for seconds in self._forwards]
            else:
                recent = self._peers.compare_finished(self._finished) if self._peers else []
            behind = any(each.share < 1 for each in step.micro_batches[:-1])
            self.decision = self._controller.decide(now, recent, behind=behind)
        else:
            self.decision = Decision()
        self._late_steps = self._late_steps + 1 if self.decision.beyond_help else 0
        if self._late_steps == PATIENCE:
            self.warn_once(
                "is still late, step after step; print(pace.report()) says why. Use "
                "pace.balance(loader), with a higher `most` on the other ranks if you already do"
            )

    def _compare_now(self, step: Step, counted: list[Call]) -> Comparison | None:
        """This very step beside the deadline or the other ranks, if that can be had at no real cost."""
        length = statistics.median(self._lengths or [0.0])
        worth_a_wait = length >= LONG_STEP and bool(self.selection.layers) and self._controller.may_sample
        if worth_a_wait:
            step.intervals[-1].end.synchronize()
        if self._controller.deadline:
            return Comparison(self._accountant.arrival(step, counted)) if step.is_finished else None
        if not (self._peers and worth_a_wait):
            self._post = self._post._replace(current="", arrivals=())
            return None
        if step.name != self._post.current:
            self._previous_step = self._post.current or "none"
            self._post = self._post._replace(current=step.name, arrivals=())
        earlier = self._post.arrivals[: len(step.micro_batches) - 1]
        arrivals = [*earlier, self._accountant.arrival(step, counted)]
        self._post = self._post._replace(arrivals=arrivals, calls=len(counted))
        heard = self._peers.exchange(self._post, wait=min(_STORE_WAIT * length, _MOST_STORE_WAIT))
        return self._peers.compare_now(self._post, self._previous_step) if heard else None


def require_suitable(model: nn.Module) -> None:
    """Refuse a forward pass that waits for other ranks: its time is then the same on all."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    sharded = (fsdp.FSDPModule, fsdp.FullyShardedDataParallel) if fsdp else ()
    for name, module in model.named_modules():
        if isinstance(module, nn.SyncBatchNorm):
            problem, remedy = "a SyncBatchNorm", "use BatchNorm"
        elif isinstance(module, sharded) or any(hasattr(p, "device_mesh") for p in module.parameters(False)):
            problem, remedy = "sharded by FSDP or tensor parallelism", "use DistributedDataParallel"
        else:
            continue
        raise ValueError(
            f"keep_pace cannot tell a slow rank when the forward pass waits for the others, and "
            f"{name or 'the model'} is {problem}; {remedy}, or leave keep_pace out"
        )
