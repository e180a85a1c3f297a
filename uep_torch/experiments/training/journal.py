"""What a run writes as it goes: its rows, its checkpoints, its events and its summary."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .. import user_code
from .checkpoints import save_checkpoint
from .event_log import EventLog
from .progress import Progress, Status
from .run_folder import Row, RunFolder
from .trainer import Trainer


class Journal:
    """It writes nothing before an epoch has ended, so a resume that fails leaves the folder as it was.

    Args:
        code: The user's modules that the run's earlier steps loaded.

    Attributes:
        rows: All of the run's rows so far.
    """

    def __init__(
        self,
        folder: RunFolder,
        trainer: Trainer,
        progress: Progress,
        fingerprint: Mapping[str, Any],
        code: user_code.Code,
    ) -> None:
        self._folder, self._trainer, self._progress = folder, trainer, progress
        self._fingerprint, self._code = fingerprint, code
        self.rows, self._events = folder.read_rows(progress.metrics_size), list[EventLog]()

    def _open(self) -> EventLog:
        if not self._events:
            folder, trainer = self._folder, self._trainer
            folder.reopen(trainer.settings, self._progress.metrics_size)
            # A run that an earlier release began keeps its own columns.
            self._columns = {
                name: trainer.columns.get(name) for name in folder.read_columns() or trainer.columns
            }
            self._events.append(EventLog(folder.path, self._columns))
            self._events[0].write_settings(trainer.settings)
            self._events[0].write(self.rows)
        return self._events[0]

    @property
    def _inputs(self) -> dict[str, Any]:
        return {**self._fingerprint, "code": {**self._code, **user_code.loaded}}

    def add_epoch(self, rows: list[Row], *, ends_warmup: bool) -> None:
        folder, trainer, progress = self._folder, self._trainer, self._progress
        with trainer.learner.evaluating():
            state = {**trainer.learner.state_dict(), "policies": trainer.policies.state_dict()}
            events = self._open()
            # Rows go first. If the checkpoint then fails, resuming cuts them back to the one before.
            progress.metrics_size = folder.append_rows(list(self._columns), rows)
            state.update(progress=progress.to_save(), inputs=self._inputs, begun_in=trainer.begun_in)
            if progress.status is not Status.DIVERGED:  # otherwise keep the last good checkpoint
                for path in (*[folder.warmup] * ends_warmup, folder.checkpoint):
                    save_checkpoint(path, state)
        events.write(rows := [{name: row[name] for name in self._columns if name in row} for row in rows])
        self.rows += rows  # the events came last, because they cannot be removed again

    def finish(self, results: Mapping[str, Any]) -> None:
        events = self._open()
        if self._progress.status is Status.DIVERGED:
            events.write_failure()
        self._folder.write_summary({**self._inputs, **results})

    def close(self) -> None:
        for events in self._events:
            events.close()
