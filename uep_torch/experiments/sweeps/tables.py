"""The tables of a comparison: a record for each run, and a line and a summary for each cell."""

from __future__ import annotations

import operator
import statistics
from collections.abc import Sequence
from typing import Any

from .. import naming, report, settings_file
from ..report import Record
from ..settings import Settings
from ..training.progress import Status
from ..training.run_folder import Row
from .entries import NOT_SWEPT
from .grid import Cell
from .parallel import folder_of

#: Of `summary.csv`, which repeats it in every row.
FORMAT_VERSION = 1
#: What the table shows for the times of `exact`.
_NO_TIME = "no workers"


def held_out(run: Settings, what: str) -> str:
    return f"{'validation' if run.validation else 'test'}_{what}"


def record(name: str, run: Settings, rows: list[Row], targets: Sequence[float], what: str) -> Record:
    column, reaches = held_out(run, what), operator.ge if what == "accuracy" else operator.le
    times = {
        f"time_to_{target:g}": next(
            (row["simulated_time"] for row in rows if column in row and reaches(row[column], target)),
            None,
        )
        for target in targets
    }
    return {
        "run": name,
        "seed": run.seed,
        "folder": folder_of(run).path.parent.name,
        **(folder_of(run).read_summary() or {}),
        **(times if run.waits else dict.fromkeys(["simulated_time", *times])),
    }


def line(cell: Cell, seeds: list[Record], targets: Sequence[float], what: str) -> Record:
    kept = sound(seeds)

    def column(key: str, form: str) -> str:
        values = [seed[key] for seed in kept if seed[key] is not None]
        return report.spread(values, form) if values else "-"

    recovered = [seed["recovered"] for seed in seeds if seed["recovered"] is not None]
    times = {f"time to {t:g}": report.time_to([seed[f"time_to_{t:g}"] for seed in seeds]) for t in targets}
    if cell.first.waits:
        times = {"simulated time": column("simulated_time", ",.0f"), **times}
    else:
        times = dict.fromkeys(["simulated time", *times], _NO_TIME)
    return {
        "run": cell.title,
        "seeds": str(len(kept))
        + (f" (+{len(seeds) - len(kept)} diverged)" if len(kept) < len(seeds) else ""),
        **{
            f"{split} {what}": column(f"{split}_{what}", ".3f" if what == "accuracy" else ".3g")
            for split in ("test", "train")
        },
        "recovered": f"{statistics.fmean(recovered):.1%}" if recovered else "-",
        **times,
    }


def sound(seeds: list[Record]) -> list[Record]:
    return [seed for seed in seeds if seed["status"] != Status.DIVERGED]


def summary(cell: Cell, seeds: list[Record], targets: Sequence[float], what: str) -> Record:
    """The numbers of a cell's line. As there, only `recovered` and the times to targets count all seeds."""
    found: dict[str, Any] = {
        "run": cell.title,
        "seeds": len(sound(seeds)),
        "diverged": len(seeds) - len(sound(seeds)),
    }
    finals = [f"{split}_{what}" for split in ("test", "train", *["validation"] * bool(cell.first.validation))]
    times = [f"time_to_{target:g}" for target in targets]
    for name in (*finals, "recovered", "simulated_time", *times):
        counted = seeds if name in ("recovered", *times) else sound(seeds)
        values = [seed[name] for seed in counted if seed[name] is not None]
        found[f"{name}_mean"], found[f"{name}_std"] = (
            report.mean_and_deviation(values) if values else (None, None)
        )
        if name in times:
            found[f"{name}_count"] = len(values) if cell.first.waits else None
    return {**found, "format_version": FORMAT_VERSION}


def values_of(run: Settings, *, ignored: bool = False) -> dict[str, Any]:
    """A run's settings and its scheme's options, by name. `ignored` adds those with no effect."""
    left_out = {"seed", "options", *NOT_SWEPT, *(() if ignored else naming.ignored(run))}
    found = {name: value for name, value in settings_file.saved_values(run).items() if name not in left_out}
    options = run.config().server.scheme.options.items()
    return found | {
        f"option_{name}" if name in settings_file.FIELDS else name: value for name, value in options
    }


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
