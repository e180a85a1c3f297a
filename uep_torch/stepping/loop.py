"""`steps`, and the checks that keep the ranks from drifting apart."""

from __future__ import annotations

import contextlib
import warnings
import weakref
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .. import torch_internals
from ..checks import is_count
from ..parallel import waits_for_other_ranks
from . import reducing, sources
from .counters import Counters

#: The models whose loop has shown that it calls `backward` for each micro-batch.
_trusted = weakref.WeakSet[nn.Module]()
_BACKWARD = (
    "call backward() on each micro-batch before you ask for the next, and do not collect them with "
    "list(step) or add up their losses first"
)
_TO_THE_END = "Let the inner loop run to its end first; to skip a micro-batch, use continue"


def steps(model: nn.Module | None, batches: Iterable[Any], *, accumulate: int, start: int = 0) -> Steps:
    """Accumulate gradients under DDP, with quick ranks taking over micro-batches from slow ones.

    Call it on every rank, once an epoch. A step has `accumulate` micro-batches for each rank, as under plain
    DDP, but a rank claims one more whenever it is free. The gradients are reduced once, as the inner loop
    ends. Ranks run different numbers of micro-batches, so the inner loop must have no collective.

    Args:
        model: The DDP wrapper, or a module that holds it. None if your loop reduces the gradients itself.
            With no process group, any module will do, and this is plain accumulation.
        batches: The ranks share the micro-batches of a `DataLoader` with a `DistributedSampler`. Without
            loader workers, each step then has those of plain DDP. Any other iterable is this rank's own, and
            a quick rank reads further into it. Steps go on until all ranks have run out.
        accumulate: The micro-batches in a step for each rank, on average.
        start: The steps to skip, to resume within an epoch. It needs a `DistributedSampler`.

    Returns:
        An iterable of steps, each of which yields this rank's micro-batches. With a `DistributedSampler` it
            has a length.

    Raises:
        ValueError: The model is sharded, or has a `SyncBatchNorm` or a static graph; an argument is out of
            range; or the ranks' samplers or arguments differ.
        RuntimeError: The inner loop used a collective, did not call `backward`, or was left early; or another
            rank has died.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model = torch.nn.Linear(20, 2)  # in a real job, DistributedDataParallel(model)
        >>> optimizer = torch.optim.SGD(model.parameters(), 0.1)
        >>> for step in uep.steps(model, torch.randn(16, 4, 20), accumulate=8):
        ...     for batch in step:
        ...         (model(batch).square().mean() / 8).backward()
        ...     optimizer.step()
        ...     optimizer.zero_grad()
    """
    if not is_count(accumulate):
        raise ValueError(f"accumulate must be a whole number of micro-batches from 1 up, not {accumulate!r}")
    if not is_count(start, 0):
        raise ValueError(f"start must be a whole number of steps from 0 up, not {start!r}")
    if start and not sources.is_shared(batches):
        raise ValueError(
            "start needs a DataLoader with a DistributedSampler. Any other iterable has to resume itself, "
            "since each rank has read a different part of its own"
        )
    return Steps(model, batches, int(accumulate), int(start))


