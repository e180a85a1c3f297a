"""The tables of a comparison: a record for each run, and a line and a summary for each contender."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Sequence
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
_SPREAD = "Means over the seeds, ± one standard deviation:\n"
_NOTES = {
    "| ratio at ": "A ratio is to the first contender with workers, paired by seed, with its 95 % interval.",
    "| ≥ ": "≥ marks a lower bound: a seed that missed the target counts with its whole time.",
    "| ≤ ": "≤ marks runs that were evaluated too rarely for this target. For true times, run them anew.",
    " seen ": '"seen" marks runs that were evaluated too rarely to tell whether they reached this target.',
    " (at an edge)": "A choice at an edge of its values may have a better one beyond it.",
}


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
        return cls(split, what, (_TARGETS if has_labels else ()) if targets is None else targets, has_times)

    @property
    def column(self) -> str:
        return f"{self.split}_{self.what}"


def record(
    title: str, seed: int, folder: RunFolder, rows: list[Row], measure: Measure, *, waits: bool
) -> dict[str, Any]:
    """A run's summary, and its time to each target. `waits` says whether it has workers."""
    found = {"run": title, "seed": seed, "folder": folder.path.parent.name, **(folder.read_summary() or {})}
    found.pop("code", None)
    is_timed = waits and measure.has_times
    found["simulated_time"] = found["simulated_time"] if waits else None
    race = Race(measure.column, measure.targets, rows if is_timed else ())
    for target in measure.targets:
        found[f"time_to_{target:g}"] = race.times.get(target)
        found[f"time_to_{target:g}_is_coarse"] = target in (
            race.coarse if target in race.times else race.unwatched
        )
    return found


def sound(seeds: list[Record]) -> list[Record]:
    return [seed for seed in seeds if seed["status"] != Status.DIVERGED]


def summaries(records: Sequence[list[Record]], measure: Measure) -> list[Record]:
    """Each contender's numbers. Its times are compared with those of the first that has workers."""
    first = next((seeds for seeds in records if seeds[0]["simulated_time"] is not None), [])
    return [_summary(seeds, first, measure) for seeds in records]


def _summary(seeds: list[Record], first: list[Record], measure: Measure) -> Record:
    kept, is_timed = sound(seeds), measure.has_times and seeds[0]["simulated_time"] is not None
    found = {name: seeds[0][name] for name in ("run", "choice", "dataset") if name in seeds[0]}
    found |= {"seeds": len(kept), "diverged": len(seeds) - len(kept)}

    def add_mean(name: str, values: Iterable[float | None]) -> None:
        known = [each for each in values if each is not None]
        found[f"{name}_mean"], found[f"{name}_std"] = (
            report.mean_and_deviation(known) if known else (None, None)
        )

    for split in dict.fromkeys(["test", "train", measure.split]):
        add_mean(name := f"{split}_{measure.what}", (seed[name] for seed in kept))
    add_mean("recovered", (seed["recovered"] for seed in seeds))
    add_mean("simulated_time", (seed["simulated_time"] for seed in kept if is_timed))
    for target in measure.targets:
        name = f"time_to_{target:g}"
        # A seed that missed the target counts with its whole time, since the others alone would flatter.
        times = [seed["simulated_time"] if seed[name] is None else seed[name] for seed in seeds]
        add_mean(name, times if is_timed and kept == seeds else ())
        found[f"{name}_count"] = sum(seed[name] is not None for seed in seeds) if is_timed else None
        found[f"{name}_is_lower_bound"] = is_timed and any(seed[name] is None for seed in seeds)
        found[f"{name}_is_coarse"] = any(seed[f"{name}_is_coarse"] for seed in seeds)
        ours, theirs = _sure_times(seeds, name), _sure_times(first, name)
        ratios = [ours[seed] / theirs[seed] for seed in ours if seed in theirs]
        found.update(
            zip((f"ratio_{target:g}{end}" for end in ("", "_low", "_high")), ratio_of(ratios), strict=True)
        )
    return {**found, "format_version": FORMAT_VERSION}


