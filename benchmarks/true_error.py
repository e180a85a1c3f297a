"""Each MNIST layer's true error against the deadline: `python -m benchmarks.true_error [--data-dir DIR]`.

All schemes are measured on the same batches, at the weights after 389 steps of exact training.
"""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

import uep_torch as uep
from uep_torch.experiments import data, report
from uep_torch.experiments.errors import UserError
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.training.operands import PAPERS_STEP
from uep_torch.experiments.training.trainer import Trainer

SCHEMES = ("uncoded", "ew", "importance")
DEADLINES = (0.125, 0.25, 0.5, 1, 2, 4, 8, 16)
LAYERS = {"dense3": "layer 3, at the output", "dense2": "layer 2", "dense1": "layer 1, at the input"}
QUANTITIES = {"gradient_error": "true error, ‖ĝ − g‖ / ‖g‖", "gradient_cosine": "cosine of ĝ and g"}


def of_seed(dataset: data.Dataset, seed: int, batches: int) -> Iterator[tuple[tuple[str, float, str], dict]]:
    """The means over the batches, by scheme, deadline and layer."""
    trainer = Trainer(Settings.of(seed=seed, threads=1), dataset)
    epoch = trainer.batches(1)
    for batch in itertools.islice(epoch, PAPERS_STEP):
        trainer.step(batch)
    frozen = Trainer(trainer.settings.replace(log_error=True), dataset)
    following = list(itertools.islice(epoch, batches))
    for scheme, deadline in itertools.product(SCHEMES, DEADLINES):
        frozen.use(uep.UEPConfig(scheme=scheme, tmax=deadline))
        rows = []
        for batch in following:
            frozen.model.load_state_dict(trainer.model.state_dict())
            rows.append(frozen.step(batch)[0])
        for layer in LAYERS:
            means = {what: statistics.fmean(row[f"{layer}_{what}"] for row in rows) for what in QUANTITIES}
            yield (scheme, deadline, layer), means


def measure(dataset: data.Dataset, seeds: int, batches: int) -> list[dict]:
    by_seed, records = [dict(of_seed(dataset, seed, batches)) for seed in range(seeds)], []
    for key in by_seed[0]:
        records.append(record := dict(zip(("scheme", "deadline", "layer"), key, strict=True)))
        for what in QUANTITIES:
            values = [each[key][what] for each in by_seed]
            record[what] = round(statistics.fmean(values), 4)
            record[f"{what}_standard_error"] = round(statistics.stdev(values) / math.sqrt(seeds), 4)
    return records


def draw(records: list[dict], title: str, path: Path) -> None:
    figure, axes = report.panels(6, 3, sharex=True, sharey="row")
    for panel, (what, layer) in zip(axes, itertools.product(QUANTITIES, LAYERS), strict=True):
        for scheme, style in zip(SCHEMES, report.styles(SCHEMES), strict=True):
            own = [each for each in records if (each["scheme"], each["layer"]) == (scheme, layer)]
            means, errors = ([each[name] for each in own] for name in (what, f"{what}_standard_error"))
            panel.errorbar(DEADLINES, means, errors, label=scheme, **style)
        report.log_time(panel)
    for top, bottom, name in zip(axes[:3], axes[3:], LAYERS.values(), strict=True):
        top.set_title(name)
        bottom.set_xlabel("deadline")
    for panel, label in zip(axes[::3], QUANTITIES.values(), strict=True):
        panel.set(ylabel=label, ylim=(0, None))
    report.set_title(figure, title)
    report.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir")
    parser.add_argument("--offline", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--batches", type=int, default=100, help="for each seed (default: 100)")
    parser.add_argument("--out", type=Path, default=Path("runs/true-error"))
    arguments = parser.parse_args()
    try:
        dataset = data.load("mnist", arguments.data_dir, arguments.offline)
    except UserError as error:
        sys.exit(f"error: {error}")
    seeds, batches = max(2, arguments.seeds), max(1, arguments.batches)
    with torch.random.fork_rng([]):
        records = measure(dataset, seeds, batches)
    arguments.out.mkdir(parents=True, exist_ok=True)
    report.write_csv(
        arguments.out / "true-error.csv", [{**each, "dataset": dataset.name} for each in records]
    )
    title = f"Weight gradients on {dataset.name}: {seeds} seeds of {batches} batches, with standard errors"
    draw(records, title, arguments.out / "true-error.png")
    print(f"{report.table(records)}\n\nThe table and its picture are in {arguments.out}")


if __name__ == "__main__":
    main()
