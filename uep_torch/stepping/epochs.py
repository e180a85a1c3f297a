"""The epoch that `steps` returns, with hand-over and without."""

from __future__ import annotations

import contextlib
import functools
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

from torch import nn

from . import claiming, guards, models, reading
from .handing_over import ALWAYS_RUNS, HandOverStep
from .meeting import Meeting, until_all_run_out
from .sending import Courier
from .step import Step

_OF_LOADERS = ("kind of loader", "batch_size", "length", "sampler seed", "sampler epoch")
#: The loaders whose number of steps has been asked for. A schedule may rest on it in later epochs too.
_counted = weakref.WeakValueDictionary[int, Any]()


class Steps:
    """One epoch's steps. A subclass says where their micro-batches come from."""

    #: Whether a rank can tell that the epoch is over without asking the others.
    _knows_its_end = False

    def __init__(self, model: nn.Module | None, batches: Any, accumulate: int, start: int) -> None:
        self._model, self._batches, self._accumulate, self._start = model, batches, accumulate, start
        self._wrapper, self._group = models.wrapper_and_group(model)
        self._device = models.device_of(model)
        self._ranks: int = self._group.size() if self._group else 1
        self._check_loader()

    def __len__(self) -> int:
        return max(0, self._steps_for(len(self._batches)) - self._start)

    def __iter__(self) -> Iterator[Step]:
        # The names are the same for both subclasses, since every rank must send as many numbers.
        settings = {"hand_over": isinstance(self, HandOverSteps), "accumulate": self._accumulate}
        settings |= {"start": self._start, **dict(zip(_OF_LOADERS, self._loader_settings(), strict=True))}
        meeting = Meeting(self._group, self._device, settings)
        with contextlib.closing(self._source(meeting)) as source:
            for micro_batches in source:
                with contextlib.closing(Step(micro_batches, self._model, self._wrapper)) as step:
                    yield step
                if not step.finished:
                    raise RuntimeError(
                        f"a step of uep.steps was left before its last micro-batch, so its gradients were "
                        f"not reduced. {guards.TO_THE_END}"
                    )
        if not self._knows_its_end:
            meeting.gather(0)  # or the store's host could exit while another rank is still asking

    def _check_loader(self) -> None:
        raise NotImplementedError

    def _loader_settings(self) -> list[int]:
        """The values of `_OF_LOADERS`, which have to be the same on all ranks."""
        return [0] * len(_OF_LOADERS)

    def _source(self, meeting: Meeting) -> claiming.Source:
        raise NotImplementedError

    def _steps_for(self, micro_batches: int) -> int:
        return -(-micro_batches // self._accumulate)

    def _check_start(self, micro_batches: int) -> None:
        if self._start > (count := self._steps_for(micro_batches)):
            raise ValueError(
                f"start is {self._start}, but an epoch has {count} steps; count from the epoch's start"
            )

    def _wait(self) -> None:
        """Without this, the host would run ahead of its device, and so seem quicker than it is."""
        if self._ranks > 1:
            models.wait_for(self._device)


class HandOverSteps(Steps):
    """Each rank reads what it reads under plain DDP, and late ranks give some of it away."""

    _was_counted = False

    def __len__(self) -> int:
        self._was_counted = True
        with contextlib.suppress(TypeError):  # a list has no weak references
            _counted[id(self._batches)] = self._batches
        return super().__len__()

    def _check_loader(self) -> None:
        if self._start:
            reading.require_replay(self._batches)
        if self._ranks > 1 and self._accumulate <= ALWAYS_RUNS:
            warnings.warn(
                f"with accumulate={self._accumulate}, hand_over=True gains nothing, since every rank runs "
                f"its first {ALWAYS_RUNS} micro-batches itself. Use more and smaller ones, or "
                "hand_over=False",
                stacklevel=4,
            )

    def _source(self, meeting: Meeting) -> claiming.Source:
        if meeting.store.is_file:
            warnings.warn(
                "uep.steps hands micro-batches over through a FileStore, whose file never shrinks. Start the "
                "process group with torchrun or a tcp:// address, or pass hand_over=False",
                stacklevel=3,
            )
        with reading.resuming(self._start, self._device):
            stream, skipped = reading.open_after(self._batches, self._start * self._accumulate)
        self._compare_lengths(meeting, skipped)
        courier = Courier(meeting.secret, self._device)
        new_step = functools.partial(
            HandOverStep, stream=stream, accumulate=self._accumulate, courier=courier, wait=self._wait
        )
        return until_all_run_out(new_step, meeting.store)

    def _compare_lengths(self, meeting: Meeting, skipped: int) -> None:
        length, was_counted = -1, self._was_counted or id(self._batches) in _counted
        with contextlib.suppress(TypeError, NotImplementedError):
            length = super().__len__()
        all_skipped, lengths, counted = zip(*meeting.gather(skipped, length, was_counted), strict=True)
        self._check_start(max(all_skipped))
        if any(counted) and len(set(lengths) - {-1}) > 1:
            warnings.warn(
                f"len() of uep.steps is each rank's own count, and those range up to {max(lengths)}, which "
                "is how many steps every rank takes. Base a schedule on the largest, or even out the "
                "loaders",
                stacklevel=4,
            )


class ClaimingSteps(Steps):
    """A quick rank loads more micro-batches itself."""

    def __init__(self, model: nn.Module | None, batches: Any, *numbers: int, is_chosen: bool) -> None:
        """`is_chosen` says that the caller has passed `hand_over=False`."""
        self._is_chosen = is_chosen
        super().__init__(model, batches, *numbers)

    def __len__(self) -> int:
        if not reading.is_plain(self._batches):
            raise TypeError(
                "the number of steps is known only with hand_over=True, or for a DataLoader with a "
                "DistributedSampler"
            )
        return super().__len__()

    def _check_loader(self) -> None:
        is_plain = reading.is_plain(self._batches)
        differs_from_ddp = self._ranks > 1 and (not is_plain or self._batches.num_workers > 0)
        if differs_from_ddp and not self._is_chosen:
            raise ValueError(
                "with this loader, uep.steps needs hand_over. Pass hand_over=True for plain DDP's steps, if "
                "a micro-batch may run on any rank. With hand_over=False a quick rank reads further ahead "
                "than a slow one, so a step has other micro-batches than under plain DDP"
            )
        if self._start and (differs_from_ddp or not is_plain):
            raise ValueError(
                "start would miss some micro-batches and repeat others, since a rank may have read ahead. It "
                "needs hand_over=True, or a DataLoader with a DistributedSampler and no workers"
            )
        if not is_plain:
            return
        sampler, self._knows_its_end = self._batches.sampler, not self._batches.num_workers
        if self._group and (sampler.rank, sampler.num_replicas) != (self._group.rank(), self._ranks):
            raise ValueError(
                f"uep.steps got a sampler for rank {sampler.rank} of {sampler.num_replicas} on rank "
                f"{self._group.rank()} of {self._ranks}; give the sampler the rank and size in DDP's group"
            )
        self._check_start(len(self._batches))

    def _loader_settings(self) -> list[int]:
        if not reading.is_plain(loader := self._batches):
            return super()._loader_settings()
        length = hash((len(loader), len(loader.dataset), loader.sampler.total_size))
        shuffle = (loader.sampler.seed, loader.sampler.epoch) if loader.sampler.shuffle else (-1, 0)
        return [1 + (loader.num_workers > 0), loader.batch_size or 0, length, *shuffle]

    def _source(self, meeting: Meeting) -> claiming.Source:
        if reading.is_plain(self._batches):
            return claiming.from_plain_loader(
                self._batches, meeting.store, self._accumulate, self._start, self._wait
            )
        return claiming.from_stream(self._batches, meeting.store, self._accumulate, self._wait)
