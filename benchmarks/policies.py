"""The example policies on MNIST, each tuned alike: `python -m benchmarks.policies TRACE`. It resumes.

Each one's deadline and rate are tuned with a seed of their own, on held-out training images. Fresh seeds then
give the simulated time to a test accuracy of 0.90.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from uep_torch._support.files import write_text
from uep_torch.experiments import data, plugins, report
from uep_torch.experiments.errors import UserError
from uep_torch.experiments.report import Record
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps.study.results import grouped
from uep_torch.experiments.sweeps.study.tuning import FIRST_RATE, TUNING_SEED, best_rate, steps_to
from uep_torch.experiments.training.progress import Progress
from uep_torch.experiments.training.trainer import Diverged, Trainer

TARGET, EPOCHS, HELD_OUT = 0.90, 10, 5000
POLICIES = ("none", "skip-zeros", "inputs-first", "retry", "windows", "together", "memory", "sparsify")
CONTENDERS: dict[str, dict[str, Any]] = {
    **{name: {"scheme": "ew", "partition": "cxr", "policy": name} for name in POLICIES},
    "mds": {"scheme": "mds", "encoding": "factored"},
}
#: Mostly from the longest down. A long one needs few steps, and its time then cuts the later trials short.
DEADLINES = {
    "work not charged": (2, 1, 0.5, 0.25, 0.125, 4),
    "work charged": (8, 4, 2, 1, 0.5),
    "trace with its overhead": (6, 4, 3, 2.2, 1.8, 1.6, 1.45),
}


def curve(settings: Settings, limit: float = math.inf) -> list[tuple[Any, float]]:
    """(simulated time, held-out accuracy) at each evaluation, until the target or the `limit` of time."""
    trainer = Trainer(settings, data.load("mnist", settings.data_dir, settings.offline))
    trainer.use(settings.config())
    found, progress = [], Progress()
    due = progress.next_evaluation(settings)
    for batch in itertools.chain.from_iterable(map(trainer.batches, range(1, settings.epochs + 1))):
        try:
            row, waited = trainer.step(batch, progress.step)
        except Diverged:
            break
        progress.step, progress.simulated_time = progress.step + 1, progress.simulated_time + waited
        if progress.step == due or progress.simulated_time > limit:
            found.append((progress.simulated_time, trainer.evaluate(trainer.held_out)["accuracy"]))
            due = progress.next_evaluation(settings)
            if found[-1][1] >= TARGET or progress.simulated_time > limit:
                break
        if not math.isfinite(row["train_loss"]):
            break
    return found


def tuned(base: Settings, deadlines: Sequence[float], held_out: int) -> Settings:
    """The deadline and rate that reach the target soonest. A trial stops once it cannot win."""
    best, soonest = base.replace(tmax=deadlines[0], lr=FIRST_RATE), math.inf

    def trial(candidate: Settings) -> list[tuple[Any, float]]:
        nonlocal best, soonest
        found = curve(candidate.replace(seed=TUNING_SEED, validation=held_out), soonest)
        if (time := steps_to(TARGET, found)) < soonest:
            best, soonest = candidate, time
        return found

    for tmax in deadlines:
        best_rate(best.lr, lambda lr, tmax=tmax: trial(base.replace(tmax=tmax, lr=lr)))  # type: ignore[misc]
    return best


def measure(base: Settings, column: str, name: str, seeds: int, held_out: int) -> list[Record]:
    chosen = tuned(
        base.replace(**CONTENDERS[name]), [math.inf] if name == "mds" else DEADLINES[column], held_out
    )
    times = {seed: steps_to(TARGET, curve(chosen.replace(seed=seed))) for seed in range(1, seeds + 1)}
    which = {"workers": column, "contender": name, "tmax": chosen.tmax, "lr": chosen.lr}
    return [
        {**which, "seed": seed, "time": time if time < math.inf else None} for seed, time in times.items()
    ]


def cell(seeds: list[Record]) -> str:
    times = [each["time"] for each in seeds if each["time"] is not None]
    if len(times) < len(seeds):
        return f"{len(seeds) - len(times)} of {len(seeds)} never"
    mean, deviation = report.mean_and_deviation(times)
    return f"{mean:,.0f} ± {(deviation or 0) / math.sqrt(len(times)):,.0f}"


def draw(records: list[Record], path: Path) -> None:
    figure, axes = report.panels(len(DEADLINES), len(DEADLINES), sharey=True)
    for panel, ((column,), some) in zip(axes, grouped(records, "workers").items(), strict=True):
        for (name,), seeds in grouped(some, "contender").items():
            times, height = [each["time"] for each in seeds if each["time"]], list(CONTENDERS).index(name)
            panel.plot(
                times, [height] * len(times), "o", color=report.colour(CONTENDERS[name]["scheme"]), alpha=0.6
            )
        panel.set(title=column, xlabel="simulated time", ylim=(len(CONTENDERS) - 0.5, -0.5))
        panel.set_yticks(range(len(CONTENDERS)), CONTENDERS)
        if any(each["time"] for each in some):
            report.log_time(panel)
    title = (
        f"Time to a test accuracy of {TARGET:.2f}: ew under each policy, and mds. A dot is a seed that got "
        "there."
    )
    report.set_title(figure, title)
    report.save(figure, path)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, help="times of at least 15 workers")
    parser.add_argument("--overhead", type=float, default=0.67, help="of the trace (default: %(default)s)")
    parser.add_argument("--data-dir", help="a folder with MNIST")
    parser.add_argument("--offline", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("runs/policies"))
    arguments = parser.parse_args(argv)
    plugins.load([str(Path(__file__).parents[1] / "examples" / "policies.py")])
    recipe: dict[str, Any] = {
        "epochs": EPOCHS,
        "shuffle": True,
        "eval_every": 20,
        "eval_growth": 0.05,
        "threads": 1,
    }
    try:
        free = Settings.of(data_dir=arguments.data_dir, offline=arguments.offline, **recipe)
        charged = free.replace(charge_work=True)
        traced = charged.replace(latency=f"trace:{arguments.trace.resolve()}", overhead=arguments.overhead)
        dataset = data.load("mnist", free.data_dir, free.offline)
    except (UserError, ValueError) as error:
        sys.exit(f"error: {error}")
    print(dataset.notice or "")
    arguments.out.mkdir(parents=True, exist_ok=True)
    records, bases = list[Record](), zip(DEADLINES, (free, charged, traced), strict=True)
    for (column, base), name in itertools.product(bases, CONTENDERS):
        inputs = f"{dataset.name}, {base.config().latency!r}, {base.overhead}, {arguments.seeds} seeds"
        path = arguments.out / f"{column}, {name}.json".replace(" ", "-")
        if not path.exists():
            found = measure(base, column, name, arguments.seeds, min(HELD_OUT, len(dataset.train) // 7))
            write_text(path, json.dumps({"format_version": 1, "inputs": inputs, "seeds": found}))
        if (saved := json.loads(path.read_text()))["inputs"] != inputs:
            sys.exit(f"error: {path} was made with {saved['inputs']}; choose another --out")
        records += [{**each, "dataset": dataset.name} for each in saved["seeds"]]
        print(f"{column}, {name}: {cell(saved['seeds'])}", flush=True)
    report.write_csv(arguments.out / "policies.csv", records)
    draw(records, arguments.out / "policies.png")
    table = [
        {"contender": name, **{column: cell(seeds) for (column,), seeds in grouped(own, "workers").items()}}
        for (name,), own in grouped(records, "contender").items()
    ]
    print(f"\n{report.table(table)}\n\nThe CSV and a picture are in {arguments.out}")


if __name__ == "__main__":
    main()
