"""Each contender's mean over its seeds, as a run of its own for TensorBoard."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

from .. import naming
from ..training.event_log import EventLog
from ..training.progress import Status
from .results import Entrant

FOLDER = "means"
_TAGS = {"train_accuracy": "accuracy/train", "train_loss": "loss/train", "recovered": "recovered/all"}
_NEEDED = (
    *_TAGS,
    "step",
    "epoch",
    "simulated_time",
    "test_accuracy",
    "test_loss",
    "validation_accuracy",
    "validation_loss",
)


def write(out: Path, contenders: Sequence[Entrant]) -> None:
    """Replace the earlier means. A mean ends with its shortest run, and leaves out those that diverged."""
    for earlier in list((out / FOLDER).glob("*/events.out.tfevents.*.uep")):
        earlier.unlink()
        with contextlib.suppress(OSError):  # a user has put something else there
            earlier.parent.rmdir()
    for contender in contenders:
        logs = [run._rows for run in contender.runs if run.summary["status"] != Status.DIVERGED]
        names = [name for name in _NEEDED if any(name in row for rows in logs[:1] for row in rows)]
        rows = [
            {
                name: sum(row[name] / len(some) for row in some)
                for name in names
                if name in some[0] and all(name in row for row in some)
            }
            for some in zip(*logs, strict=False)
        ]
        folder = (
            out
            / FOLDER
            / naming.shortened(re.sub(r"[^\w ,=+.-]|^\.", "_", contender.label or contender.title))
        )
        while folder.exists():
            folder = folder.with_name(f"{folder.name}+")
        folder.mkdir(parents=True)
        with contextlib.closing(
            EventLog(folder, {name: tag for name, tag in _TAGS.items() if rows and name in rows[0]})
        ) as log:
            log.write(rows)
