"""The time to a validation loss, with rank 1 three times slower."""

from __future__ import annotations

import random
from collections.abc import Callable

import torch
from torch import distributed

from .remedies import DropCompute, Job, Plain
from .steps import BALANCE, REMEDIES, timed_steps
from .workload import Sentences, Workload

#: The learning rate falls to zero over `STEPS`. A remedy stops once it has reached the loss.
TARGET_LOSS, STEPS, _FIRST_EVALUATION, _EVALUATE_EVERY = 0.42, 120, 32, 8


@torch.no_grad()
def validation_loss(remedy: Plain) -> float:
    """Each rank takes half of the sentences, cut as in training and sorted so that little is padding."""
    workload, total = remedy.job.workload, torch.zeros((), device=remedy.job.workload.device)
    own = [(ids[: workload.tokens], label) for ids, label in workload.dev[remedy.rank :: 2]]
    own.sort(key=lambda example: len(example[0]))
    remedy.model.eval()
    for start in range(0, len(own), 32):
        some = own[start : start + 32]
        total += remedy.model(**workload.on_device(Sentences(some, None).collate(some))).loss * len(some)
    remedy.model.train()
    distributed.all_reduce(total)
    return float(total) / len(workload.dev)


def measure(
    seed: int, workload: Workload, set_busy: Callable[[int], None], *, fixed_split: str
) -> dict[str, list[dict[str, float]]]:
    """Each remedy's curve. They take turns, and evaluation is not timed.

    Dropout is off, so that remedies with the same gradient take the same path, and chance does not rank them.
    """
    kinds = {name: REMEDIES[name] for name in (BALANCE, fixed_split)} | {"DropCompute": DropCompute}
    job = Job(workload, Sentences(workload.train, workload.tokens), seed, STEPS, dropout=False)
    remedies = {name: kind(job) for name, kind in kinds.items()}
    curves: dict[str, list[dict[str, float]]] = {name: [] for name in remedies}
    done = 0
    while remedies and done < STEPS:
        count = min(_EVALUATE_EVERY if done else _FIRST_EVALUATION, STEPS - done)
        for name in random.Random(seed + done).sample(list(remedies), len(remedies)):
            set_busy(2 * distributed.get_rank())
            seconds = timed_steps(remedies[name], count)["seconds"] * count
            set_busy(0)
            before, loss = curves[name][-1]["seconds"] if done else 0.0, validation_loss(remedies[name])
            curves[name].append({"step": done + count, "seconds": before + seconds, "loss": loss})
            if loss <= TARGET_LOSS:
                remedies.pop(name).close()
        done += count
    return curves
