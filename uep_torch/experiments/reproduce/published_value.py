"""The paper's training accuracy for a run that has the settings of one of its curves."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from typing import Any

from .. import naming, settings_file
from ..settings import Settings
from ..training.progress import LAST_STEPS
from .points import paper_points

#: The paper's `repetition` curves follow another rule than our scheme of that name.
_SCHEMES = ("exact", "uncoded", "now", "ew")
#: These do not change what a step learns. The partition and the deadline choose the curve.
_HARMLESS = {
    "scheme", "partition", "tmax", "seed", "epochs", "max_steps", "eval_every", "eval_growth", "log_error",
    "stop_accuracy", "stop_train_accuracy", "device", "product_device", "threads", "channels_last",
    "data_dir", "offline", "run_dir", "resume",
}  # fmt: skip
_DATASETS = ("mnist", "mnist-sample", "cifar10", "cifar10-binary", "cifar10-images")


def beside_the_paper(settings: Settings, summary: Mapping[str, Any]) -> str | None:
    """What the paper's curve and its exact training show where this run ended, if it published the curve."""
    if not (_has_the_papers_settings(settings) and summary["dataset"] in _DATASETS):
        return None
    if settings.task == "mnist":
        where = {"partition": settings.partition, "tmax": settings.tmax}
        where = where if settings.waits else {"partition": "rxc", "tmax": 0.5}  # every panel has this curve
        file, x, span = "mnist_accuracy", "step", range(summary["steps"] - LAST_STEPS, summary["steps"])
    elif not settings.waits or (settings.partition, settings.tmax) == ("rxc", 1):
        file, x, span, where = (
            "cifar10_accuracy",
            "epoch",
            range(summary["epochs"] - 1, summary["epochs"] + 1),
            {},
        )
    else:
        return None
    values = {}
    for scheme in (settings.scheme, "exact"):
        points = paper_points(file, x, "train_accuracy", scheme=scheme, **where)
        if not (near := [y for at, y in points.items() if at in span]):
            return None
        values[scheme] = statistics.fmean(near)
    text = f"train accuracy {values[settings.scheme]:.2f} at this {x}"
    if settings.waits:
        text += f", and {values['exact']:.2f} with exact gradients"
    return text + (" (on the whole of MNIST)" if summary["dataset"] == "mnist-sample" else "")


def _has_the_papers_settings(settings: Settings) -> bool:
    free = _HARMLESS | naming.ignored(settings)
    if settings.has_usual_workers():
        free.add("workers")
    if settings.backend == "coded":
        free.add("backend")
    usual = settings_file.defaults(settings.task)
    return settings.scheme in _SCHEMES and all(getattr(settings, n) == usual[n] for n in usual.keys() - free)