class Steps:
    """One epoch's steps."""

    def __init__(self, model: nn.Module | None, batches: Any, accumulate: int, start: int) -> None:
        self._model, self._batches, self._accumulate, self._start = model, batches, accumulate, start
        self._wrapper, self._group = _wrapper_and_group(model)
        self._rank: int = self._group.rank() if self._group else 0
        ranks = self._group.size() if self._group else 1
        self._is_shared = sources.is_shared(batches)
        if (
            self._is_shared
            and self._group
            and (batches.sampler.rank, batches.sampler.num_replicas) != (self._rank, ranks)
        ):
            raise ValueError(
                f"uep.steps got a sampler for rank {batches.sampler.rank} of {batches.sampler.num_replicas} "
                f"on rank {self._rank} of {ranks}; give the sampler the rank and size in DDP's group"
            )
        if self._is_shared and start > (count := -(-len(batches) // accumulate)):
            raise ValueError(
                f"start is {start}, but an epoch has {count} steps; count from the epoch's start"
            )
        self._device = _device_of(model)

    def __len__(self) -> int:
        if not self._is_shared:
            raise TypeError("the number of steps is known only for a DataLoader with a DistributedSampler")
        return -(-len(self._batches) // self._accumulate) - self._start

    def __iter__(self) -> Iterator[Step]:
        on_cpu = not self._group or "gloo" in distributed.get_backend_config(self._group)
        counters = Counters(self._group, torch.device("cpu") if on_cpu else self._device, self._settings())
        if self._is_shared:
            source = sources.from_shared_loader(
                self._batches, counters, self._rank, self._accumulate, self._start
            )
        else:
            source = sources.from_stream(self._batches, counters, self._accumulate)
        try:
            for number, micro_batches in enumerate(source):
                step = Step(self._run(micro_batches, counters.ranks, is_first=number == 0))
                with contextlib.closing(step), self._guarding_optimizers(step):
                    yield step
                if not step.finished:
                    raise RuntimeError(
                        f"a step of uep.steps was left before its last micro-batch, so its gradients were "
                        f"not reduced. {_TO_THE_END}"
                    )
        finally:
            counters.leave_quietly("left", "queue")

    def _guarding_optimizers(self, step: Step) -> contextlib.AbstractContextManager[object]:
        """An update from gradients that are not reduced yet would differ from rank to rank."""

        def check(optimizer: torch.optim.Optimizer, *_: object) -> None:
            if not step.finished and self._wrapper is not None:
                own = set(self._wrapper.parameters())
                if any(each in own for group in optimizer.param_groups for each in group["params"]):
                    raise RuntimeError(
                        f"optimizer.step() came before the last micro-batch of a step of uep.steps. "
                        f"{_TO_THE_END}"
                    )

        return register_optimizer_step_pre_hook(check)

    def _settings(self) -> dict[str, int]:
        """What has to be the same on all ranks."""
        names, values = ("kind of loader", "batch_size", "length", "sampler seed", "sampler epoch"), [0] * 5
        if self._is_shared:
            loader, sampler = self._batches, self._batches.sampler
            length = hash((len(loader), len(loader.dataset), sampler.total_size))
            shuffle = (sampler.seed, sampler.epoch) if sampler.shuffle else (-1, 0)
            values = [1 + (loader.num_workers > 0), loader.batch_size or 0, length, *shuffle]
        return {"accumulate": self._accumulate, "start": self._start, **dict(zip(names, values, strict=True))}

    def _run(self, micro_batches: Iterator[Any], ranks: int, *, is_first: bool) -> Generator[Any, None, None]:
        """Yield a step's micro-batches, with the checks after each, and then reduce."""
        count, before = 0, _Gradients(self._model)
        with contextlib.nullcontext() if self._wrapper is None else reducing.accumulating(self._wrapper):
            collectives = torch_internals.collectives_in_all_groups()
            for batch in micro_batches:
                yield batch
                count += 1
                if torch_internals.collectives_in_all_groups() != collectives:
                    raise RuntimeError(
                        "the inner loop of uep.steps used a collective. Ranks run different numbers of "
                        "micro-batches, so it would hang; move it after the inner loop"
                    )
                if self._model is not None and self._model not in _trusted:
                    if not before.have_changed():
                        raise RuntimeError(
                            f"the first micro-batch of uep.steps changed no gradient; {_BACKWARD}"
                        )
                    _trusted.add(self._model)
                if ranks > 1:
                    wait_for(self._device)  # or the host would run ahead of its device, and claim them all
        if count > 1 and self._model is not None and not before.have_changed():
            problem = f"no micro-batch of this step changed a gradient. Unless you skipped them, {_BACKWARD}"
            if is_first:
                raise RuntimeError(problem)
            warnings.warn(problem, stacklevel=2)
        del before
        if self._wrapper is not None:
            reducing.reduce_gradients(self._wrapper)


class Step:
    """This rank's micro-batches of one step. It can be iterated once."""

    def __init__(self, micro_batches: Generator[Any, None, None]) -> None:
        self._micro_batches, self._started, self.finished = micro_batches, False, False

    def __iter__(self) -> Iterator[Any]:
        if self._started:
            raise RuntimeError(
                "a step of uep.steps can be iterated only once; do all the work in one inner loop"
            )
        self._started = True
        yield from self._micro_batches  # a `break` drops this generator, which ends `no_sync` at once
        self.finished = True

    def close(self) -> None:
        self._micro_batches.close()


class _Gradients:
    """A note of a model's gradients that reads no values, by which a backward pass shows."""

    def __init__(self, model: nn.Module | None) -> None:
        parameters = () if model is None else model.parameters()
        self._noted = [
            (p, p.grad, p.grad is not None and torch_internals.writes_to(p.grad)) for p in parameters
        ]

    def have_changed(self) -> bool:
        return any(
            each.grad is not grad or (grad is not None and torch_internals.writes_to(grad) != writes)
            for each, grad, writes in self._noted
        )


def wait_for(device: torch.device) -> None:
    """Wait until an accelerator has done all that it has been given."""
    if device.type != "cpu":
        event = torch.Event(device)
        event.record(torch.accelerator.current_stream(device))
        event.synchronize()


def _device_of(model: nn.Module | None) -> torch.device:
    """The model's device. With no model, the accelerator if this process has used it."""
    if model is not None and (parameter := next(model.parameters(), None)) is not None:
        return parameter.device
    device = torch.accelerator.current_accelerator(check_available=True)
    in_use = device is not None and getattr(torch.get_device_module(device), "is_initialized", lambda: True)()
    return device if device is not None and in_use else torch.device("cpu")


def _wrapper_and_group(model: nn.Module | None) -> tuple[DistributedDataParallel | None, Any]:
    world = distributed.group.WORLD if distributed.is_available() else None
    if model is None:
        return None, world
    if not isinstance(model, nn.Module):
        raise TypeError(f"uep.steps takes the DDP model or None first, not a {type(model).__name__}")
    if found := waits_for_other_ranks(model):
        raise ValueError(f"uep.steps would hang if the forward pass waits for other ranks, and {found}")
    wrappers = [each for each in model.modules() if isinstance(each, DistributedDataParallel)]
    if not wrappers and world and world.size() > 1:
        raise ValueError(
            "uep.steps needs the DistributedDataParallel wrapper, and not the module inside it. If your loop "
            "reduces the gradients itself, pass None"
        )
    if not wrappers:
        return None, world
    wrapper, *others = wrappers
    if others:
        raise ValueError(
            "uep.steps takes one DistributedDataParallel wrapper; wrap the modules together in one"
        )
    if wrapper.static_graph:
        raise ValueError(
            "uep.steps needs no_sync, which static_graph=True does not allow; drop that argument"
        )
    if torch_internals.reduces_by_itself(wrapper):
        raise ValueError(
            "uep.steps needs DDP's usual reducer; drop the Python reducer or delay_all_reduce_named_params"
        )
    return wrapper, wrapper.process_group
