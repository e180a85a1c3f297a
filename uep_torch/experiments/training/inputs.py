"""What a run reads before it starts: its code, its data, its latency and its warm start."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._support.checks import missing_device
from ...config import UEPConfig
from ...latency.specs import describe_latency
from .. import data, naming, plugins, stored, user_code
from ..data.base import UNCHECKED
from ..errors import UserError
from ..settings import CLUSTER, Settings
from .low_recovery import low_recovery_warning
from .run_folder import RunFolder

_NO_FILE = "no file"


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """A run's settings, with everything that they point at read once.

    Attributes:
        fingerprint: Identifies those files' contents. They may move before a run resumes, but not change.
    """

    settings: Settings
    dataset: data.Dataset
    config: UEPConfig
    warm_start: Path | None
    fingerprint: dict[str, Any]

    @classmethod
    def read(cls, settings: Settings, dataset: data.Dataset | None = None) -> Inputs:
        check_devices(settings)
        config = settings.config()
        dataset = dataset or data.load(settings.task, settings.data_dir, settings.offline)
        fingerprint = {
            "dataset": dataset.name,
            "images": len(dataset.train),
            "latency": repr(config.latency),
            "plugins": _plugins_of(settings),
        }
        if dataset.checksum:
            fingerprint["data"] = dataset.checksum
        warm_start = Path(settings.warm_start) if settings.warm_start else None
        if warm_start and warm_start.is_dir():
            warm_start = RunFolder(warm_start).warmup
        if warm_start and warm_start.is_file():
            fingerprint["warm_start"] = f"checksum {zlib.crc32(warm_start.read_bytes()):08x}"
        return cls(
            settings=settings, dataset=dataset, config=config, warm_start=warm_start, fingerprint=fingerprint
        )

    def notices(self) -> list[str]:
        """What the user must be told before the run."""
        waiting = self._notices_on_waiting() if self.settings.waits else ()
        return list(filter(None, [self.dataset.notice, *waiting]))

    def _notices_on_waiting(self) -> Iterator[str | None]:
        settings, name = self.settings, naming.run_name(self.settings)
        if knows_latency := "latency" not in naming.ignored(settings):
            yield describe_latency(settings.latency)
        if settings.has_policy:  # it may change any config
            return
        last = settings.last_weight_config(self.config)
        if warning := low_recovery_warning(self.config.server, knows_latency=knows_latency):
            yield f"Warning for {name}: {warning}"
        elif last and (warning := low_recovery_warning(last.server, knows_latency=knows_latency)):
            yield f"Warning for the last layer of {name}, whose weight gradient is {last.scheme}: {warning}"
        elif last and last.quorum and not last.lossless:
            yield (
                f"The last layer's weight gradient is {last.scheme}, and stops at the quorum too. "
                f"Add --last-weight-scheme same to give it {settings.scheme}."
            )

    def why_unchecked(self, saved: Mapping[str, Any]) -> str | None:
        """Why nothing can show that a run which was made from the `saved` inputs is still right."""
        if any(_NO_FILE in each.get("plugins", "") for each in (saved, self.fingerprint)):
            return "code that is not in a --plugin file cannot be checked for changes"
        if UNCHECKED in (saved.get("data"), self.dataset.checksum):
            return (
                "the task's data cannot be checked for changes: some examples differ on a second reading, or "
                "cannot be pickled"
            )
        return None

    def is_older_plugins_run(self, folder: RunFolder) -> bool:
        """Whether the folder's run uses a user's code, and was begun before all of that was recorded."""
        return folder.version < 6 and bool(self.fingerprint["plugins"])

    def require_same(self, saved: Mapping[str, Any], folder: RunFolder) -> None:
        """Refuse the folder's run if it was made from other inputs, as far as that can be told."""
        saved, path = stored.comparable(saved, self.settings, self.fingerprint, folder.version), folder.path
        for name, now in self.fingerprint.items():
            if name in naming.ignored(self.settings) or (then := saved.get(name, now)) == now:
                continue
            if name == "data" and UNCHECKED not in (then, now):
                raise UserError(
                    f"the task's data has changed since {path} was made; restore it, or delete that "
                    "task's runs, or use another folder"
                )
            if name != "data":
                raise UserError(
                    f"{path} was made with {name} {then or 'none'}, but this run has {now or 'none'}; use "
                    "the same input, or another folder"
                    + ". If the file's header names a unit that did not count then, add ,unit=s"
                    * (name == "latency")
                )

    def require_same_code(self, saved: Mapping[str, Any], folder: RunFolder) -> None:
        """Refuse to go on with the folder's run in this process, if one of its modules has changed."""
        if file := user_code.changed(saved.get("code", {}), in_this_process=True):
            raise UserError(
                f"{file} has changed since {folder.path} was made. Restore it, or delete that folder to run "
                "it anew, or use another folder"
            )


def _plugins_of(settings: Settings) -> str:
    """Words on where the run's task, schemes and policy were registered, if they are a user's."""
    used = [("task", settings.task), ("scheme", settings.scheme), ("scheme", settings.last_weight_scheme)]
    files = {
        key: plugins.file_of(*key) for key in (*used, ("policy", settings.policy)) if plugins.is_users(*key)
    }
    return ", ".join(f"{name} from {file.name if file else _NO_FILE}" for (_, name), file in files.items())


def check_devices(settings: Settings) -> None:
    remote = settings.backend == CLUSTER and settings.scheduler  # then the workers' devices are their own
    for device in (settings.device, None if remote else settings.product_device):
        if device and (problem := missing_device(device)):
            raise UserError(problem)
