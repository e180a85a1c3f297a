"""The table of the runs in a folder, from their files alone. It trains nothing and loads no plugin."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path

from .. import settings_file
from ..errors import UserError
from ..settings import Settings
from ..training.run_folder import RunFolder
from . import clocks, tables


def table_of(path: Path, targets: Sequence[float] | None) -> str:
    """A line for each contender: a folder of `seedN` folders, or a run by itself."""
    contenders: dict[str, list[RunFolder]] = {}
    for folder in (RunFolder(each.parent) for each in sorted(path.rglob("summary.json"))):
        own = (
            folder.path.parent if folder.path.name.startswith("seed") and folder.path != path else folder.path
        )
        contenders.setdefault(own.relative_to(path).as_posix() if own != path else path.name, []).append(
            folder
        )
    if not contenders:
        raise UserError(f"{path} holds no finished run; give the --out of a comparison, or a run's folder")
    saved = {
        folder: settings_file.read_table(folder.config, as_written=True)
        for some in contenders.values()
        for folder in some
    }
    summaries = [folder.read_summary() or {} for folder in saved]
    if len({"test_accuracy" in each for each in summaries}) > 1:
        raise UserError(
            f"{path} holds runs of tasks with an accuracy and without; give the folder of one task"
        )
    why_no_times = clocks.why_no_times(
        {title: _clock_of(saved[some[0]]) for title, some in contenders.items()}
    )
    validation = [each["validation"] for each in saved.values()]
    measure = tables.Measure.of(validation, "test_accuracy" in summaries[0], targets, not why_no_times)
    records = [
        [
            tables.record(
                title, saved[folder]["seed"], folder, folder.read_rows(), measure, waits=_waits(saved[folder])
            )
            for folder in some
        ]
        for title, some in contenders.items()
    ]
    return tables.text(records, measure, why_no_times)


def _waits(saved: dict) -> bool:
    return saved["scheme"] != "exact" or saved.get("policy", "none") != "none"


def _clock_of(saved: dict) -> Settings:
    """Settings with the run's clock. Of a plugin's scheme, only the level and the timing are known."""
    timing = {"level", "machines", "latency", "omega", "charge_work", "overhead"}
    for names in (
        timing | {"scheme", "options", "workers", "partition", "grid", "class_sizes", "window_probs"},
        timing,
    ):
        with contextlib.suppress(UserError):
            return settings_file.build(
                settings_file.convert_all({n: saved[n] for n in names & saved.keys()}, Path(), "run")
            )
    return Settings.of(level=saved.get("level", Settings.level))  # its file of times is gone
