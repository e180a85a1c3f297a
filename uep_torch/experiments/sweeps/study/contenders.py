"""Who takes part in the study, what each may choose, and how a choice trains and waits."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ....coding.plan import Shape
from ....product import simulate_outcome
from ...settings import Settings
from ...training import models

#: All have a mean of 2.
LATENCIES = ("exponential:rate=0.5", "shifted-exponential:shift=1,rate=1", "pareto:scale=1,index=2")
TARGETS = (0.90, 0.95)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """
    Attributes:
        quick: Try only each contender's last choice, at one rate.
    """

    out: Path
    base: Settings
    seeds: int = 5
    validation: int = 5000
    timed_steps: int = 1000
    latencies: Sequence[str] = LATENCIES
    quick: bool = False


class Cell(NamedTuple):
    latency: str
    charge_work: bool
    contender: str


class Choice(NamedTuple):
    """What a contender may tune, apart from its learning rate.

    Attributes:
        reply_share: A deadline, as the share of workers that meet it in the step's heaviest product.
    """

    quorum: int | None = None
    reply_share: float | None = None
    workers: int | None = None
    encoding: str = "stacked"


class Contender(NamedTuple):
    """
    Attributes:
        exact: Its gradients are exact, so it trains as the scheme `exact` does.
        batch_share: The share of the batch that it trains on.
    """

    fields: dict[str, Any]
    choices: Sequence[Choice]
    exact: bool = False
    batch_share: float = 1.0


#: From the longest wait down. A long one needs few steps, and its time then cuts the later candidates short.
WAITS = [
    Choice(reply_share=0.8), Choice(8), Choice(reply_share=0.4), Choice(5),
    Choice(3), Choice(reply_share=0.15), Choice(2), Choice(1),
]  # fmt: skip
_NINE_OR_FIFTEEN = [wait._replace(workers=workers) for wait in WAITS for workers in (9, 15)]
CONTENDERS = {
    "wait for all": Contender({"scheme": "uncoded"}, [Choice()], exact=True),
    "mds": Contender({"scheme": "mds"}, [Choice(encoding="factored"), Choice()], exact=True),
    # Every worker gets the same small product. That waits as `importance` does for its first reply.
    "a ninth of the batch": Contender({"scheme": "importance"}, _NINE_OR_FIFTEEN[-2:], True, 1 / 9),
    "ew": Contender({"scheme": "ew"}, WAITS),
    "ew, rescaled": Contender({"scheme": "ew", "rescale": True}, WAITS),
    "uncoded, rescaled": Contender({"scheme": "uncoded", "rescale": True}, WAITS),
    "weighted, rescaled": Contender({"scheme": "weighted", "rescale": True}, WAITS),
    "importance": Contender({"scheme": "importance"}, _NINE_OR_FIFTEEN),
    "importance, first of 15": Contender({"scheme": "importance"}, [Choice(1, workers=15)]),
    "importance, first of 9": Contender({"scheme": "importance"}, [Choice(1, workers=9)]),
}


def _products(settings: Settings) -> list[tuple[str, Shape]]:
    """The kind and shape of each product in a step."""
    batch, found = settings.batch_size, list[tuple[str, Shape]]()
    for number, (fan_in, fan_out) in enumerate(itertools.pairwise(models.WIDTHS[settings.task])):
        found.append(("weight_grad", (fan_in, batch, fan_out)))
        if number:
            found.append(("input_grad", (batch, fan_out, fan_in)))
    return found


def _work(settings: Settings) -> list[tuple[float, ...]]:
    server = settings.config().server
    return [server.work(shape, kind) or (1.0,) for kind, shape in _products(settings)]


def _batch_size(study: Study, contender: Contender) -> int:
    return max(1, round(study.base.batch_size * contender.batch_share))


def settings_of(study: Study, cell: Cell, choice: Choice) -> Settings:
    """The run that a cell's choice stands for."""
    settings = study.base.replace(
        **CONTENDERS[cell.contender].fields,
        latency=cell.latency,
        charge_work=cell.charge_work,
        tmax=math.inf,
        quorum=choice.quorum,
        workers=choice.workers,
        encoding=choice.encoding,
    )
    if choice.reply_share is None:
        return settings
    server = settings.config().server
    arrivals, mix = server.waiting.arrivals, getattr(server.scheme, "window_probs", None)
    heaviest = max(np.average(work, weights=mix if cell.charge_work else None) for work in _work(settings))
    one_block = arrivals.latency.quantile(np.array(choice.reply_share)) / arrivals.omega
    return settings.replace(tmax=float(one_block * heaviest))


def training_of(study: Study, cell: Cell, choice: Choice) -> Settings:
    """The simplest settings that train as the cell's choice does."""
    contender = CONTENDERS[cell.contender]
    if contender.exact:
        return study.base.replace(scheme="exact", batch_size=_batch_size(study, contender))
    settings = settings_of(study, cell, choice)
    # Among tasks of equal work, who replies depends on the share or the quorum alone, whatever the latency.
    rivals = _work(settings) if choice.quorum else [sum(_work(settings), ())]
    if any(np.ptp(work) > 1e-9 for work in rivals):
        return settings
    return settings_of(study, Cell(LATENCIES[0], False, cell.contender), choice)


def step_time(study: Study, cell: Cell, choice: Choice) -> float:
    """The mean simulated time of a step."""
    contender = CONTENDERS[cell.contender]
    if contender.batch_share == 1:
        return _mean_step_time(settings_of(study, cell, choice), study.timed_steps)
    settings = settings_of(study, cell._replace(charge_work=False), choice)
    work = _batch_size(study, contender) / settings.batch_size * settings.config().server.scheme.blocks
    return _mean_step_time(settings, study.timed_steps) * (work if cell.charge_work else 1)


@functools.cache
def _mean_step_time(settings: Settings, steps: int) -> float:
    server = dataclasses.replace(settings.config().server, rescale=False)  # gains change no time
    products = enumerate(_products(settings) * steps)
    plans = (server.plan(seed, kind, shape, torch.float32) for seed, (kind, shape) in products)
    return sum(simulate_outcome(server, plan).time or 0.0 for plan in plans) / steps
