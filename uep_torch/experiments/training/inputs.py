"""What a run reads before it starts: its data, its latency and its warm start."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._support.checks import missing_device
from ...config import UEPConfig
from ...latency.specs import describe_latency
from ...registry import BUILT_IN_SINCE
from .. import data, naming, plugins, stored
from ..errors import UserError
from ..settings import CLUSTER, Settings
from .low_recovery import low_recovery_warning
from .progress import Status
from .run_folder import RunFolder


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
    def read(cls, settings: Settings) -> Inputs:
        check_devices(settings)
        dataset, config = data.load(settings.task, settings.data_dir, settings.offline), settings.config()
        fingerprint = {
            "dataset": dataset.name,
            "images": len(dataset.train),
            "latency": repr(config.latency),
        }
        if code := plugins.checksum(settings.scheme) or plugins.checksum(settings.last_weight_scheme):
            fingerprint["plugin"] = code
        elif BUILT_IN_SINCE.keys() & {
            settings.scheme,
            settings.last_weight_scheme,
        }:  # a plugin may replace it
            fingerprint["plugin"] = "none"
        if file := plugins.task_files.get(settings.task):
            fingerprint["task_file"] = plugins.checksum_of(file)
        if files := plugins.files_of_policy(settings.policy):
            fingerprint["policy_file"] = plugins.checksum_of(*files)
        if dataset.checksum:
            fingerprint["data"] = dataset.checksum
        warm_start = Path(settings.warm_start) if settings.warm_start else None
        if warm_start and warm_start.is_dir():
            warm_start = RunFolder(warm_start).warmup
        if warm_start and warm_start.is_file():
            fingerprint["warm_start"] = plugins.checksum_of(warm_start)
        return cls(
            settings=settings, dataset=dataset, config=config, warm_start=warm_start, fingerprint=fingerprint
        )

    def notices(self) -> list[str]:
        """What the user must be told before the run."""
        settings, notices = self.settings, [self.dataset.notice]
        if settings.waits and settings.epochs <= settings.warmup_epochs:
            notices.append(
                f"Every epoch is exact, and {settings.scheme!r} is never used: the warm-up counts as "
                f"{settings.warmup_epochs} epochs. Add --warmup-epochs 0, or more --epochs."
            )
        if settings.waits:
            notices += self._notices_on_waiting()
        return list(filter(None, notices))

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

    def relevant_fingerprint(self, folder: RunFolder) -> dict[str, Any]:
        """The part of the fingerprint that has an effect on the run in this folder."""
        ignored = naming.ignored(self.settings)
        if stored.counts_more_failures(self.settings, folder.version):
            ignored.add("latency")
        return {name: value for name, value in self.fingerprint.items() if name not in ignored}

    def summary_in(self, folder: RunFolder) -> dict[str, Any] | None:
        """The summary of the folder's run if it has ended, provided that it was made from these inputs."""
        if summary := folder.read_summary():
            require_same(summary, self.relevant_fingerprint(folder), folder.path)
            if summary["status"] == Status.FINISHED and folder.is_extended_by(self.settings):
                return None
        return summary


def require_same(saved: dict[str, Any], fingerprint: dict[str, Any], path: Path) -> None:
    """Refuse what is stored at `path` if it was made from other inputs."""
    if stored.is_same_dataset(saved.get("dataset"), fingerprint["dataset"]):
        saved = {**saved, "dataset": fingerprint["dataset"]}
    name = next((name for name, value in fingerprint.items() if saved.get(name, value) != value), None)
    if name == "data":
        raise UserError(
            f"the task's data has changed since {path} was made; restore it, or use another folder"
        )
    if name and name.endswith("_file"):
        raise UserError(
            f"the {name.removesuffix('_file')}'s code has changed since {path} was made ({name} "
            f"{saved[name]}, and now {fingerprint[name]}). Delete that run's folder to run it anew, or use "
            "another folder"
        )
    if name:
        raise UserError(
            f"{path} was made with {name} {saved[name]}, but this run has {fingerprint[name]}; "
            "use the same input, or another folder"
            + ". If the file's header names a unit that did not count then, add ,unit=s"
            * (name == "latency")
        )


def check_devices(settings: Settings) -> None:
    remote = settings.backend == CLUSTER and settings.scheduler  # then the workers' devices are their own
    for device in (settings.device, None if remote else settings.product_device):
        if device and (problem := missing_device(device)):
            raise UserError(problem)
