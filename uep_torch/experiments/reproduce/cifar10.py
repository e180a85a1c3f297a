"""The paper's CIFAR-10 curves, and our samplers beside them."""

from __future__ import annotations

import itertools
import statistics
from typing import Any

import numpy as np

from .. import data
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..sweeps.parallel import placed, run_all
from ..training.run_folder import RunFolder
from . import published_rule
from .base import FigureOptions, PaperCurve, publish
from .points import paper_points

#: The paper's 30 exact epochs end near 0.755. Ours end at the first epoch past this, and count as 30.
WARMUP_ACCURACY = 0.745
LONGEST_WARMUP = 60
#: A run stops at this training accuracy, since its curve can rise no further.
FITTED = 0.999
RUNS: dict[str, dict[str, Any]] = {
    **{curve: {"scheme": scheme} for curve, scheme in published_rule.CURVES.items()},
    "exact": {"scheme": "exact", "stop_train_accuracy": FITTED},
    "weighted": {"scheme": "weighted", "rescale": True, "stop_train_accuracy": FITTED},
    "importance": {"scheme": "importance", "last_weight_scheme": "same", "stop_train_accuracy": FITTED},
}


def curves(options: FigureOptions) -> list[Record]:
    if unknown := set(options.schemes) - set(RUNS):
        raise UserError(
            f"there is no CIFAR-10 run {', '.join(sorted(unknown))}; choose from {', '.join(RUNS)}"
        )
    base = Settings.of("cifar10", **{"channels_last": True, **options.settings})
    dataset = data.load(base.task, base.data_dir, base.offline)
    if dataset.notice:
        print(dataset.notice)
    if options.quick:
        base = base.replace(epoch_steps=2, batch_size=8, validation=8, warmup_epochs=1, epochs=3)
        warmup = base.replace(scheme="exact", epochs=1)
    else:
        base = base.replace(eval_every=5 * (dataset.epoch_images // base.batch_size))
        length = {"epochs": LONGEST_WARMUP, "warmup_epochs": LONGEST_WARMUP}
        warmup = base.replace(scheme="exact", warmup_accuracy=WARMUP_ACCURACY, **length)
    folder = options.out / "runs" / "cifar10"
    run_all([warmup := placed(warmup, folder / "warmup")], 1, "CIFAR-10 warm-up")
    if not (end := (RunFolder.of(warmup).read_summary() or {})["warmup_end"]):
        raise UserError(
            f"the warm-up in {warmup.run_dir} never passed {WARMUP_ACCURACY}; check that this is CIFAR-10"
        )
    runs = {
        curve: placed(base.replace(**values, warm_start=warmup.run_dir), folder / curve)
        for curve, values in RUNS.items()
    }
    wanted = [run for curve, run in runs.items() if curve in (options.schemes or RUNS)]
    run_all(wanted, options.jobs, "CIFAR-10 runs")
    found = [
        each
        for curve, run in runs.items()
        if RunFolder.of(run).read_summary()
        for each in _curves_of(curve, run, base.warmup_epochs - end)
    ]
    note = f"Data: {dataset.name}. Our warm-up ended at epoch {end}, drawn as epoch {base.warmup_epochs}."
    return publish("cifar10", found, options, x="epoch", y="accuracy", columns=2, note=note)


def _curves_of(curve: str, run: Settings, shift: int) -> list[PaperCurve]:
    rows, name = (
        RunFolder.of(run).read_rows(),
        published_rule.label(curve) + (", rescaled" if run.rescale else ""),
    )
    epochs = itertools.groupby(rows, lambda row: row["epoch"] + shift)
    train = [(epoch, statistics.fmean(row["train_accuracy"] for row in steps)) for epoch, steps in epochs]
    split = "validation" if run.validation else "test"
    held_out = [
        (row["epoch"] + shift, row[f"{split}_accuracy"]) for row in rows if f"{split}_accuracy" in row
    ]
    paper = paper_points("cifar10_accuracy", "epoch", "train_accuracy", scheme=curve)
    series: list[tuple[str, list[tuple[float, float]], dict[float, float]]] = [
        ("training", train, paper),
        (split, held_out, {}),
    ]
    return [
        PaperCurve(panel, name, np.array(ours)[:, 0], np.array(ours)[:, 1], points)
        for panel, ours, points in series
        if ours
    ]
