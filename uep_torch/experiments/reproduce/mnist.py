"""The paper's MNIST curves."""

from __future__ import annotations

import itertools

import numpy as np

from .. import data, report
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..sweeps.parallel import placed, run_all
from ..training.run_folder import RunFolder
from . import published_rule
from .base import FigureOptions, PaperCurve, publish
from .points import paper_points

PARTITIONS = ("rxc", "cxr")
DEADLINES = (0.25, 0.5, 1.0, 2.0)
STEPS = (500, 1000, 1500, 2000)
SMOOTHING = 50
QUICK_STEPS = 60


def whole_mnist(options: FigureOptions) -> data.Dataset:
    dataset = data.load("mnist", options.settings.get("data_dir"), options.settings.get("offline", False))
    # --quick tries the command out, and may do so on any data in MNIST's format.
    if dataset.name != "mnist" and not (options.quick and dataset.name != "mnist-sample"):
        raise UserError(
            f"the paper's figures need the whole of MNIST, with its published checksums. {dataset.notice} "
            "Give --data-dir a folder that holds MNIST, or allow the download"
        )
    if dataset.notice:
        print(dataset.notice)
    return dataset


def _mean_curves(options: FigureOptions) -> dict[tuple[str, float, str], np.ndarray]:
    """Each step's training accuracy, averaged over seeds and smoothed, by partition, deadline and curve."""
    whole_mnist(options)
    cells = {}
    for partition, tmax, curve in itertools.product(PARTITIONS, DEADLINES, published_rule.CURVES):
        settings = Settings.of(scheme=published_rule.CURVES[curve], eval_every=10**6, **options.settings)
        if settings.waits:  # otherwise every panel uses the same runs
            settings = settings.replace(partition=partition, tmax=tmax)
        if options.quick:
            settings = settings.replace(max_steps=QUICK_STEPS)
        folder = options.out / "runs" / "mnist" / settings.label()
        seeds = range(1 if options.quick else options.seeds)
        cells[partition, tmax, curve] = [placed(settings.replace(seed=s), folder / f"seed{s}") for s in seeds]
    by_seed = itertools.chain(*zip(*cells.values(), strict=True))
    run_all(list(by_seed), options.jobs, "MNIST runs")
    means = {
        runs: report.smooth(_accuracies(runs).mean(0), SMOOTHING, centred=True)
        for runs in set(map(tuple, cells.values()))
    }
    return {key: means[tuple(runs)] for key, runs in cells.items()}


def _accuracies(runs: tuple[Settings, ...]) -> np.ndarray:
    for folder in map(RunFolder.of, runs):
        if (folder.read_summary() or {})["status"] == "diverged":
            raise UserError(f"{folder.path} diverged, so its curve cannot be drawn; report this as a bug")
    return np.array([[row["train_accuracy"] for row in RunFolder.of(run).read_rows()] for run in runs])


def curves(options: FigureOptions) -> list[Record]:
    found = []
    for (partition, tmax, curve), accuracy in _mean_curves(options).items():
        paper = paper_points(
            "mnist_accuracy", "step", "train_accuracy", partition=partition, tmax=tmax, scheme=curve
        )
        steps = np.arange(0, len(accuracy), 10)
        found.append(
            PaperCurve(
                f"{partition}, tmax={tmax:g}", published_rule.label(curve), steps, accuracy[steps], paper
            )
        )
    return publish("mnist", found, options, x="step", y="training_accuracy", columns=4)


def against_deadline(options: FigureOptions) -> list[Record]:
    means, found = _mean_curves(options), []
    length = len(next(iter(means.values())))
    steps = [step for step in STEPS if step < length] or [length - 1]
    for partition, step, curve in itertools.product(PARTITIONS, steps, published_rule.CURVES):
        paper = paper_points(
            "mnist_accuracy_vs_tmax", "tmax", "train_accuracy", step=step, scheme=curve, partition=partition
        )
        ours = np.array([means[partition, tmax, curve][step] for tmax in DEADLINES])
        found.append(
            PaperCurve(
                f"{partition}, step {step}", published_rule.label(curve), np.array(DEADLINES), ours, paper
            )
        )
    return publish("deadline", found, options, x="tmax", y="training_accuracy", columns=len(steps))
