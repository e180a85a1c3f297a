"""A run's TensorBoard events. They follow from the rows of `metrics.csv`.

No file is ever removed or rewritten, because an open TensorBoard would stop following the run. A resumed run
starts a new file, with the points that the earlier ones lack.
"""

from __future__ import annotations

import collections
import itertools
import math
import time
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.api_pb2 import STATUS_FAILURE
from tensorboard.plugins.hparams.metadata import NULL_TENSOR, SESSION_END_INFO_TAG, create_summary_metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData, SessionEndInfo
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import text

from ..._support.tables import in_markdown
from ..._support.torch_internals import eager_name
from .. import settings_file
from ..settings import Settings
from .run_folder import Row, mean_of

#: A point is the mean of this many steps. Single batches are noisy, and writing each would slow a run.
STEPS_A_POINT = 10
_BY_TIME = "by_simulated_time"
#: A chart keeps evaluations apart if the first comes at this x or later.
_APART = 100
_HELD_OUT = ("test", "validation")
#: TensorBoard's steps are integers, and its web page represents them exactly only up to this one.
_LAST_STEP = 2**53
_LARGEST = 1e308
_NOT_SHOWN = {
    name for name, each in settings_file.FIELDS.items() if each.metadata["kind"] in ("path", "options")
}


class EventLog:
    """Writes a run's rows to a new event file in its folder.

    Args:
        tags: The tag of each column whose means over steps are logged.
    """

    def __init__(self, folder: Path, tags: Mapping[str, str | None]) -> None:
        self.tags = {column: _as_if_eager(tag) for column, tag in tags.items() if tag}
        earlier = sorted(folder.glob("events.out.tfevents.*"))
        events = (event for path in earlier for event in LegacyEventFileLoader(str(path)).Load())
        points = [(value.tag, event.step) for event in events for value in event.summary.value]
        self.to_skip = collections.Counter(tag for tag, _ in points if not tag.startswith(_BY_TIME))
        #: The x of each tag's last point, and the factors on simulated time that have a chart.
        self.last_x, self.scales = dict(points), list[int]()
        # TensorBoard reads a folder's files in the order of their names, which start with a time.
        stamps = [int(stamp) + 1 for path in earlier if (stamp := path.name.split(".")[3]).isdecimal()]
        path = folder / f"events.out.tfevents.{max([int(time.time()), *stamps])}.uep"
        # Written on this thread, so that a full disk is an error of the run.
        self.writer = RecordWriter(path.open("xb"))
        self.writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        self._folder = folder

    def write_settings(self, settings: Settings) -> None:
        values = settings_file.saved_values(settings)
        # HParams cannot sort numbers beside text, and cannot hold inf. So an unset value is left out.
        shown = {
            name: min(value, _LARGEST) if isinstance(value, int | float) else str(value)
            for name, value in {**values, **settings_file.options_by_column(settings)}.items()
            if value is not None and name not in _NOT_SHOWN
        }
        # HParams averages the runs that share an id, so it holds the whole path.
        place = self._folder.resolve()
        self._add(
            hparams_pb(shown, f"{'/'.join(place.parts[-3:])} ({zlib.crc32(bytes(place)):08x})").value, 0
        )
        table = "".join(f"| {name} | {in_markdown(value)} |\n" for name, value in values.items())
        self._add(text("settings", f"| setting | value |\n|---|---|\n{table}").value, 0)

    def write(self, rows: Sequence[Row]) -> None:
        """Log whole epochs of rows."""
        for epoch, group in itertools.groupby(rows, lambda row: row["epoch"]):
            steps = list(group)
            for start in range(0, len(steps), STEPS_A_POINT):
                some = steps[start : start + STEPS_A_POINT]
                means = {tag: mean_of(some, name) for name, tag in self.tags.items()}
                self._scalars({**means, "time/simulated": some[-1]["simulated_time"]}, some[-1]["step"])
            for row in steps:
                self._evaluation(row)
            main = "train_accuracy" if "train_accuracy" in self.tags else "train_loss"
            self._scalars({f"by_epoch/{main}": mean_of(steps, main)}, epoch)
        self.writer.flush()

    def _evaluation(self, row: Row) -> None:
        for split in _HELD_OUT:
            found = {what: row[name] for what in ("accuracy", "loss") if (name := f"{split}_{what}") in row}
            if found:
                self._scalars({f"{what}/{split}": value for what, value in found.items()}, row["step"])
                main = next(iter(found))
                self._by_time(f"{split}_{main}", found[main], row["simulated_time"])

    def _by_time(self, name: str, value: float, time: float) -> None:
        """TensorBoard's x is whole, so a run with short waits also gets charts in thousandths, and so on."""
        if not 0 < time < math.inf:  # with no workers no time passes
            return
        self.scales = self.scales or [1000**n for n in range(6) if not n or time * 1000 ** (n - 1) < _APART]
        for scale in self.scales:
            tag = f"{_BY_TIME}{f'_x{scale}' if scale > 1 else ''}/{name}"
            if self.last_x.get(tag, 0) < (x := round(time * scale)) <= _LAST_STEP:
                self.last_x[tag] = x
                self._scalars({tag: value}, x)

    def _scalars(self, values: Mapping[str, float | None], step: float) -> None:
        found = [Summary.Value(tag=tag, simple_value=y) for tag, y in values.items() if y is not None]
        self._add(found, round(step))

    def _add(self, values: Sequence[Summary.Value], step: int) -> None:
        """Write the values that the earlier files lack. A tag's points always come in the same order."""
        self.to_skip.subtract(value.tag for value in values)
        if new := [value for value in values if self.to_skip[value.tag] < 0]:
            event = Event(wall_time=time.time(), step=step, summary=Summary(value=new))
            self.writer.write(event.SerializeToString())

    def write_failure(self) -> None:
        """Give the run the status "failure" in the HParams tab."""
        ending = HParamsPluginData(
            session_end_info=SessionEndInfo(status=STATUS_FAILURE, end_time_secs=time.time())
        )
        about = create_summary_metadata(ending)
        self._add([Summary.Value(tag=SESSION_END_INFO_TAG, metadata=about, tensor=NULL_TENSOR)], 0)

    def close(self) -> None:
        self.writer.close()


def _as_if_eager(tag: str) -> str:
    """So that the curves of a compiled model lie over those of an eager one."""
    return "/".join(eager_name(part) or "root" for part in tag.split("/"))
