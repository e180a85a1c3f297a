"""TensorBoard events. They follow from the rows of `metrics.csv`, so a resumed run writes them afresh."""

from __future__ import annotations

import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard import FileWriter
from torch.utils.tensorboard.summary import text

from .. import settings_file
from ..settings import Settings
from .run_folder import Row

#: A point is the mean of this many steps. Single batches are noise, and writing each would slow a run.
STEPS_A_POINT = 10
_HELD_OUT = ("test", "validation")


class Board:
    def __init__(self, folder: Path, settings: Settings) -> None:
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        self.writer, self.last_time = FileWriter(str(folder)), -1
        values = settings_file.saved_values(settings)
        shown = {
            name: value
            if isinstance(value, int | float) and name != "tmax"
            else str(value)  # tmax may be inf
            for name, value in values.items()
            if settings_file.FIELDS[name].metadata["kind"] != "path"
        }
        self.writer.add_summary(hparams_pb(shown, trial_id="/".join(folder.resolve().parts[-2:])))
        table = "".join(f"| {name} | {value} |\n" for name, value in values.items())
        self.writer.add_summary(text("settings", f"| setting | value |\n|---|---|\n{table}"), 0)

    def write(self, rows: Sequence[Row]) -> None:
        """Log whole epochs of rows."""
        for epoch, group in itertools.groupby(rows, lambda row: row["epoch"]):
            steps = list(group)
            for start in range(0, len(steps), STEPS_A_POINT):
                some = steps[start : start + STEPS_A_POINT]
                names = [
                    name
                    for name in some[0]
                    if name.startswith("train_") or name.endswith(("replies", "recovered"))
                ]
                means = {_tag(name): statistics.fmean([row[name] for row in some]) for name in names}
                self._scalars({**means, "time/simulated": some[-1]["simulated_time"]}, some[-1]["step"])
            for row in steps:
                self._evaluation(row)
            self._scalars(
                {"by_epoch/train_accuracy": statistics.fmean(r["train_accuracy"] for r in steps)}, epoch
            )
        self.writer.flush()

    def _evaluation(self, row: Row) -> None:
        for split in _HELD_OUT:
            if (accuracy := row.get(f"{split}_accuracy")) is not None:
                self._scalars(
                    {f"accuracy/{split}": accuracy, f"loss/{split}": row[f"{split}_loss"]}, row["step"]
                )
                if (time := round(row["simulated_time"])) > self.last_time:
                    self._scalars({f"by_simulated_time/{split}_accuracy": accuracy}, time)
                    self.last_time = time

    def _scalars(self, values: dict[str, float], step: float) -> None:
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()])
        self.writer.add_summary(summary, int(step))

    def close(self) -> None:
        self.writer.close()


def _tag(column: str) -> str:
    """`train_loss` is `loss/train`, and `dense1_replies` is `replies/dense1`: charts group by quantity."""
    subject, _, quantity = column.rpartition("_")
    return f"{quantity}/{subject or 'all'}"
