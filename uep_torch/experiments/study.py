"""Which scheme reaches an accuracy on MNIST soonest: the contenders of `uep study`, and their workers."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..config import UEPConfig
from ..latency.specs import parse_latency
from . import report
from .report import Record

TARGET = 0.95
#: All have a mean of 2.
LATENCIES = ("exponential:rate=0.5", "shifted-exponential:shift=1,rate=1", "pareto:scale=1,index=2")
OVERHEADS = (0.0, 0.2, 0.4, 0.85)
SAMPLED = "sample with mds"
_MDS = {"scheme": "mds", "encoding": "factored"}
_SAMPLES = {"sample": [1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32]}
#: The long waits come first. One needs few steps, and its time then cuts the later trials short.
_QUORUMS = {"quorum": [8, 3, 1]}
_PAPERS, _FIRST_CLASS, _BY_SIZE = list(UEPConfig.window_probs), [1, 0, 0], [0.1, 0.2, 0.7]


def contenders(latency: str, overhead: float | None) -> dict[str, list[dict[str, Any]]]:
    """Each one's entries, among which it is tuned. With an overhead of None, work is not charged."""
    ew = {"scheme": "ew", "window_probs": [_PAPERS, _FIRST_CLASS], **_QUORUMS}
    patient = {"scheme": "ew", "encoding": "factored", "window_probs": [_PAPERS, _BY_SIZE], "quorum": 12}
    found: dict[str, list[dict[str, Any]]] = {
        "mds": [_MDS],
        "wait for all": [{"scheme": "uncoded", "tmax": math.inf}],
        "ew as in the paper": [{"scheme": "ew", "quorum": [8, 3, 1, 12]}],
        "ew": [{**ew, "encoding": "factored"}, {**ew, "partition": "cxr"}, patient],
        "importance": [
            {"scheme": "importance", "workers": [9, 15], **_QUORUMS},
            {"scheme": "importance", "workers": [9, 15], "quorum": 5},
        ],
    }
    if overhead is None:
        return found

    def blocks_of(fraction: float) -> dict[str, float]:
        """The clock on which a block that is this fraction of the usual one costs just that much work."""
        time = overhead + (1 - overhead) * fraction
        return {
            "omega": (1 if parse_latency(latency).measured else 9 / 15) / time,
            "overhead": overhead / time,
        }

    queues = {
        "grid": [6, 6],
        "class_sizes": [4, 8, 24],
        "workers": 120,
        "machines": 15,
        **_MDS,
        **blocks_of(1 / 4),
    }
    return found | {
        SAMPLED: [_MDS | _SAMPLES],
        "a smaller batch with mds": [{**_MDS, "batch_size": n, **blocks_of(n / 64)} for n in (64, 32, 16, 8)],
        "mds with queues": [queues],
        "ew with queues": [
            {**queues, "scheme": "ew", "window_probs": [_PAPERS, _BY_SIZE], "quorum": [40, 12, 4]},
            {**queues, "scheme": "ew", "window_probs": _FIRST_CLASS, "quorum": 4},
            {**queues, "scheme": "ew", "window_probs": _BY_SIZE, "quorum": 60},
        ],
        "sample with mds and queues": [queues | _SAMPLES],
    }


def race(latency: str, overhead: float | None, names: Collection[str]) -> dict[str, dict[str, Any]]:
    """The settings of a comparison of these contenders, under the name of its workers."""
    kind, _, source = latency.partition(":")
    title = kind if latency in LATENCIES else f"{kind}:{Path(source).name}"
    title += ", work not charged" if overhead is None else f", overhead {overhead:g}" * bool(overhead)
    every = contenders(latency, overhead)
    schemes = [{**entry, "label": name} for name in every if name in names for entry in every[name]]
    charge = {} if overhead is None else {"charge_work": True, "overhead": overhead}
    return {title: {"schemes": schemes, "latency": latency, **charge}} if schemes else {}


def save_gains(rows: Mapping[float, Sequence[Record]], own: float, path: Path) -> None:
    """Write and draw how much sooner `mds` is with `sample` than without, from each overhead's rows."""
    ends = {"gain": "", "gain_low": "_high", "gain_high": "_low"}
    records = [
        {"overhead": overhead, "choice": row["choice"], "dataset": row["dataset"], "format_version": 2}
        | {name: 1 / (row[f"ratio_{TARGET:g}{end}"] or math.nan) for name, end in ends.items()}
        for overhead, some in sorted(rows.items())
        for row in some
        if row["run"] == SAMPLED
    ]
    figure, (panel,) = report.panels(1, 1)
    x, gain, low, high = (np.array([each[name] for each in records]) for name in ("overhead", *ends))
    panel.errorbar(x, gain, [gain - low, high - gain], fmt="ko-", capsize=2, label="with its 95 % interval")
    panel.axvline(own, color="#D55E00", linestyle="--", label=f"the overhead of these workers, {own:g}")
    panel.axhline(1, color="grey", linewidth=1)
    panel.set(
        xlabel="overhead: the fraction of a task's time that is fixed", ylabel="times sooner", ylim=(0, None)
    )
    report.set_title(figure, f"How much sooner mds reaches an accuracy of {TARGET} with sample than without")
    report.save_results({path: records}, {path.with_suffix(".png"): figure})
