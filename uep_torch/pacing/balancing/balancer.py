"""`Balancer`: gives each backward pass its batch's weight, or finds that the loop does not fit the rule."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import Tensor

from ..._support import torch_internals
from ..timing.timeline import Call, StepTimes, TimedStep, Timing
from ..timing.timer import Remedy, Timer
from .matching import Matcher, RankBatch
from .weighting import Weighter

_REMEDIES = 'Use uep.steps, or pass loss="global" and scale the loss by hand'
_SIZE = (
    "a training pass got inputs whose size is not that of the batch that was due. The loop may cut, pack, "
    "skip or replay batches, or train on another loader too"
)


class Balancer(Remedy):
    """One for all the loaders of a pace.

    Attributes:
        misfit: Why the loop cannot be rebalanced, once that has shown. Batches then stay evenly split.
        limit: What kept the latest split from being better, in words.
    """

    def __init__(self, timer: Timer) -> None:
        self.timer, self.matcher, self._weighter = timer, Matcher(), Weighter()
        self.misfit: str | None = None
        self.limit = ""
        self._loaders = weakref.WeakSet[Any]()
        self._weighted = False
        self._matches = weakref.WeakKeyDictionary[Call, tuple[RankBatch | None, bool]]()
        self._weight, self._first_gradient = 1.0, False
        self._checked_optimizers = weakref.WeakSet[torch.optim.Optimizer]()

    def remove(self) -> None:
        self._weighter.remove()

    def follow(self, batches: Any) -> None:
        """Take on a loader's batch sampler."""
        self._loaders.add(batches)
        self._weighted |= batches.weighted
        batches.post(None)

    # What the timer tells.

    def forward_starts(self, call: Call, inputs: Any) -> None:
        batch, fits = self._matches[call] = self.matcher.match(inputs, check=self._weighted)
        if batch and fits:
            call.examples, call.work, call.batch = batch.size, batch.work, batch

    def backward_reaches(self, step: TimedStep, call: Call | None, *, first: bool) -> None:
        self.matcher.backward_ran()
        batch, fits = self._matches.get(call, (None, True)) if call else (None, True)
        weight = batch.weight if batch else 1.0
        if not fits:
            self._does_not_fit(_SIZE)
        elif call is None and self._weighted:
            self._does_not_fit(
                "a backward pass came with no call of the model; call model(...), not its parts"
            )
        elif not first and weight != self._weight:
            self._does_not_fit("one backward pass went through several batches that need different weights")
        elif batch and self.timer.recorder.under_ddp:
            self._check_ranks(batch)
        if self.misfit:
            self._does_not_fit(self.misfit)
        if batch:
            batch.epoch.used = True
        self._weight, self._first_gradient = weight, True

    def gradient_arrives(self, parameter: Tensor, grad: Tensor) -> Tensor | None:
        if self._first_gradient and self._weighted:
            self._first_gradient = False
            if torch.is_grad_enabled() or torch_internals.is_returned_to_caller(parameter):
                self._does_not_fit(
                    "the loop takes the parameters' gradients with autograd.grad or create_graph"
                )
        return self._weighter.weighted(parameter, grad, self._weight, under_ddp=self.timer.recorder.under_ddp)

    def optimizer_stepped(self, optimizer: torch.optim.Optimizer) -> None:
        is_training = self.matcher.last and not self.matcher.last.epoch.ended  # or it may be a later model's
        if not (self._weighted and is_training) or optimizer in self._checked_optimizers:
            return
        self._checked_optimizers.add(optimizer)
        groups = optimizer.param_groups
        trained = (each for group in groups for each in group["params"] if each.grad is not None)
        if not all(map(self.timer.recorder.covers, trained)):
            self._does_not_fit(
                "the loop trains parameters outside the model that keep_pace was given",
                "Pace one module that holds all that is trained",
            )

    def step_ends(self, step: TimedStep) -> None:
        batches = self._batches_of(step)
        if batches and step.reduced_apart:
            self._does_not_fit("uep.steps was given a balanced loader", "Give it the original loader")
        for batch in batches if step.all_reduced else ():
            batch.epoch.trained = True
        self.matcher.step_ended()

    def step_timed(self, step: TimedStep, times: StepTimes | None, timings: list[Timing]) -> None:
        if batches := self._batches_of(step):
            batches[-1].epoch.batches.learn(batches[-1], times if step.all_reduced else None, len(batches))

    def _batches_of(self, step: TimedStep) -> list[Any]:
        return list(dict.fromkeys(call.batch for call in step.used_calls if call.batch))

    def _check_ranks(self, batch: RankBatch) -> None:
        """Whether the ranks may be at different batches."""
        epoch = batch.epoch
        if torch_internals.has_joined(self.timer.recorder.wrapper):
            self._does_not_fit(
                "under join(), ranks may stop at different steps", "Use uep.steps, without join"
            )
        elif not epoch.used and not epoch.batches.ranks_shuffle_alike(epoch):
            self._does_not_fit("the ranks differ in set_epoch", "Give set_epoch the same number on all ranks")

    def _does_not_fit(self, why: str, remedy: str = _REMEDIES) -> None:
        """Stay evenly split from now on. If it is too late for that, raise before the gradient is used."""
        if self.misfit is None:
            self.misfit = f"{why}. {remedy}"
            for batches in self._loaders:
                batches.post(None)
            if not self.matcher.any_uneven:
                self.timer.warn_once(f"keeps pace.balance's batches evenly split, since {self.misfit}")
        if self.matcher.any_uneven:
            raise RuntimeError(f"pace.balance cannot give plain DDP's gradient here: {self.misfit}")
