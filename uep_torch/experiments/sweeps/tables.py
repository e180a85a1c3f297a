"""The tables of a comparison: a record for each run, and a line and a summary for each contender."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from .. import naming, report, settings_file
from ..data.base import SAMPLE
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..training.evaluations import Race
from ..training.progress import Status
from ..training.run_folder import Row, RunFolder
from .entries import NOT_SWEPT
from .grid import Cell

#: Of `summary.csv`, which repeats it in every row.
FORMAT_VERSION = 2
_TARGETS = (0.8, 0.9)
COARSE = "≤ marks runs that were evaluated too rarely for this target. For their true times, run them anew."


class Measure(NamedTuple):
    """What a comparison reports.

    Attributes:
        split: What was evaluated: `test` or `validation`.
        what: `accuracy` or `loss`.
        has_times: Whether the contenders have one clock.
    """

    split: str
    what: str
    targets: Sequence[float]
    has_times: bool = True

    @classmethod
    def of(
        cls, validation: Sequence[int], has_labels: bool, targets: Sequence[float] | None, has_times: bool
    ) -> Measure:
        """From each contender's `validation`. Without `targets`, an accuracy has the usual ones."""
        if len(set(validation)) > 1:
            raise UserError(
                "the contenders differ in validation, so they would be judged on different examples; give "
                "all the same --validation"
            )
        if has_labels and not all(0 < target <= 1 for target in targets or ()):
            raise UserError(f"--targets must be accuracies from 0 to 1, not {targets}")
        split, what = "validation" if validation[0] else "test", "accuracy" if has_labels else "loss"
        return cls(split, what, targets or (_TARGETS if has_labels else ()), has_times)

    @property
    def column(self) -> str:
        return f"{self.split}_{self.what}"


def record(
    title: str, seed: int, folder: RunFolder, rows: list[Row], measure: Measure, *, waits: bool
) -> Record:
    """A run's summary, and its time to each target. `waits` says whether it has workers."""
    found = {"run": title, "seed": seed, "folder": folder.path.parent.name, **(folder.read_summary() or {})}
    found.pop("code", None)
    is_timed = waits and measure.has_times
    found["simulated_time"] = found["simulated_time"] if waits else None
    race = Race(measure.column, measure.targets, rows if is_timed else ())
    for target in measure.targets:
        found[f"time_to_{target:g}"] = race.times.get(target)
        found[f"time_to_{target:g}_is_coarse"] = target in race.coarse
    return found


def line(seeds: list[Record], measure: Measure) -> Record:
    kept, what = sound(seeds), measure.what

    def column(key: str, form: str) -> str:
        values = [seed[key] for seed in kept if seed[key] is not None]
        return report.spread(values, form) if values else "-"

    def time_to(name: str) -> str:
        return "≤ " * any(seed[f"{name}_is_coarse"] for seed in seeds) + report.time_to(
            [seed[name] for seed in seeds]
        )

    recovered = [seed["recovered"] for seed in seeds if seed["recovered"] is not None]
    times = {f"time to {target:g}": time_to(f"time_to_{target:g}") for target in measure.targets}
    times = {"simulated time": column("simulated_time", ",.0f"), **times}
    if seeds[0]["simulated_time"] is None or not measure.has_times:
        times = dict.fromkeys(times, "no workers") if measure.has_times else {}
    return {
        "run": seeds[0]["run"],
        **({"data": SAMPLE} if seeds[0]["dataset"] == SAMPLE else {}),
        "seeds": str(len(kept))
        + (f" (+{len(seeds) - len(kept)} diverged)" if len(kept) < len(seeds) else ""),
        **{
            f"{split} {what}": column(f"{split}_{what}", ".3f" if what == "accuracy" else ".3g")
            for split in (measure.split, "train")
        },
        "recovered": f"{statistics.fmean(recovered):.1%}" if recovered else "-",
        **times,
    }


def text(records: Sequence[list[Record]], measure: Measure, why_no_times: str | None) -> str:
    """The table of these contenders' runs, and below it whatever a reader must know of it."""
    table = report.table([line(seeds, measure) for seeds in records])
    unused = [
        f"{seeds[0]['run']} ended inside its warm-up, and so never used its scheme."
        for seeds in records
        if any(seed["simulated_time"] == 0 and seed["warmup_end"] in (None, seed["epochs"]) for seed in seeds)
    ]
    return "\n".join(filter(None, [table, why_no_times, COARSE if "| ≤ " in table else None, *unused]))


def sound(seeds: list[Record]) -> list[Record]:
    return [seed for seed in seeds if seed["status"] != Status.DIVERGED]


def summary(seeds: list[Record], measure: Measure) -> Record:
    """The numbers of a `line`. As there, only `recovered` and the times to targets count all seeds."""
    found: dict[str, Any] = {
        "run": seeds[0]["run"],
        "dataset": seeds[0]["dataset"],
        "seeds": len(sound(seeds)),
        "diverged": len(seeds) - len(sound(seeds)),
    }
    finals = [f"{split}_{measure.what}" for split in dict.fromkeys(["test", "train", measure.split])]
    times = [f"time_to_{target:g}" for target in measure.targets]
    is_timed = measure.has_times and seeds[0]["simulated_time"] is not None
    for name in (*finals, "recovered", "simulated_time", *times):
        counted = seeds if name in ("recovered", *times) else sound(seeds)
        values = [
            seed[name]
            for seed in counted
            if seed[name] is not None and (is_timed or name != "simulated_time")
        ]
        found[f"{name}_mean"], found[f"{name}_std"] = (
            report.mean_and_deviation(values) if values else (None, None)
        )
        if name in times:
            found[f"{name}_count"] = len(values) if is_timed else None
            found[f"{name}_is_coarse"] = any(seed[f"{name}_is_coarse"] for seed in seeds)
    return {**found, "format_version": FORMAT_VERSION}


def values_of(run: Settings, *, ignored: bool = False) -> dict[str, Any]:
    """A run's settings and its scheme's options, by name. `ignored` adds those with no effect."""
    left_out = {"seed", "options", *NOT_SWEPT, *(() if ignored else naming.ignored(run))}
    found = {name: value for name, value in settings_file.saved_values(run).items() if name not in left_out}
    return found | settings_file.options_by_column(run)


def setting_columns(cells: Sequence[Cell], taken: set[str]) -> list[Record]:
    """Each cell's settings and options that differ between cells. A name that is `taken` gets a prefix."""
    given = [values_of(cell.first, ignored=True) for cell in cells]
    names = dict.fromkeys(name for each in given for name in each)
    differing = [name for name in names if len({repr(each.get(name)) for each in given}) > 1]
    return [
        {f"setting_{name}" if name in taken else name: _plain(own.get(name)) for name in differing}
        for own in (values_of(cell.first) for cell in cells)
    ]


def _plain(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, tuple) else value
