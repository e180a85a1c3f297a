"""What finished runs give, from their files alone. Reading them trains nothing and loads no plugin."""

from __future__ import annotations

import contextlib
import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from matplotlib.figure import Figure

from ..._support.tables import from_cell
from ...coding.scheme_settings import CODE_FIELDS
from .. import naming, report, settings_file
from ..errors import UserError
from ..report import Record
from ..settings import Settings
from ..training.progress import Status
from ..training.run_folder import RunFolder
from . import clocks, pictures, tables
from .tables import Measure

if TYPE_CHECKING:
    import pandas as pd


def _frame(records: Sequence[Record]) -> pd.DataFrame:
    import pandas as pd  # slow to import, and the commands need none

    return pd.DataFrame(records)


class Run:
    """One finished run, as `train` and `load` return it.

    Attributes:
        folder: The path of its files.
        summary: The dictionary in its `summary.json`.
        settings: Every setting, by name.

    Examples:
        >>> import uep_torch as uep
        >>> run = uep.train("mnist", offline=True, max_steps=3)  # doctest: +ELLIPSIS
        Using the built-in MNIST sample ...
        >>> run.summary["steps"], run.settings["scheme"], run.metrics["step"].tolist()
        (3, 'ew', [0, 1, 2])
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self._files = folder, RunFolder(folder)
        self.summary: dict[str, Any] = self._files.read_summary() or {}
        self._saved = settings_file.read_table(self._files.config, as_written=True)
        given = {name: tuple(each) if isinstance(each, list) else each for name, each in self._saved.items()}
        usual = settings_file.saved_values(Settings.of())
        self.settings: dict[str, Any] = {name: given.get(name, value) for name, value in usual.items()}
        self._rows = self._files.read_rows()
        if not self._rows or self._rows[-1]["step"] + 1 < self.summary["steps"]:
            raise UserError(
                f"{self._files.metrics} lacks steps of its run; restore it, or delete that folder"
            )

    @property
    def metrics(self) -> pd.DataFrame:
        """A DataFrame with a row for each step, and the columns of `metrics.csv`."""
        return _frame(self._rows).astype({"step": int, "epoch": int})

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"


class Entrant(NamedTuple):
    """The runs that differ in their seed alone, with what a table and a legend call them."""

    title: str
    runs: Sequence[Run]
    label: str = ""
    choice: str = ""

    @property
    def waits(self) -> bool:
        return self.runs[0].settings["scheme"] != "exact" or self.runs[0].settings["policy"] != "none"


class Comparison:
    """Several contenders' finished runs, as `compare` and `load` return them. It prints as their table.

    Attributes:
        folder: The path that holds them.

    Examples:
        >>> import uep_torch as uep
        >>> short = {"seeds": [0], "max_steps": 2, "offline": True}
        >>> race = uep.compare(schemes=["uncoded", "ew"], **short)  # doctest: +ELLIPSIS
        Using the built-in MNIST sample ...
        >>> race.summary["scheme"].tolist(), len(race.runs)
        (['uncoded', 'ew'], 2)
    """

    def __init__(
        self,
        folder: Path,
        contenders: Sequence[Entrant],
        measure: Measure,
        why_no_times: str | None,
        common: str = "",
    ) -> None:
        self.folder, self._contenders, self._measure = folder, contenders, measure
        self._why_no_times, self._common = why_no_times, common
        self._records: list[list[Record]] = [
            [
                tables.record(
                    each.title, run.settings["seed"], run._files, run._rows, measure, waits=each.waits
                )
                | ({"choice": each.choice} if any(other.choice for other in contenders) else {})
                for run in each.runs
            ]
            for each in contenders
        ]
        self._summaries = tables.summaries(self._records, measure)

    @property
    def summary(self) -> pd.DataFrame:
        """A DataFrame with a row for each contender: the columns of `summary.csv`, and every setting."""
        pairs = zip(self._summaries, self._contenders, strict=True)
        return _frame([_with_settings(record, each.runs[0], "seed") for record, each in pairs])

    @property
    def runs(self) -> pd.DataFrame:
        """A DataFrame with a row for each run: the columns of `results.csv`, and every setting."""
        runs = (run for each in self._contenders for run in each.runs)
        records = (record for seeds in self._records for record in seeds)
        return _frame(
            [_with_settings(record, run, "seed") for record, run in zip(records, runs, strict=True)]
        )

    def plot(self) -> Figure:
        """Draw the accuracy or the loss against steps and against simulated time.

        Returns:
            A matplotlib figure, which is that of `compare.png`.
        """
        lines = [
            pictures.Line(
                each.label or each.title,
                each.runs[0].settings["scheme"],
                each.waits,
                [run._rows for run in each.runs],
                [run.summary["status"] == Status.DIVERGED for run in each.runs],
            )
            for each in self._contenders
        ]
        dataset = self._records[0][0]["dataset"]
        return report.with_legend(
            pictures.plot(lines, self._measure, self._common, dataset, self._why_no_times)
        )

    def __repr__(self) -> str:
        return tables.text(self._records, self._measure, self._why_no_times)


def _with_settings(record: Record, run: Run, *without: str) -> Record:
    own = {name: value for name, value in run.settings.items() if name not in ("options", *without)}
    own |= {
        f"option_{name}" if name in run.settings else name: value
        for name, value in run.settings["options"].items()
    }
    return {**record, **{f"setting_{name}" if name in record else name: value for name, value in own.items()}}


def read(path: Path, targets: Sequence[float] | None) -> Comparison:
    """The folder's latest comparison, or else all its runs. A folder of `seedN` folders is one contender."""
    every = [each.parent for each in sorted(path.rglob("summary.json"))]
    listed, earlier_targets = _listed_in(path)
    if not (listed and set(every).issuperset(folder for folder, _, _ in listed)):
        owners = (each.parent if each.name.startswith("seed") and each != path else each for each in every)
        names = (own.relative_to(path).as_posix() if own != path else path.name for own in owners)
        listed = [(folder, name, "") for folder, name in zip(every, names, strict=True)]
    found: dict[tuple[str, str], list[Run]] = {}
    for folder, title, choice in listed:
        found.setdefault((title, choice), []).append(Run(folder))
    contenders = [Entrant(title, runs, "", choice) for (title, choice), runs in found.items()]
    _require_comparable(path, runs := [run for each in contenders for run in each.runs])
    if others := len({*every} - {run.folder for run in runs}):
        print(f"This is the latest comparison in {path}. It leaves out {others} other runs.")
    why_no_times = clocks.why_no_times({each.title: _clock_of(each.runs[0]._saved) for each in contenders})
    validation, has_labels = [run.settings["validation"] for run in runs], "test_accuracy" in runs[0].summary
    measure = Measure.of(
        validation, has_labels, (earlier_targets or None) if targets is None else targets, not why_no_times
    )
    return Comparison(path, contenders, measure, why_no_times)


