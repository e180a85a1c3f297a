"""A run's TensorBoard events. They follow from the rows of `metrics.csv`.

No file is ever removed or rewritten, because an open TensorBoard would stop following the run. A resumed run
starts a new file, with the points that the earlier ones lack.
"""

from __future__ import annotations

import collections
import itertools
import statistics
import time
import zlib
from collections.abc import Sequence
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import text

from ...observing import QUANTITIES
from .. import settings_file
from ..settings import Settings
from .run_folder import Row

#: A point is the mean of this many steps. Single batches are noisy, and writing each would slow a run.
STEPS_A_POINT = 10
_BY_TIME = "by_simulated_time"
_HELD_OUT = ("test", "validation")
#: TensorBoard's steps are integers, and its web page represents them exactly only up to this one.
_LAST_STEP = 2**53


class EventLog:
    """Writes a run's rows to a new event file in its folder."""

    def __init__(self, folder: Path, settings: Settings) -> None:
        earlier = sorted(folder.glob("events.out.tfevents.*"))
        events = (event for path in earlier for event in LegacyEventFileLoader(str(path)).Load())
        points = ((event.step, value.tag) for event in events for value in event.summary.value)
        # Earlier releases also wrote points at a simulated time of zero.
        self.to_skip = collections.Counter(tag for at, tag in points if at or not tag.startswith(_BY_TIME))
        # TensorBoard reads a folder's files in the order of their names, which start with a time.
        stamps = [int(stamp) + 1 for path in earlier if (stamp := path.name.split(".")[3]).isdecimal()]
        path = folder / f"events.out.tfevents.{max([int(time.time()), *stamps])}.uep"
        # Written on this thread, so that a full disk is an error of the run.
        self.writer = RecordWriter(path.open("xb"))
        self.writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        values = settings_file.saved_values(settings)
        shown = {
            name: value if isinstance(value, int | float) and name != "tmax" else str(value)  # it may be inf
            for name, value in values.items()
            if settings_file.FIELDS[name].metadata["kind"] != "path"
        }
        # HParams averages the runs that share an id, so it holds the whole path.
        place = folder.resolve()
        self._add(
            hparams_pb(shown, f"{'/'.join(place.parts[-3:])} ({zlib.crc32(bytes(place)):08x})").value, 0
        )
        table = "".join(f"| {name} | {value} |\n" for name, value in values.items())
        self._add(text("settings", f"| setting | value |\n|---|---|\n{table}").value, 0)

    def write(self, rows: Sequence[Row]) -> None:
        """Log whole epochs of rows."""
        for epoch, group in itertools.groupby(rows, lambda row: row["epoch"]):
            steps = list(group)
            columns = dict.fromkeys(name for row in steps for name in row)  # a layer may rest in some steps
            names = [name for name in columns if name.startswith("train_") or name.endswith(QUANTITIES)]
            for start in range(0, len(steps), STEPS_A_POINT):
                some = steps[start : start + STEPS_A_POINT]
                found = {name: [row[name] for row in some if name in row] for name in names}
                means = {_tag(name): statistics.fmean(values) for name, values in found.items() if values}
                self._scalars({**means, "time/simulated": some[-1]["simulated_time"]}, some[-1]["step"])
            for row in steps:
                self._evaluation(row)
            main = "train_accuracy" if "train_accuracy" in columns else "train_loss"
            self._scalars({f"by_epoch/{main}": statistics.fmean(row[main] for row in steps)}, epoch)
        self.writer.flush()

    def _evaluation(self, row: Row) -> None:
        for split in _HELD_OUT:
            found = {what: row[name] for what in ("accuracy", "loss") if (name := f"{split}_{what}") in row}
            if found:
                self._scalars({f"{what}/{split}": value for what, value in found.items()}, row["step"])
                # With no workers no time passes, and all points would make one spike at zero.
                if 0.5 < row["simulated_time"] <= _LAST_STEP:
                    main = next(iter(found))
                    self._scalars({f"{_BY_TIME}/{split}_{main}": found[main]}, row["simulated_time"])

    def _scalars(self, values: dict[str, float], step: float) -> None:
        self._add([Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()], round(step))

    def _add(self, values: Sequence[Summary.Value], step: int) -> None:
        """Write the values that the earlier files lack. A tag's points always come in the same order."""
        self.to_skip.subtract(value.tag for value in values)
        if new := [value for value in values if self.to_skip[value.tag] < 0]:
            event = Event(wall_time=time.time(), step=step, summary=Summary(value=new))
            self.writer.write(event.SerializeToString())

    def close(self) -> None:
        self.writer.close()


def _tag(column: str) -> str:
    """`train_loss` is `loss/train`, and `dense1_replies` is `replies/dense1`: charts group by quantity."""
    subject, _, quantity = column.rpartition("_")
    return f"{quantity}/{subject or 'all'}"
