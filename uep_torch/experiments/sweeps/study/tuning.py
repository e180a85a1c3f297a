"""Choosing each cell's wait and learning rate, on a validation split and with a seed of its own."""

from __future__ import annotations

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ...settings import Settings
from ...training.run_folder import RunFolder
from ..parallel import placed, run_one
from .contenders import TARGETS, Choice, Entry, Study, step_time, training_of

TUNING_SEED = 0
#: Rates are this one times a power of two.
FIRST_RATE = 0.2
_MOST_MOVES = 8
#: (steps done, held-out accuracy) at each evaluation of a run.
Curve = list[tuple[int, float]]


class Tuned(NamedTuple):
    """
    Attributes:
        score: The time to each target, the hardest first, and then the best accuracy negated. Less is better.
    """

    score: tuple[float, ...]
    choice: Choice
    lr: float


def place(study: Study, settings: Settings, folder: str) -> Settings:
    """The run, in a folder that is named by all that the study varies."""
    varied: tuple[object, ...] = (
        settings.latency,
        settings.tmax,
        settings.workers,
        settings.batch_size,
        settings.max_steps,
    )
    if settings.overhead or settings.options:
        varied += (settings.overhead, dict(settings.options))
    name = f"{settings.scheme}-lr{settings.lr:g}-{zlib.crc32(repr((settings.label(), varied)).encode()):08x}"
    return placed(settings, study.out / "runs" / folder / name / f"seed{settings.seed}")


def curve_of(run: Settings) -> Curve:
    column = "validation_accuracy" if run.validation else "test_accuracy"
    return [(int(row["step"]) + 1, row[column]) for row in RunFolder.of(run).read_rows() if column in row]


def steps_to(target: float, curve: Curve) -> float:
    return next((steps for steps, accuracy in curve if accuracy >= target), math.inf)


def _score(curve: Curve, pace: float = 1.0) -> tuple[float, ...]:
    best_accuracy = max((accuracy for _, accuracy in curve), default=0)
    return (*(steps_to(target, curve) * pace for target in reversed(TARGETS)), -best_accuracy)


def best_rate(start: float, trial: Callable[[float], Curve]) -> tuple[float, Curve]:
    """Halve or double the rate until both neighbours do worse, so the best is never the largest tried."""
    trial, rate = functools.cache(trial), start
    for _ in range(_MOST_MOVES):
        better = min((rate, rate * 2, rate / 2), key=lambda each: _score(trial(each)))
        if better == rate:
            break
        rate = better
    return rate, trial(rate)


def tune(study: Study, cells: Sequence[Entry]) -> dict[Entry, Tuned]:
    """The best choice and rate for each of one contender's cells. A trial stops once it can win in none."""
    best: dict[Entry, Tuned] = {}
    folder = f"tuning/{cells[0].contender.replace(',', '').replace(' ', '-')}"
    choices = study.contenders[cells[0].contender].choices
    for choice in choices[-1:] if study.quick else choices:
        alike: dict[Settings, dict[Entry, float]] = {}
        for cell in cells:
            alike.setdefault(training_of(study, cell, choice), {})[cell] = step_time(study, cell, choice)
        for training, paces in alike.items():
            to_beat = [
                best[cell].score[0] / pace if cell in best else math.inf for cell, pace in paces.items()
            ]
            trial = _Trial(study, training, folder, max(to_beat))
            start = min(best[cell].lr if cell in best else FIRST_RATE for cell in paces)
            rate, curve = (start, trial.run(start)) if study.quick else best_rate(start, trial.run)
            for cell, pace in paces.items():
                if cell not in best or _score(curve, pace) < best[cell].score:
                    best[cell] = Tuned(_score(curve, pace), choice, rate)
    return best


class _Trial:
    """Runs of one way to train at several rates. Each is given no more steps than the best before it took."""

    def __init__(self, study: Study, training: Settings, folder: str, most_steps: float) -> None:
        self.study, self.training, self.folder, self.most_steps = study, training, folder, most_steps

    def run(self, rate: float) -> Curve:
        settings = self.training.replace(
            lr=rate,
            seed=TUNING_SEED,
            validation=self.study.validation,
            stop_accuracy=TARGETS[-1],
            max_steps=math.ceil(self.most_steps) if self.most_steps < math.inf else None,
        )
        run_one(run := place(self.study, settings, self.folder))
        curve = curve_of(run)
        self.most_steps = min(self.most_steps, steps_to(TARGETS[-1], curve))
        return curve
