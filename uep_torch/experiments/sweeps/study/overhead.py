"""The gain of `sample` over `mds` alone, against the overhead that no task can shed."""

from __future__ import annotations

import numpy as np

from ... import report
from ...report import Record
from .contenders import TARGETS, Entry, Study
from .results import grouped, measure

OVERHEADS = (0.0, 0.05, 0.1, 0.2, 0.35, 0.5, 0.67, 0.85, 1.0)
RIVALS = ("mds", "sample with mds")


def run(study: Study, latency: str, jobs: int) -> list[Record]:
    """Tune both for each overhead, and write `overhead.csv` and `.png`. Returns the rows of the CSV."""
    own = study.overheads[latency]
    cells = [Entry(latency, True, name, each) for each in sorted({*OVERHEADS, own}) for name in RIVALS]
    rows: list[Record] = []
    for (overhead,), records in grouped(measure(study, cells, jobs), "overhead").items():
        by_rival = list(grouped(records, "contender").values())
        times = np.array(
            [[each[f"time_to_{TARGETS[-1]:.2f}"] for each in seeds] for seeds in by_rival], float
        )
        gain = times[0].mean() / times[1].mean()
        # Each seed gives both rivals their first weights and their shuffles, so the times are taken in pairs.
        spread = (times[0] - gain * times[1]).std(ddof=1) if times.shape[1] > 1 else np.nan
        error = spread / times.shape[1] ** 0.5 / times[1].mean()
        rows.append(
            {
                "overhead": overhead,
                "gain": gain,
                "standard_error": error,
                "sample": by_rival[1][0]["sample"],
                "dataset": records[0]["dataset"],
            }
        )
    figure, (panel,) = report.panels(1, 1)
    x, gains, errors = ([row[name] for row in rows] for name in ("overhead", "gain", "standard_error"))
    panel.errorbar(
        x, gains, errors, color="black", marker="o", capsize=2, label="mean, with its standard error"
    )
    panel.axvline(own, color="#D55E00", linestyle="--", label=f"the overhead of these workers, {own:g}")
    panel.axhline(1, color="grey", linewidth=1)
    panel.set(
        xlabel="overhead: the fraction of a task's time that is fixed", ylabel="times sooner", ylim=(0, None)
    )
    report.set_title(
        figure, f"How much sooner mds reaches an accuracy of {TARGETS[-1]} with sample than without"
    )
    report.save_results({study.out / "overhead.csv": rows}, {study.out / "overhead.png": figure})
    return rows
