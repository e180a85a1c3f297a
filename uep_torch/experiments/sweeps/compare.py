"""A grid of runs, side by side."""

from __future__ import annotations

from collections.abc import Sequence

from .. import report
from ..errors import UserError
from ..output import Output
from ..report import Record
from ..training.inputs import Inputs
from ..training.progress import Status
from ..training.trainer import Trainer
from . import clocks, pictures, tables
from .grid import Cell
from .parallel import folder_of, run_all

_TARGETS = (0.8, 0.9)


def run(
    cells: Sequence[Cell],
    targets: Sequence[float] | None,
    output: Output,
    jobs: int,
    against: str | None = None,
) -> list[Record]:
    """Finish every run, write the CSV files and the pictures, and return the table's lines.

    Args:
        targets: The accuracies to reach, or the losses if there are no class labels.
        against: The swept number against which the final result is drawn too.
    """
    if against:
        pictures.require_swept_number(cells, against)
    inputs = [Inputs.read(cell.first) for cell in cells]
    for notice in dict.fromkeys(notice for each in inputs for notice in each.notices()):
        print(notice)
    if len({cell.first.level for cell in cells if cell.first.waits}) > 1:
        print(
            "The simulated times of the two levels cannot be compared: a step's tasks differ in size and "
            "number."
        )
    for notice in filter(None, (folder_of(run).notice(run) for cell in cells for run in cell.runs.values())):
        print(notice)
    if warning := clocks.notice({cell.title: cell.first for cell in cells}):
        print(warning)
    has_labels = _try_the_task(inputs)
    what, targets = "accuracy" if has_labels else "loss", targets or (_TARGETS if has_labels else ())
    if has_labels and not all(0 < target <= 1 for target in targets):
        raise UserError(f"--targets must be accuracies from 0 to 1, not {targets}")
    run_all([run for cell in cells for run in cell.runs.values()], jobs, "runs")
    logs = [[folder_of(run).read_rows() for run in cell.runs.values()] for cell in cells]
    records = [
        [
            tables.record(cell.title, *pair, targets, what)
            for pair in zip(cell.runs.values(), by_seed, strict=True)
        ]
        for cell, by_seed in zip(cells, logs, strict=True)
    ]
    summaries = [tables.summary(*pair, targets, what) for pair in zip(cells, records, strict=True)]
    taken = {
        "warm_start",
        "plugin",
        *(name for some in (*records, summaries) for each in some for name in each),
    }
    columns = tables.setting_columns(cells, taken)
    diverged = [[each["status"] == Status.DIVERGED for each in seeds] for seeds in records]
    moved = report.save_results(
        {
            output.table("results"): [
                {**each, **own} for seeds, own in zip(records, columns, strict=True) for each in seeds
            ],
            output.beside("summary").table("summary"): [
                {"run": each["run"], **own, **each} for each, own in zip(summaries, columns, strict=True)
            ],
        },
        {
            output.picture("compare"): pictures.plot(cells, logs, what, diverged),
            output.beside("against").picture("against"): pictures.plot_against(cells, records, what, against)
            if against
            else None,
        },
    )
    if moved:
        print(moved)
    return [tables.line(*pair, targets, what) for pair in zip(cells, records, strict=True)]


def _try_the_task(inputs: Sequence[Inputs]) -> bool:
    """Print what the user must be told about the task, once. Returns whether it has an accuracy."""
    distinct = {
        (each.settings.shuffle, each.settings.validation, each.settings.level): each for each in inputs
    }
    notices, has_labels = list[str](), False
    for each in distinct.values():
        trainer = Trainer(each.settings, each.dataset)
        notices, has_labels = notices + trainer.notices, trainer.has_labels
    for notice in dict.fromkeys(notices):
        print(notice)
    return has_labels