def _require_comparable(path: Path, runs: Sequence[Run]) -> None:
    if not runs:
        raise UserError(f"{path} holds no finished run; give the --out of a comparison, or a run's folder")
    seen: dict[str, tuple[Any, Run]] = {}
    for run in runs:
        facts = {name: run.settings[name] for name in ("task", "validation")}
        facts |= {name: run.summary[name] for name in ("dataset", "data") if name in run.summary}
        facts |= {
            f"the code of {name}": checksum for name, (_, checksum) in run.summary.get("code", {}).items()
        }
        for name, value in facts.items():
            if (first := seen.setdefault(name, (value, run)))[0] != value:
                raise UserError(
                    f"{first[1].folder} and {run.folder} differ in {name}, so they cannot share a table; "
                    "give a folder further down, or move one away"
                )


def _listed_in(path: Path) -> tuple[list[tuple[Path, str, str]], list[float]]:
    """Each run's folder, title and choice in `results.csv`, and the targets. A user may have edited it."""
    with contextlib.suppress(OSError, ValueError, TypeError, LookupError, AttributeError, csv.Error):
        lines = (path / "results.csv").read_text(encoding="utf-8-sig").splitlines(keepends=True)
        rows = [{name: from_cell(cell) for name, cell in row.items()} for row in csv.DictReader(lines)]
        times = [
            name.removeprefix("time_to_")
            for name in rows[0]
            if name.startswith("time_to_") and "_is_" not in name
        ]
        runs = [
            (path / row["folder"] / f"seed{row['seed']}", row["run"], row.get("choice", "")) for row in rows
        ]
        return runs, [*map(float, times)]
    return [], []


def _clock_of(saved: Mapping[str, Any]) -> Settings:
    """Settings with the run's clock. Of a plugin's scheme, only the level and the timing are known."""
    for names in ({"level", *naming.TIMING, *CODE_FIELDS}, {"level", *naming.TIMING}):
        with contextlib.suppress(UserError):
            return settings_file.build(
                settings_file.convert_all({n: saved[n] for n in names & saved.keys()}, Path(), "run")
            )
    return Settings.of(level=saved.get("level", Settings.level))  # its file of times is gone
