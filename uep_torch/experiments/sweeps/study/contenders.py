"""Who takes part in the study, what each may choose, and how a choice trains and waits."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ....backends.in_process import simulate_outcome
from ....coding.options import Options
from ....coding.plan import Shape
from ....sampling import count_kept
from ... import models
from ...settings import STEP_LEVEL, Settings

#: All have a mean of 2.
LATENCIES = ("exponential:rate=0.5", "shifted-exponential:shift=1,rate=1", "pareto:scale=1,index=2")
TARGETS = (0.90, 0.95)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Study:
    """
    Attributes:
        quick: Try only each contender's last choice, at one rate.
        overheads: By latency, the overhead of its tasks when work is charged, if it has one.
        charges: Whether work is charged, for each table of a latency.
    """

    out: Path
    base: Settings
    seeds: int = 5
    validation: int = 5000
    timed_steps: int = 1000
    latencies: Sequence[str] = LATENCIES
    overheads: Mapping[str, float] = dataclasses.field(default_factory=dict)
    charges: Sequence[bool] = (False, True)
    contenders: Mapping[str, Contender] = dataclasses.field(default_factory=lambda: CONTENDERS)
    quick: bool = False


class Entry(NamedTuple):
    latency: str
    charge_work: bool
    contender: str
    overhead: float = 0.0


class Choice(NamedTuple):
    """What a contender may tune, apart from its learning rate.

    Attributes:
        reply_share: A deadline, as the fraction of workers that meet it in the step's largest product.
        sample: The fraction of the batch that `sample` keeps.
        batch: The fraction of the batch that it trains on. Its work is charged against the whole batch's.
        stragglers: The option of `cyclic` and `fractional`.
    """

    quorum: int | None = None
    reply_share: float | None = None
    workers: int | None = None
    encoding: str = "stacked"
    sample: float = 1.0
    batch: float = 1.0
    stragglers: int | None = None


class Contender(NamedTuple):
    """
    Attributes:
        exact: Its code loses nothing, so it trains as the scheme `exact` does.
    """

    fields: dict[str, Any]
    choices: Sequence[Choice]
    exact: bool = False


#: From the longest wait down. A long one needs few steps, and its time then cuts the later candidates short.
WAITS = [
    Choice(reply_share=0.8), Choice(8), Choice(reply_share=0.4), Choice(5),
    Choice(3), Choice(reply_share=0.15), Choice(2), Choice(1),
]  # fmt: skip
_NINE_OR_FIFTEEN = [wait._replace(workers=workers) for wait in WAITS for workers in (9, 15)]
_FRACTIONS = [1 / 2**halvings for halvings in range(6)]
CONTENDERS: dict[str, Contender] = {
    "wait for all": Contender({"scheme": "uncoded"}, [Choice()], exact=True),
    "mds": Contender({"scheme": "mds"}, [Choice(encoding="factored"), Choice()], exact=True),
    "sample with mds": Contender(
        {"scheme": "mds"}, [Choice(encoding="factored", sample=each) for each in _FRACTIONS], exact=True
    ),
    "a smaller batch with mds": Contender(
        {"scheme": "mds"}, [Choice(encoding="factored", batch=each) for each in _FRACTIONS], exact=True
    ),
    # Every worker gets the same small product. That waits as `importance` does for its first reply.
    "a ninth of the batch": Contender(
        {"scheme": "importance"}, [wait._replace(batch=1 / 9) for wait in _NINE_OR_FIFTEEN[-2:]], exact=True
    ),
    "ew": Contender({"scheme": "ew"}, WAITS),
    "ew, rescaled": Contender({"scheme": "ew", "rescale": True}, WAITS),
    "uncoded, rescaled": Contender({"scheme": "uncoded", "rescale": True}, WAITS),
    "weighted, rescaled": Contender({"scheme": "weighted", "rescale": True}, WAITS),
    "importance": Contender({"scheme": "importance"}, _NINE_OR_FIFTEEN),
    "importance, first of 15": Contender({"scheme": "importance"}, [Choice(1, workers=15)]),
    "importance, first of 9": Contender({"scheme": "importance"}, [Choice(1, workers=9)]),
}


def _products(settings: Settings) -> list[tuple[str, Shape]]:
    """The kind and shape of each product in a step, after sampling."""
    batch, found = max(1, count_kept(settings.sample, settings.batch_size)), list[tuple[str, Shape]]()
    if settings.level == STEP_LEVEL:
        return [(STEP_LEVEL, (1, batch, 1))]
    for number, (fan_in, fan_out) in enumerate(itertools.pairwise(models.WIDTHS[settings.task])):
        found.append(("weight_grad", (fan_in, batch, fan_out)))
        if number:
            found.append(("input_grad", (batch, fan_out, fan_in)))
    return found


def _work(settings: Settings) -> list[tuple[float, ...]]:
    server = settings.config().server
    return [server.work(shape, kind) or (1.0,) for kind, shape in _products(settings)]


def _batch_size(study: Study, choice: Choice) -> int:
    return max(1, round(study.base.batch_size * choice.batch))


def settings_of(study: Study, cell: Entry, choice: Choice) -> Settings:
    """The run that a cell's choice stands for."""
    fields = dict(study.contenders[cell.contender].fields)
    settings = study.base.replace(
        latency=cell.latency,
        charge_work=cell.charge_work,
        overhead=cell.overhead,
        options=Options(
            fields.pop("options", {})
            | ({} if choice.stragglers is None else {"stragglers": choice.stragglers})
        ),
        **fields,
        tmax=math.inf,
        quorum=choice.quorum,
        workers=choice.workers,
        encoding=choice.encoding,
        sample=choice.sample,
    )
    if choice.reply_share is None:
        return settings
    server = settings.config().server
    arrivals, mix = server.waiting.arrivals, getattr(server.scheme, "window_probs", None)
    heaviest = max(np.average(work, weights=mix if cell.charge_work else None) for work in _work(settings))
    one_block = arrivals.latency.quantile(np.array(choice.reply_share)) / arrivals.omega
    return settings.replace(tmax=float(one_block * heaviest))


