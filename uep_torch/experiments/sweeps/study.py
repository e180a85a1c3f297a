"""Which scheme trains soonest: simulated time to a test accuracy, with every scheme tuned alike.

A plan never depends on tensor values, so a run's clock is independent of what it learns. The time to an
accuracy is therefore its steps times the mean time of a step, and cells that train alike share their runs.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ...product import simulate_outcome
from .. import report
from ..report import Record
from ..settings import Settings
from ..training import models
from .compare import BASELINES
from .parallel import each, folder_of, placed, run_all, run_one

CONTENDERS: dict[str, dict[str, Any]] = {
    **BASELINES,
    "ew": {"scheme": "ew"},
    "uncoded, rescaled": {"scheme": "uncoded", "rescale": True},
    "ew, rescaled": {"scheme": "ew", "rescale": True},
    "weighted, rescaled": {"scheme": "weighted", "rescale": True},
}
#: All have a mean of 2.
LATENCIES = ("exponential:rate=0.5", "shifted-exponential:shift=1,rate=1", "pareto:scale=1,index=2")
#: The likeliest winners come first, because a candidate is stopped once it can no longer win.
RATES = (0.2, 0.05, 0.01)
REPLY_SHARES = (0.4, 0.15, 0.8)
TARGETS = (0.90, 0.95)
#: Each row's rates, and the accuracy by which its settings are chosen. At 0.01, 0.95 is rarely reached.
ROWS = {"paper's rate": ((0.01,), 0.90), "best rate": (RATES, 0.95)}
TUNING_SEED = 0


@dataclasses.dataclass(frozen=True)
class Study:
    out: Path
    base: Settings
    seeds: int = 5
    validation: int = 5000
    timed_steps: int = 2000
    latencies: Sequence[str] = LATENCIES


class Cell(NamedTuple):
    latency: str
    charge_work: bool
    row: str
    contender: str


class Choice(NamedTuple):
    """A learning rate, and a deadline as the share of workers that meet it. None waits to the end."""

    lr: float
    share: float | None


def choices(cell: Cell) -> list[Choice]:
    shares = [None] if "tmax" in CONTENDERS[cell.contender] else REPLY_SHARES
    return [Choice(lr, share) for lr in ROWS[cell.row][0] for share in shares]


def settings_of(study: Study, cell: Cell, choice: Choice) -> Settings:
    settings = study.base.replace(
        **CONTENDERS[cell.contender], latency=cell.latency, charge_work=cell.charge_work, lr=choice.lr
    )
    if choice.share is None:
        return settings
    arrivals = settings.config().server.waiting.arrivals
    return settings.replace(tmax=float(arrivals.latency.quantile(np.array(choice.share)) / arrivals.omega))


def training_of(study: Study, cell: Cell, choice: Choice) -> Settings:
    """The simplest settings that train as the cell does."""
    if choice.share is None:
        return study.base.replace(scheme="exact", lr=choice.lr)
    # Unless work is charged, who replies depends on the share alone, whatever the latency.
    return settings_of(study, cell if cell.charge_work else cell._replace(latency=LATENCIES[0]), choice)


@functools.cache
def step_time(settings: Settings, steps: int) -> float:
    """The mean simulated time of a step, from the plans of its products."""
    config, batch, shapes = settings.config(), settings.batch_size, []
    for number, (fan_in, fan_out) in enumerate(itertools.pairwise(models.WIDTHS[settings.task])):
        shapes += [(fan_in, batch, fan_out), *([(batch, fan_out, fan_in)] if number else [])]
    plans = (
        config.server.plan(seed, "matmul", shape, torch.float32) for seed, shape in enumerate(shapes * steps)
    )
    return sum(simulate_outcome(config.server, plan).time or 0.0 for plan in plans) / steps


def _step_time(study: Study, cell: Cell, choice: Choice) -> float:
    return step_time(settings_of(study, cell, choice._replace(lr=1.0)), study.timed_steps)


def _place(study: Study, settings: Settings, *folders: str) -> Settings:
    name = f"{settings.label()}-{settings.latency.partition(':')[0]}-lr{settings.lr:g}"
    return placed(settings, study.out.joinpath("runs", *folders, name, f"seed{settings.seed}"))


def _evaluations(run: Settings) -> list[tuple[int, float]]:
    """(steps done, held-out accuracy) at each evaluation."""
    column = "validation_accuracy" if run.validation else "test_accuracy"
    return [(int(row["step"]) + 1, row[column]) for row in folder_of(run).read_rows() if column in row]


def _steps_to(target: float, evaluations: list[tuple[int, float]]) -> float:
    return next((steps for steps, accuracy in evaluations if accuracy >= target), math.inf)


def tune(study: Study, cells: Sequence[Cell]) -> dict[Cell, Choice]:
    """The best choice for each of some cells that train alike, judged on the validation split alone.

    Best is soonest to the row's accuracy; failing that soonest to 0.90; failing that most accurate.
    """
    first, target = cells[0], ROWS[cells[0].row][1]
    best: dict[Cell, tuple[tuple[float, ...], Choice]] = {}
    for choice in choices(first):
        pace = {cell: _step_time(study, cell, choice) for cell in cells}
        to_beat = max(best[cell][0][0] / pace[cell] for cell in cells) if best else math.inf
        run = training_of(study, first, choice).replace(
            seed=TUNING_SEED,
            validation=study.validation,
            stop_accuracy=target,
            max_steps=math.ceil(to_beat) if to_beat < math.inf else None,
        )
        run_one(run := _place(study, run, f"tuning-to-{target:g}"))
        found = _evaluations(run)
        for cell in cells:
            times = [_steps_to(each, found) * pace[cell] for each in (target, TARGETS[0])]
            score = (*times, -max((accuracy for _, accuracy in found), default=0))
            if cell not in best or score < best[cell][0]:
                best[cell] = (score, choice)
    return {cell: choice for cell, (_, choice) in best.items()}


def run(study: Study, jobs: int) -> list[Record]:
    """Tune, train and write `time-to-accuracy.csv` and `.png`. Returns one record a cell and seed."""
    cells = [Cell(*values) for values in itertools.product(study.latencies, (False, True), ROWS, CONTENDERS)]
    alike: dict[object, list[Cell]] = {}
    for cell in cells:
        alike.setdefault((cell.row, training_of(study, cell, choices(cell)[0])), []).append(cell)
    chosen = {}
    for found in each(functools.partial(tune, study), list(alike.values()), jobs, "tuning"):
        chosen.update(found)
    runs = {
        (cell, seed): _place(
            study,
            training_of(study, cell, chosen[cell]).replace(seed=seed, stop_accuracy=TARGETS[-1]),
            "test",
        )
        for seed in range(TUNING_SEED + 1, TUNING_SEED + 1 + study.seeds)
        for cell in cells
    }
    run_all(list(runs.values()), jobs, "fresh seeds")
    records = [_record(study, cell, chosen[cell], run) for (cell, _), run in runs.items()]
    report.write_csv(study.out / "time-to-accuracy.csv", records)
    _plot(records, study.out / "time-to-accuracy.png")
    return records


def _record(study: Study, cell: Cell, choice: Choice, run: Settings) -> Record:
    pace, found, summary = (
        _step_time(study, cell, choice),
        _evaluations(run),
        folder_of(run).read_summary() or {},
    )
    times = {f"time_to_{target:.2f}": _steps_to(target, found) * pace for target in TARGETS}
    return {
        **cell._asdict(),
        "lr": choice.lr,
        "reply_share": choice.share,
        "tmax": settings_of(study, cell, choice).tmax,
        "seed": run.seed,
        "step_time": pace,
        **{name: time if time < math.inf else None for name, time in times.items()},
        "status": summary["status"],
        "last_accuracy": summary["test_accuracy"],
    }


def _grouped(records: Sequence[Record], *names: str) -> Iterator[tuple[tuple[Any, ...], list[Record]]]:
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[name] for name in names), []).append(record)
    return iter(groups.items())


def tables(records: Sequence[Record]) -> str:
    """One Markdown table for each latency, with and without `charge_work`."""
    parts = []
    for (latency, charged), some in _grouped(records, "latency", "charge_work"):
        lines: dict[str, dict[str, str]] = {}
        for (row, contender), seeds in _grouped(some, "row", "contender"):
            line, share = lines.setdefault(contender, {"scheme": contender}), seeds[0]["reply_share"]
            diverged = sum(seed["status"] == "diverged" for seed in seeds)
            line[row] = f"{seeds[0]['lr']:g}" + (f", {share:.0%}" if share else "")
            line[row] += f" ({diverged} diverged)" if diverged else ""
            for target in TARGETS:
                line[f"to {target:.2f} ({row.split()[0]})"] = report.time_to(
                    [s[f"time_to_{target:.2f}"] for s in seeds]
                )
        title = f"`{latency}`, work {'charged' if charged else 'not charged'}"
        parts.append(f"{title}\n\n{report.table(list(lines.values()))}")
    return "\n\n".join(parts)


def _plot(records: Sequence[Record], path: Path) -> None:
    groups = list(
        _grouped([record for record in records if record["row"] == "best rate"], "charge_work", "latency")
    )
    figure, axes = report.panels(len(groups), len(groups) // 2, sharex=True, sharey=True)
    for panel, ((charged, latency), some) in zip(
        axes, sorted(groups, key=lambda group: group[0][0]), strict=True
    ):
        for place, ((_,), seeds) in enumerate(_grouped(some, "contender")):
            for target, colour, shift in zip(TARGETS, ("C0", "C1"), (-0.15, 0.15), strict=True):
                times = [time for seed in seeds if (time := seed[f"time_to_{target:.2f}"]) is not None]
                panel.plot(
                    times,
                    [place + shift] * len(times),
                    "o",
                    color=colour,
                    alpha=0.6,
                    label=f"to {target:.2f}",
                )
        panel.set_yticks(range(len(CONTENDERS)), list(CONTENDERS))
        panel.set(
            title=latency.partition(":")[0] + (", work charged" if charged else ""),
            ylim=(len(CONTENDERS) - 0.5, -0.5),
        )
    if any(record["time_to_0.90"] for record in records if record["row"] == "best rate"):
        report.log_time(axes[0])
    figure.suptitle(
        "Simulated time to a test accuracy, each scheme tuned. One dot for each seed that got there."
    )
    report.save(figure, path)