def _sure_times(seeds: list[Record], name: str) -> dict[int, float]:
    """Each seed's time to a target, if all of them have one that is right."""
    is_sure = all(0 < (seed[name] or 0) < math.inf and not seed[f"{name}_is_coarse"] for seed in seeds)
    return {seed["seed"]: seed[name] for seed in seeds} if is_sure and sound(seeds) == seeds else {}


def ratio_of(ratios: Sequence[float]) -> tuple[float | None, float | None, float | None]:
    """Their geometric mean, and its 95 % t interval on the logarithms."""
    if len(ratios) < 2:
        return (ratios[0] if ratios else None), None, None
    from scipy.special import stdtrit  # slow to import

    mean, deviation = statistics.fmean(logs := [*map(math.log, ratios)]), statistics.stdev(logs)
    half = float(stdtrit(len(logs) - 1, 0.975)) * deviation / math.sqrt(len(logs))
    return math.exp(mean), math.exp(mean - half), math.exp(mean + half)


def _line(summary: Record, measure: Measure, *, ratios: Sequence[float]) -> Record:
    def spread(name: str, form: str) -> str:
        mean = summary[f"{name}_mean"]
        return "-" if mean is None else report.spread(mean, summary[f"{name}_std"], form)

    def time_to(name: str) -> str:
        mean, count = (
            summary[f"{name}_mean"],
            f"{summary[f'{name}_count']} of {summary['seeds'] + summary['diverged']}",
        )
        is_bound, is_coarse = summary[f"{name}_is_lower_bound"], summary[f"{name}_is_coarse"]
        if mean is None or (is_bound and is_coarse):
            return count + " seen" * is_coarse
        shown = spread(name, ",.0f" if mean >= 100 else ".2f")
        return f"≥ {shown} ({count})" if is_bound else "≤ " * is_coarse + shown

    def ratio(name: str) -> str:
        mean, low, high = (summary[name + end] for end in ("", "_low", "_high"))
        return "-" if mean is None else f"{mean:.2f}" + ("" if low == high else f" ({low:.2f} to {high:.2f})")

    times = {"simulated time": spread("simulated_time", ",.0f")}
    for target in measure.targets:
        times[f"time to {target:g}"] = time_to(f"time_to_{target:g}")
        if target in ratios:
            times[f"ratio at {target:g}"] = ratio(f"ratio_{target:g}")
    form, recovered = ".3f" if measure.what == "accuracy" else ".3g", summary["recovered_mean"]
    return {
        "run": summary["run"],
        **({"chosen": summary["choice"] or "-"} if "choice" in summary else {}),
        **({"data": SAMPLE} if summary["dataset"] == SAMPLE else {}),
        "seeds": f"{summary['seeds']}"
        + (f" (+{summary['diverged']} diverged)" if summary["diverged"] else ""),
        **{
            f"{split} {measure.what}": spread(f"{split}_{measure.what}", form)
            for split in (measure.split, "train")
        },
        "recovered": "-" if recovered is None else f"{recovered:.1%}",
        **(times if measure.has_times else {}),
    }


def text(records: Sequence[list[Record]], measure: Measure, why_no_times: str | None) -> str:
    """The table of these contenders' runs, with whatever a reader must know of it."""
    numbers = summaries(records, measure)
    ratios = [t for t in measure.targets if sum(each[f"ratio_{t:g}"] is not None for each in numbers) > 1]
    lines = [
        {
            name: "no workers" if seeds[0]["simulated_time"] is None and "time" in name else cell
            for name, cell in _line(each, measure, ratios=ratios).items()
        }
        for each, seeds in zip(numbers, records, strict=True)
    ]
    table = report.table(lines)
    unused = [
        f"{seeds[0]['run']} ended inside its warm-up, and so never used its scheme."
        for seeds in records
        if any(seed["simulated_time"] == 0 and seed["warmup_end"] in (None, seed["epochs"]) for seed in seeds)
    ]
    notes = [note for mark, note in _NOTES.items() if mark in table]
    return "\n".join(filter(None, [_SPREAD * (" ± " in table), table, why_no_times, *notes, *unused]))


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
        {f"setting_{name}" if name in taken else name: plain_cell(own.get(name)) for name in differing}
        for own in (values_of(cell.first) for cell in cells)
    ]


def plain_cell(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, tuple) else value