def training_of(study: Study, cell: Entry, choice: Choice) -> Settings:
    """The simplest settings that train as the cell's choice does."""
    if study.contenders[cell.contender].exact:
        return study.base.replace(scheme="exact", sample=choice.sample, batch_size=_batch_size(study, choice))
    settings = settings_of(study, cell, choice)
    # Among tasks of equal work, who replies depends on the share or the quorum alone, whatever the latency.
    rivals = _work(settings) if choice.quorum else [sum(_work(settings), ())]
    is_replayed = settings.config().server.waiting.arrivals.rounds is not None  # workers are late together
    if is_replayed or any(np.ptp(work) > 1e-9 for work in rivals):
        return settings
    return settings_of(study, Entry(LATENCIES[0], False, cell.contender), choice)


def step_time(study: Study, cell: Entry, choice: Choice) -> float:
    """The mean simulated time of a step."""
    settings, fraction = settings_of(study, cell, choice), _batch_size(study, choice) / study.base.batch_size
    if choice.batch == 1:
        return _mean_step_time(settings, study.timed_steps)
    if settings.scheme == "mds":  # a smaller batch's products have the shapes of a sample's
        return _mean_step_time(settings.replace(sample=fraction), study.timed_steps)
    work = fraction * settings.config().server.scheme.blocks if cell.charge_work else 1
    uncharged = _mean_step_time(settings.replace(charge_work=False, overhead=0.0), study.timed_steps)
    return uncharged * (cell.overhead + (1 - cell.overhead) * work)


@functools.cache
def _mean_step_time(settings: Settings, steps: int) -> float:
    server = dataclasses.replace(settings.config().server, rescale=False)  # gains change no time
    products = enumerate(itertools.product(range(steps), _products(settings)))
    plans = (server.plan(seed, kind, shape, torch.float32, step) for seed, (step, (kind, shape)) in products)
    return sum(simulate_outcome(server, plan).time or 0.0 for plan in plans) / steps
