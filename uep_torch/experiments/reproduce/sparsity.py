"""How sparse the operands of MNIST's gradient products are, and Gaussians fitted to the rest."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .. import report
from ..report import Record
from ..settings import Settings
from ..training.operands import PAPERS_STEP, operands_at
from ..training.trainer import Trainer
from .base import FigureOptions
from .mnist import whole_mnist
from .points import paper_points

THRESHOLDS = {"gradients": 1e-5, "weights": 1e-4, "inputs": 1e-4}
#: Not the text's: an epoch and a threshold at which the gradients match. They were found by searching.
SEARCHED_EPOCH, SEARCHED_THRESHOLD = 2, 1e-4
_SEARCHED = "in epoch 2, at 1e-4 (found by searching)"


def table(options: FigureOptions) -> list[Record]:
    dataset, settings = whole_mnist(options), Settings.of(scheme="exact", **options.settings)
    with torch.random.fork_rng([]):
        seeds = range(1 if options.quick else options.seeds)
        settings, step = (settings.replace(epoch_steps=21), 20) if options.quick else (settings, PAPERS_STEP)
        taken, later = (
            [operands_at(Trainer(settings.replace(seed=s), dataset), step, epoch) for s in seeds]
            for epoch in (1, SEARCHED_EPOCH)
        )
    figure, axes = report.panels(9, 3)
    records = []
    for panel, (kind, layer) in zip(axes, itertools.product(THRESHOLDS, (1, 2, 3)), strict=True):
        values = torch.cat([each[kind, layer].flatten() for each in taken]).numpy()
        dense = values[np.abs(values) > THRESHOLDS[kind]]
        sparsity, fit = (
            1 - len(dense) / len(values),
            statistics.NormalDist(float(dense.mean()), float(dense.std())),
        )
        paper = paper_points("sparsity", "layer", "sparsity", operand=kind).get(layer)
        gap = None if paper is None else abs(sparsity - paper)
        sizes = torch.cat([each[kind, layer].flatten() for each in later]).abs()
        searched = float((sizes <= SEARCHED_THRESHOLD).float().mean()) if kind == "gradients" else ""
        records.append(
            {
                "operand": kind,
                "layer": layer,
                "sparsity": sparsity,
                "paper": paper,
                "gap": gap,
                _SEARCHED: searched,
                "mean": fit.mean,
                "deviation": fit.stdev,
            }
        )
        edges = panel.hist(dense, 80, density=True, label="entries above the threshold")[1]
        panel.plot(edges, [fit.pdf(edge) for edge in edges], label="Gaussian fit")
        panel.set_title(
            f"{kind} {layer}: {sparsity:.2%} zero" + (f" (paper {paper:.2%})" if paper else ""), size="medium"
        )
        panel.locator_params(axis="x", nbins=4)
    gaps: list[Record] = [dict(itertools.islice(each.items(), 6)) for each in records if each["paper"]]
    tables: dict[Path, Sequence[Record]] = {
        options.out / "sparsity.csv": records,
        options.out / "sparsity-gaps.csv": gaps,
    }
    report.save_results(tables, {options.picture("sparsity"): figure})
    return gaps
