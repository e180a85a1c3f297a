"""A grid of runs, side by side."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...nn import revert
from .. import report
from ..output import Output
from ..report import Record
from ..training.inputs import Inputs
from ..training.pitfalls import require_scheme_is_used
from ..training.run_folder import RunFolder
from ..training.trainer import Trainer
from . import clocks, combinations, grid, means, pictures, reusing, spreading, tables, tuning
from .axes import DEFAULT_AXES, PLURALS
from .entries import NOT_SWEPT
from .parallel import placed, run_all
from .processes import Jobs
from .results import Comparison, Entrant, Run


def compare(
    given: Mapping[str, list[Any]],
    output: Output,
    targets: Sequence[float] | None,
    jobs: Jobs,
    *,
    tune: Sequence[str] = (),
    baselines: bool = False,
    against: str | None = None,
    cluster: Any = None,
) -> Comparison:
    """Tune, finish every run, and write the CSV files and the pictures.

    Args:
        given: The values of each setting, and of the task.
        targets: The accuracies to reach, or the losses if there are no class labels.
        against: The swept number against which the final result is drawn too.
        cluster: A Dask scheduler's address or client, whose workers then do the runs.
    """
    if cluster is not None:
        paths = [given[name][0] for name in ("data_dir", "warm_start") if name in given]
        with spreading.connected(
            cluster, output.folder, [each for each in paths if Path(each).exists()]
        ) as workers:
            return compare(given, output, targets, workers, tune=tune, baselines=baselines, against=against)
    axes = {**DEFAULT_AXES, **given}
    values = {name: axes.pop(name)[0] for name in NOT_SWEPT if name in axes}
    axes = {
        name: axes[name] for name in [*(name for name in PLURALS if name in axes and name != "seed"), *axes]
    }
    points, trials = grid.points(values, axes, baselines=baselines), None
    if tune := tuning.checked(tune, points):
        built = filter(None, combinations.build_each(points, quietly=True))
        candidates = [Inputs.read(placed(run, output.folder)) for run in built]
        reusing.require_current(candidates, output.folder)
        validation = [each.settings.validation for each in candidates]
        measure = tables.Measure.of(validation, _try_the_task(candidates), targets, True)
        points, trials = tuning.tuned(points, tune, measure, output.folder, jobs)
    cells = grid.cells(points, axes, output.folder, tune)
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
    labels, common = pictures.labels_of(cells)
    contenders = [
        Entrant(cell.title, [Run(RunFolder.of(run).path) for run in cell.runs.values()], label, cell.choice)
        for cell, label in zip(cells, labels, strict=True)
    ]
    _save(
        found := Comparison(output.folder, contenders, measure, why_no_times, common),
        cells,
        trials,
        output,
        against,
    )
    means.write(output.folder, contenders)
    return found


def _save(
    found: Comparison,
    cells: Sequence[grid.Cell],
    trials: Sequence[Record] | None,
    output: Output,
    against: str | None,
) -> None:
    records, summaries = found._records, found._summaries
    taken = {"warm_start"}.union(*summaries, *(each for seeds in records for each in seeds))
    columns = tables.setting_columns(cells, taken)
    written: dict[Path, Any] = {
        output.table("results"): [
            {**each, **own} for seeds, own in zip(records, columns, strict=True) for each in seeds
        ],
        output.beside("summary").table("summary"): [
            {"run": each["run"], **own, **each} for each, own in zip(summaries, columns, strict=True)
        ],
        **({output.beside("tuning").table("tuning"): trials} if trials else {}),
    }
    beside = pictures.plot_against(cells, records, found._measure, against) if against else None
    report.save_results(
        written,
        {output.picture("compare"): found.plot(), output.beside("against").picture("against"): beside},
    )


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
