"""A grid of runs, side by side."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

from ...nn import revert
from .. import report
from ..output import Output
from ..training.inputs import Inputs
from ..training.pitfalls import require_scheme_is_used
from ..training.progress import Status
from ..training.run_folder import RunFolder
from ..training.trainer import Trainer
from . import clocks, pictures, reusing, tables
from .grid import Cell
from .parallel import run_all


def run(
    cells: Sequence[Cell],
    targets: Sequence[float] | None,
    output: Output,
    jobs: int,
    against: str | None = None,
) -> str:
    """Finish every run, write the CSV files and the pictures, and return the table.

    Args:
        targets: The accuracies to reach, or the losses if there are no class labels.
        against: The swept number against which the final result is drawn too.
    """
    if against:
        pictures.require_swept_number(cells, against)
    runs, inputs = (
        [run for cell in cells for run in cell.runs.values()],
        [Inputs.read(cell.first) for cell in cells],
    )
    reusing.require_recorded(inputs)
    notices = [notice for each in inputs for notice in each.notices()]
    for notice in filter(None, dict.fromkeys([*notices, *(RunFolder.of(run).notice(run) for run in runs)])):
        print(notice)
    why_no_times = clocks.why_no_times({cell.title: cell.first for cell in cells})
    measure = tables.Measure.of(
        [run.validation for run in runs], _try_the_task(inputs), targets, not why_no_times
    )
    run_all(runs, jobs, "runs", measure.targets)
    logs = [[RunFolder.of(run).read_rows() for run in cell.runs.values()] for cell in cells]
    records = [
        [
            tables.record(cell.title, run.seed, RunFolder.of(run), rows, measure, waits=run.waits)
            for run, rows in zip(cell.runs.values(), by_seed, strict=True)
        ]
        for cell, by_seed in zip(cells, logs, strict=True)
    ]
    summaries = [tables.summary(seeds, measure) for seeds in records]
    taken = {"warm_start", *(name for some in (*records, summaries) for each in some for name in each)}
    columns = tables.setting_columns(cells, taken)
    diverged = [[each["status"] == Status.DIVERGED for each in seeds] for seeds in records]
    dataset = inputs[0].dataset.name
    report.save_results(
        {
            output.table("results"): [
                {**each, **own} for seeds, own in zip(records, columns, strict=True) for each in seeds
            ],
            output.beside("summary").table("summary"): [
                {"run": each["run"], **own, **each} for each, own in zip(summaries, columns, strict=True)
            ],
        },
        {
            output.picture("compare"): pictures.plot(cells, logs, measure, diverged, dataset, why_no_times),
            output.beside("against").picture("against"): pictures.plot_against(
                cells, records, measure, against
            )
            if against
            else None,
        },
    )
    return tables.text(records, measure, why_no_times)


def _try_the_task(inputs: Sequence[Inputs]) -> bool:
    """Refuse now what a run would refuse at its start. Returns whether there is an accuracy."""
    trainers: dict[object, Trainer] = {}
    for settings, dataset in ((each.settings, each.dataset) for each in inputs):
        key = settings.level, settings.validation, settings.batch_size, settings.epoch_steps
        if key not in trainers:
            with warnings.catch_warnings(action="ignore"):  # the runs give them
                trainers[key] = Trainer(settings, dataset)
            revert(trainers[key].model)  # the task may return this model again
        if not RunFolder.of(settings).checkpoint.exists():
            require_scheme_is_used(settings, trainers[key].epoch_steps)
    return trainers[key].has_labels
