"""How sparse the operands of MNIST's gradient products are, and Gaussians fitted to the rest."""

from __future__ import annotations

import itertools
import statistics

import numpy as np
import torch
from torch import Tensor, nn

from .. import report
from ..report import Record
from ..settings import Settings
from ..training.trainer import Trainer
from .base import Options, paper_points
from .mnist import whole_mnist

STEP = 389
THRESHOLDS = {"gradients": 1e-5, "weights": 1e-4, "inputs": 1e-4}


def _operands(trainer: Trainer, step: int) -> dict[tuple[str, int], Tensor]:
    """Each layer's incoming gradient, weight and input, at one step of exact training."""
    found = {}

    def keep(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        number = list(trainer.layers).index(layer) + 1
        found["weights", number], found["inputs", number] = layer.get_parameter("weight").clone(), inputs[0]
        output.register_hook(lambda grad: found.__setitem__(("gradients", number), grad))

    for index, batch in enumerate(itertools.islice(trainer.batches(1), step + 1)):
        if index == min(step, trainer.epoch_steps - 1):
            for layer in trainer.layers:
                layer.register_forward_hook(keep)
        trainer.step(batch)
    return {key: value.detach().flatten().float().cpu() for key, value in found.items()}


def table(options: Options) -> list[Record]:
    dataset, settings = whole_mnist(options), Settings.of(scheme="exact", **options.settings)
    with torch.random.fork_rng([]):
        seeds = range(1 if options.quick else options.seeds)
        taken = [
            _operands(Trainer(settings.replace(seed=s), dataset), 20 if options.quick else STEP)
            for s in seeds
        ]
    figure, axes = report.panels(9, 3)
    records = []
    for panel, (kind, layer) in zip(axes, itertools.product(THRESHOLDS, (1, 2, 3)), strict=True):
        values = torch.cat([each[kind, layer] for each in taken]).numpy()
        dense = values[np.abs(values) > THRESHOLDS[kind]]
        sparsity, fit = (
            1 - len(dense) / len(values),
            statistics.NormalDist(float(dense.mean()), float(dense.std())),
        )
        paper = paper_points("sparsity", "layer", "sparsity", operand=kind).get(layer)
        gap = None if paper is None else abs(sparsity - paper)
        records.append(
            {
                "operand": kind,
                "layer": layer,
                "sparsity": sparsity,
                "paper": paper,
                "gap": gap,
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
    report.save(figure, options.out / "sparsity.png")
    report.write_csv(options.out / "sparsity.csv", records)
    gaps: list[Record] = [dict(itertools.islice(each.items(), 5)) for each in records if each["paper"]]
    report.write_csv(options.out / "sparsity-gaps.csv", gaps)
    return gaps
