"""A run's folder: claiming it, and the files in it. Every write leaves it fit to resume from."""

from __future__ import annotations

import contextlib
import csv
import io
import itertools
import json
import math
import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock

from ..._support.files import write_text
from ..._support.tables import as_cell, from_cell
from .. import data, naming, settings_file, stored
from ..errors import UserError
from ..settings import Settings
from ..stored import FORMAT_VERSION, is_same_dataset
from .checkpoints import known_format, load_checkpoint
from .progress import Status

RUNS = Path("runs")
#: These say where things are found, not what is trained, so they may differ on resuming.
_MOVABLE = ("data_dir", "offline", "scheduler", "warm_start")
#: A run may also go on with other devices, though it is named for those that it began with.
DEVICES = ("device", "product_device")
Row = dict[str, float]


class FolderTakenError(UserError):
    pass


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config, self.metrics = path / "config.toml", path / "metrics.csv"
        self.summary, self.checkpoint = path / "summary.json", path / "checkpoint.pt"
        self.warmup = path / "warmup.pt"

    @classmethod
    def of(cls, settings: Settings) -> RunFolder:
        assert settings.run_dir
        return cls(Path(settings.run_dir))

    def _saved(self, task: str) -> dict[str, Any]:
        return {**settings_file.defaults(task), **settings_file.load(self.config)}

    @property
    def version(self) -> int:
        """The format in which the folder's run was begun. It keeps the defaults of that one."""
        return (
            settings_file.read_table(self.config)["format_version"]
            if self.config.exists()
            else FORMAT_VERSION
        )

    def settings_for(self, values: Mapping[str, Any]) -> Settings:
        """What these values meant when the folder's run was begun."""
        version = min(self.version, values.get("format_version", FORMAT_VERSION))
        latency = (
            {"latency": stored.migrated(values["latency"], self.version, "latency")}
            if "latency" in values
            else {}
        )
        return settings_file.build({**values, **latency, "format_version": version})

    def notice(self, settings: Settings) -> str | None:
        """What has been corrected since the folder's run was begun."""
        if found := " and ".join(stored.corrections(settings, self.version)):
            return (
                f"Corrected since {self.path} was begun: {found}. Any further steps have the correction; for "
                "a whole run with it, use another folder."
            )
        return None

    def is_extended_by(self, settings: Settings) -> bool:
        """Whether `settings` ask for more epochs than the folder's run was given."""
        return self.config.exists() and settings.epochs > self._saved(settings.task)["epochs"]

    def has_ended(self, settings: Settings) -> bool:
        """Whether the folder's run has nothing more to do under these settings."""
        summary = self.read_summary()
        return summary is not None and not (
            summary["status"] == Status.FINISHED and self.is_extended_by(settings)
        )

    def made_from(self) -> dict[str, Any] | None:
        """The fingerprint of the inputs that the folder's run has trained on, if it has trained yet."""
        return self.read_summary() or (
            load_checkpoint(self.checkpoint).get("inputs") if self.checkpoint.exists() else None
        )

    def has_other_data(self, settings: Settings) -> bool:
        """Whether the folder's run has trained on another data set than that of `settings`."""
        try:
            saved = self.made_from()
        except UserError:  # resuming will say what is damaged
            return False
        name = data.load(settings.task, settings.data_dir, settings.offline).name
        return bool(saved and not is_same_dataset(saved.get("dataset"), name))

    def changes(self, settings: Settings, also_free: Collection[str] = ()) -> dict[str, str]:
        """The settings in which this folder's run is another one, each with its two values."""
        saved, wanted = self._saved(settings.task), settings_file.saved_values(settings)
        free = {
            *_MOVABLE,
            *also_free,
            *naming.ignored(settings),
            *(["epochs"] if settings.epochs > saved["epochs"] else []),
        }
        if settings.waits and "partition" in free and saved["partition"] != settings.partition:
            free -= {"grid", "class_sizes"}  # one of them gave K then, and the other does now
        if stored.is_same_latency(saved["latency"], settings.latency, saved["format_version"]):
            free.add("latency")
        changed = [name for name in wanted if name not in free and saved[name] != wanted[name]]
        if bool(saved["warm_start"]) != bool(settings.warm_start):
            changed.append("warm_start")
        return {name: f"{name} was {saved[name]!r} and is now {wanted[name]!r}" for name in changed}

    def check_usable(self, settings: Settings) -> None:
        """Refuse a folder that holds anything but the run to be resumed."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"{self.path} is a file; give --run-dir a new folder")
        if settings.resume and self.config.exists():
            if changed := self.changes(settings, DEVICES):
                raise UserError(
                    f"cannot resume {self.path} with other settings: {'; '.join(changed.values())}. "
                    "Use the same settings, or another folder"
                )
        elif self.path.exists() and any(not _is_ours(entry) for entry in self.path.iterdir()):
            remedy = "pass --resume to go on with it, or " if self.config.exists() else ""
            raise FolderTakenError(
                f"{self.path} is not empty, and is never overwritten; {remedy}choose another --run-dir"
            )

    @contextlib.contextmanager
    def claim(self, settings: Settings) -> Iterator[None]:
        """Hold the folder against other processes. A new one gets its settings."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / ".lock").acquire(timeout=0)
        except filelock.Timeout:
            raise FolderTakenError(
                f"another process is using {self.path}; wait, or choose another --run-dir"
            ) from None
        with lock:
            self.check_usable(settings)
            if not self.config.exists():
                write_text(self.config, settings_file.dumps(settings))
            yield

    def reopen(self, settings: Settings, metrics_size: int) -> None:
        """Drop what was written after the checkpoint, and record any further epochs."""
        for leftover in self.path.glob(".*.part"):
            leftover.unlink()
        self.metrics.touch()
        os.truncate(self.metrics, metrics_size)
        if self.is_extended_by(settings):
            self.summary.unlink(missing_ok=True)
            write_text(self.config, settings_file.dumps(settings, self.version))

    def read_columns(self) -> list[str]:
        """The header of `metrics.csv`, if it has one yet."""
        with self.metrics.open(encoding="utf-8", newline="") as file:
            return [from_cell(cell) for cell in next(csv.reader(file), [])]

    def append_rows(self, columns: Sequence[str], rows: Sequence[Row]) -> int:
        """Add rows to `metrics.csv`, and return its size. A checkpoint keeps that, to cut back to."""
        with self.metrics.open("a", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if not file.tell():
                writer.writerow(map(as_cell, columns))
            writer.writerows([str(row.get(name, "")).removesuffix(".0") for name in columns] for row in rows)
            file.flush()
            os.fsync(file.fileno())
            return file.tell()

    def read_rows(self, size: int | None = None) -> list[Row]:
        """The rows of `metrics.csv`, or those in its first `size` bytes."""
        written = self.metrics.read_bytes()[:size] if self.metrics.exists() else b""
        if len(written) < (size or 0):
            raise UserError(
                f"{self.metrics} is shorter than its checkpoint records; restore it, or start anew"
            )
        try:
            header, *rows = [*csv.reader(io.StringIO(written.decode(), newline=""))] or [[]]
            names = [*map(from_cell, header)]
            return [
                {name: float(text) for name, text in zip(names, row, strict=True) if text} for row in rows
            ]
        except (ValueError, TypeError, csv.Error) as error:
            raise UserError(f"{self.metrics} is damaged ({error}); restore it, or start anew") from None

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_text(self.summary, json.dumps({"format_version": FORMAT_VERSION, **summary}, indent=2) + "\n")

    def read_summary(self) -> dict[str, Any] | None:
        """None unless the run has ended."""
        if not self.summary.exists():
            return None
        try:
            return known_format(json.loads(self.summary.read_bytes()), self.summary)
        except ValueError as error:
            raise UserError(f"{self.summary} is damaged ({error}); delete it and resume the run") from None


def mean_of(rows: Sequence[Row], column: str) -> float | None:
    """The mean of the cells that are not empty, or None if there is none, or it is not finite."""
    values = [row[column] for row in rows if column in row]
    return mean if values and math.isfinite(mean := sum(values) / len(values)) else None


def _is_ours(entry: Path) -> bool:
    return entry.name == ".lock" or entry.match(".config.toml.*.part")


def choose_folder(values: Mapping[str, Any]) -> tuple[Settings, RunFolder]:
    """A run's settings, and its folder: `run_dir`, a new one named by them, or the latest one to resume."""
    if values.get("run_dir"):
        folder = RunFolder(Path(values["run_dir"]))
        if values.get("resume") and folder.config.exists():  # settings that are left out come from it
            return folder.settings_for(
                settings_file.overridden(settings_file.load(folder.config), values)
            ), folder
        return settings_file.build(values), folder
    settings = settings_file.build(values)
    name, parent = f"{naming.run_name(settings)}-seed{settings.seed}", RUNS / naming.shortened(settings.task)
    if not settings.resume:
        paths = (parent / (f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
        return settings, RunFolder(next(path for path in paths if not path.exists()))
    # Found by its settings, since names have changed. If none fits, the nearest one explains why.
    earlier = []
    for config in parent.glob(f"{settings.scheme}-*/config.toml"):
        with contextlib.suppress(UserError):
            meant = (folder := RunFolder(config.parent)).settings_for(values)
            changes = len(folder.changes(meant, DEVICES))
            misfits = (
                changes,
                not changes and folder.has_other_data(meant),
                len(folder.changes(meant)),
                folder.is_extended_by(meant),
            )
            earlier.append(((*misfits, -config.stat().st_mtime), (meant, folder)))
    if not earlier:
        raise UserError(f"there is no run to resume in {parent / name}; give its --run-dir, or drop --resume")
    return min(earlier, key=lambda pair: pair[0])[1]
