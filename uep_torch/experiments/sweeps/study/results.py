"""Running the study, and its table and picture."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ... import report
from ...data.base import SAMPLE
from ...report import Record
from ...settings import Settings
from ...training.run_folder import RunFolder
from ..parallel import each, run_all
from .contenders import TARGETS, Entry, Study, settings_of, step_time, training_of
from .tuning import TUNING_SEED, Tuned, curve_of, place, steps_to, tune

#: The rows of the picture. The tables have all contenders.
PICTURED = ("wait for all", "mds", "ew", "importance", "a smaller batch with mds", "sample with mds")


def run(study: Study, jobs: int) -> list[Record]:
    """Tune, train and write `time-to-accuracy.csv`, `.md` and `.png`. Returns one record a cell and seed."""
    cells = [
        Entry(latency, charged, contender, study.overheads.get(latency, 0.0) * charged)
        for latency, charged, contender in itertools.product(study.latencies, study.charges, study.contenders)
    ]
    records = measure(study, cells, jobs)
    path = study.out / "time-to-accuracy.csv"
    written: dict[Path, Any] = {path: records, path.with_suffix(".md"): tables(records) + "\n"}
    report.save_results(written, {path.with_suffix(".png"): plot(records)})
    return records


def measure(study: Study, cells: Sequence[Entry], jobs: int) -> list[Record]:
    """Tune each cell, and train it with fresh seeds."""
    names = dict.fromkeys(cell.contender for cell in cells)
    by_contender = [[cell for cell in cells if cell.contender == name] for name in names]
    tuned: dict[Entry, Tuned] = {}
    for found in each([functools.partial(tune, study, some) for some in by_contender], jobs, "tuning"):
        tuned.update(found)
    runs = {}
    for cell, seed in itertools.product(cells, range(TUNING_SEED + 1, TUNING_SEED + 1 + study.seeds)):
        training = training_of(study, cell, tuned[cell].choice)
        fresh = training.replace(lr=tuned[cell].lr, seed=seed, stop_accuracy=TARGETS[-1])
        runs[cell, seed] = place(study, fresh, "fresh")
    run_all(list(runs.values()), jobs, "fresh seeds")
    return [_record(study, cell, tuned[cell], run) for (cell, _), run in runs.items()]


def _record(study: Study, cell: Entry, tuned: Tuned, run: Settings) -> Record:
    pace, curve = step_time(study, cell, tuned.choice), curve_of(run)
    times = {f"time_to_{target:.2f}": steps_to(target, curve) * pace for target in TARGETS}
    summary, (kind, _, source) = RunFolder.of(run).read_summary() or {}, cell.latency.partition(":")
    return {
        **cell._asdict(),
        "latency": f"{kind}:{Path(source).name}",  # a file's folder is no part of the result
        "lr": tuned.lr,
        **tuned.choice._asdict(),
        "tmax": settings_of(study, cell, tuned.choice).tmax,
        "seed": run.seed,
        "step_time": pace,
        **{name: time if time < math.inf else None for name, time in times.items()},
        "status": summary["status"],
        "last_accuracy": summary["test_accuracy"],
        "dataset": summary["dataset"],
    }


def grouped(records: Sequence[Record], *names: str) -> dict[tuple[Any, ...], list[Record]]:
    groups: dict[tuple[Any, ...], list[Record]] = {}
    for record in records:
        groups.setdefault(tuple(record[name] for name in names), []).append(record)
    return groups


def _chosen(record: Record) -> str:
    parts = [
        f"rate {record['lr']:g}",
        record["quorum"] and f"quorum {record['quorum']}",
        record["reply_share"] and f"a deadline that {record['reply_share']:.0%} meet",
        record["workers"] and f"{record['workers']} workers",
        record["encoding"] == "factored" and "factored",
        record["sample"] < 1 and f"sample 1/{1 / record['sample']:.0f}",
        record["stragglers"] and f"stragglers {record['stragglers']}",
        record["batch"] < 1 and f"1/{1 / record['batch']:.0f} of the batch",
    ]
    return ", ".join(filter(None, parts))


def _with_overhead(records: Sequence[Record]) -> str:
    overhead = max(record["overhead"] for record in records)
    return f", overhead {overhead:g}" if overhead else ""


def tables(records: Sequence[Record]) -> str:
    """One Markdown table for each latency, with and without `charge_work`."""
    parts = []
    for (latency, charged), some in grouped(records, "latency", "charge_work").items():
        lines: list[Record] = [
            {
                "scheme": contender,
                "its choice": _chosen(seeds[0]),
                **{f"to {t:.2f}": report.time_to([s[f"time_to_{t:.2f}"] for s in seeds]) for t in TARGETS},
                "diverged": sum(seed["status"] == "diverged" for seed in seeds),
            }
            for (contender,), seeds in grouped(some, "contender").items()
        ]
        work = f"work {'charged' if charged else 'not charged'}{_with_overhead(some)}"
        data = f", on {SAMPLE}" * (some[0]["dataset"] == SAMPLE)
        parts.append(f"`{latency}`, {work}{data}\n\n{report.table(lines)}")
    return "\n\n".join(parts)


def plot(records: Sequence[Record]) -> Figure | None:
    column = f"time_to_{TARGETS[-1]:.2f}"
    if not (records := [record for record in records if record["contender"] in PICTURED]):
        return None
    groups = grouped(records, "latency")
    figure, axes = report.panels(len(groups), min(2, len(groups)), sharex=True, sharey=True)
    figure.set_figwidth(10)
    for panel, ((latency,), some) in zip(axes, groups.items(), strict=False):
        for (charged, contender), seeds in grouped(some, "charge_work", "contender").items():
            times = [seed[column] for seed in seeds if seed[column] is not None]
            heights = [PICTURED.index(contender) + (0.17 if charged else -0.17)] * len(times)
            label = "work charged" if charged else "work free"
            panel.plot(
                times,
                heights,
                "o",
                color="#D55E00" if charged else "#0072B2",
                alpha=0.6,
                markersize=4,
                label=label,
            )
        panel.set_yticks(range(len(PICTURED)), PICTURED)
        panel.set(title=latency + _with_overhead(some), ylim=(len(PICTURED) - 0.5, -0.5))
    if any(record[column] for record in records):
        report.log_time(axes[0])
    figure.suptitle(
        f"Simulated time to a test accuracy of {TARGETS[-1]}. One dot for each seed that got there."
    )
    return figure
