"""The training loop that every run shares."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import statistics
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..checks import missing_device
from ..config import UEPConfig
from . import data
from .board import Board
from .cluster import backend_for
from .errors import UserError
from .run_folder import Row, RunFolder, load_checkpoint, save_checkpoint
from .settings import CLUSTER, Settings
from .trainer import Trainer

#: `train_accuracy` in a summary is the mean of this many last steps.
LAST_STEPS = 100


@dataclasses.dataclass
class Progress:
    """What a checkpoint holds beside the weights."""

    epoch: int = 0
    step: int = 0
    first_step: int = 0  # past a warm start's steps
    warmup_end: int | None = None  # the epoch after which stragglers began
    simulated_time: float = 0.0
    seconds: float = 0.0
    metrics_size: int = 0
    status: str = "running"  # then "finished", "reached" (a stop accuracy) or "diverged"

    def last_epoch(self, settings: Settings) -> int:
        if self.warmup_end is None:
            return settings.epochs
        return self.warmup_end + max(0, settings.epochs - settings.warmup_epochs)


def check_devices(settings: Settings) -> None:
    remote = settings.backend == CLUSTER and settings.scheduler  # then the workers' devices are their own
    for device in (settings.device, None if remote else settings.product_device):
        if device and (problem := missing_device(device)):
            raise UserError(problem)


def notice_of(settings: Settings) -> str:
    """What the user must be told before a run, if anything."""
    notices = [data.load(settings.task, settings.data_dir, settings.offline).notice]
    if settings.waits and settings.epochs <= settings.warmup_epochs:
        notices.append(
            f"Every epoch is exact, and {settings.scheme!r} is never used: the warm-up counts as "
            f"{settings.warmup_epochs} epochs. Add --warmup-epochs 0, or more --epochs."
        )
    return "\n".join(filter(None, notices))


def finished(settings: Settings, folder: RunFolder) -> dict[str, Any] | None:
    """The summary of the folder's run if it has ended, provided that it was made from the same inputs."""
    if summary := folder.read_summary():
        _check_inputs(summary, _inputs(settings), folder.path)
    return summary


def _inputs(settings: Settings) -> dict[str, Any]:
    """What the files that the settings point at hold. They may move, but they may not change."""
    dataset = data.load(settings.task, settings.data_dir, settings.offline)
    inputs = {
        "dataset": dataset.name,
        "images": len(dataset.train.labels),
        "latency": repr(settings.config().latency),
    }
    if settings.warm_start and (path := _warm_start(settings.warm_start)).is_file():
        inputs["warm_start"] = f"checksum {zlib.crc32(path.read_bytes()):08x}"
    return inputs


def _check_inputs(saved: dict[str, Any], inputs: dict[str, Any], path: Path) -> None:
    for name, value in inputs.items():
        if saved.get(name, value) != value:
            raise UserError(
                f"{path} was made with {name} {saved[name]}, but this run has {value}; "
                "use the same input, or another folder"
            )


def _warm_start(given: str) -> Path:
    return RunFolder(Path(given)).warmup if Path(given).is_dir() else Path(given)


def train(settings: Settings, folder: RunFolder, say: Callable[[str], None] | None = None) -> dict[str, Any]:
    """Run or resume a training run, and return its summary. With `say`, it shows notices and progress."""
    check_devices(settings)
    folder.check_usable(settings)
    if summary := finished(settings, folder):
        return summary
    if settings.threads:
        torch.set_num_threads(settings.threads)
    dataset = data.load(settings.task, settings.data_dir, settings.offline)
    if say and (notice := notice_of(settings)):
        say(notice)
    trainer, config, inputs = Trainer(settings, dataset), settings.config(), _inputs(settings)
    # Whatever can be refused is tried before the folder is made, so that a mistake leaves nothing behind.
    progress = Progress() if folder.checkpoint.exists() else _start(trainer, inputs)
    with backend_for(settings, config) as config, folder.claim(settings):
        if folder.checkpoint.exists():
            progress = _restore(trainer, folder.checkpoint, inputs)
        folder.cut_rows(progress.metrics_size)
        with contextlib.closing(Board(folder.path, settings)) as board:
            board.write(folder.read_rows())
            _run_epochs(trainer, config, progress, folder, board, inputs, quiet=say is None)
        folder.write_summary(_summarise(trainer, progress, folder.read_rows(), inputs))
    return folder.read_summary() or {}


def _start(trainer: Trainer, inputs: dict[str, Any]) -> Progress:
    settings = trainer.settings
    if not settings.warm_start:
        return Progress(warmup_end=None if settings.warmup_epochs or settings.warmup_accuracy else 0)
    warm = _restore(trainer, _warm_start(settings.warm_start), {"dataset": inputs["dataset"]})
    return Progress(epoch=warm.epoch, step=warm.step, first_step=warm.step, warmup_end=warm.epoch)


def _restore(trainer: Trainer, path: Path, inputs: dict[str, Any]) -> Progress:
    saved = load_checkpoint(path)
    try:
        _check_inputs(saved["inputs"], inputs, path)
        trainer.model.load_state_dict(saved["model"])
        return Progress(**saved["progress"])
    except (KeyError, TypeError, RuntimeError):
        raise UserError(
            f"{path} is no checkpoint of this network; use one from a run of the same task"
        ) from None


def _run_epochs(
    trainer: Trainer,
    config: UEPConfig,
    progress: Progress,
    folder: RunFolder,
    board: Board,
    inputs: dict[str, Any],
    *,
    quiet: bool,
) -> None:
    settings = trainer.settings
    with tqdm(
        initial=progress.step,
        total=1,
        delay=0.5,
        unit="step",
        disable=quiet,
        mininterval=0.5,
        dynamic_ncols=True,
    ) as bar:
        while progress.status == "running":
            if progress.warmup_end is not None:
                trainer.use(config)
            bar.total = progress.step + (progress.last_epoch(settings) - progress.epoch) * trainer.epoch_steps
            started = time.perf_counter()
            rows = _epoch(trainer, progress, bar)
            progress.seconds += time.perf_counter() - started
            warmed = _close_epoch(trainer, progress, rows)
            # Rows go first. If the checkpoint then fails, resuming cuts them back to the one before.
            progress.metrics_size = folder.append_rows(trainer.columns, rows)
            board.write(rows)
            if progress.status == "diverged":
                break  # the last sound checkpoint stays
            state = {
                "model": trainer.model.state_dict(),
                "progress": dataclasses.asdict(progress),
                "inputs": inputs,
            }
            if warmed:
                save_checkpoint(folder.warmup, state)
            save_checkpoint(folder.checkpoint, state)


def _epoch(trainer: Trainer, progress: Progress, bar: tqdm) -> list[Row]:
    settings, rows = trainer.settings, []
    progress.epoch += 1
    due = _next_evaluation(progress.step, settings)
    for batch in trainer.batches(progress.epoch):
        row, waited = trainer.step(batch)
        progress.simulated_time += waited
        row.update(step=progress.step, epoch=progress.epoch, simulated_time=progress.simulated_time)
        rows.append(row)
        progress.step += 1
        bar.update()
        if not math.isfinite(row["train_loss"]):
            progress.status = "diverged"
        elif progress.step == due:
            accuracy = _evaluate(trainer, progress, row)
            bar.set_postfix({trainer.held_out_name: f"{accuracy:.3f}"}, refresh=False)
            due = _next_evaluation(progress.step, settings)
        if progress.status == "running" and progress.step - progress.first_step == settings.max_steps:
            progress.status = "finished"
        if progress.status != "running":
            break
    return rows


def _next_evaluation(done: int, settings: Settings) -> int | None:
    """The next count of steps at which to evaluate. It is worked out from 0, so that resuming agrees."""
    if not settings.eval_every:
        return None
    due = 0 if settings.eval_growth else done - done % settings.eval_every
    while due <= done:
        due += max(settings.eval_every, int(due * settings.eval_growth))
    return due


def _evaluate(trainer: Trainer, progress: Progress, row: Row) -> float:
    accuracy, loss = trainer.evaluate(trainer.held_out)
    row.update({f"{trainer.held_out_name}_accuracy": accuracy, f"{trainer.held_out_name}_loss": loss})
    if not math.isfinite(loss):
        progress.status = "diverged"
    elif trainer.settings.stop_accuracy is not None and accuracy >= trainer.settings.stop_accuracy:
        progress.status = "reached"
    return accuracy


def _close_epoch(trainer: Trainer, progress: Progress, rows: list[Row]) -> bool:
    """Decide what follows an epoch, and return whether the warm-up ended with it."""
    settings = trainer.settings
    if progress.status == "diverged" or not trainer.is_finite():
        progress.status = "diverged"
        return False
    accuracy = statistics.fmean(row["train_accuracy"] for row in rows)
    warmed = (
        progress.warmup_end is None
        and len(rows) == trainer.epoch_steps
        and (
            accuracy > settings.warmup_accuracy
            if settings.warmup_accuracy
            else progress.epoch >= settings.warmup_epochs
        )
    )
    if warmed:
        progress.warmup_end = progress.epoch
    if settings.stop_train_accuracy is not None and accuracy > settings.stop_train_accuracy:
        progress.status = "reached"
    if progress.status == "running" and progress.epoch >= progress.last_epoch(settings):
        progress.status = "finished"
    evaluated = f"{trainer.held_out_name}_accuracy" in rows[-1]
    if not evaluated and (warmed or progress.status != "running" or not settings.eval_every):
        _evaluate(trainer, progress, rows[-1])
    return warmed


def _test_accuracy(trainer: Trainer, last: Row) -> float:
    return last["test_accuracy"] if "test_accuracy" in last else trainer.evaluate(trainer.test)[0]


def _summarise(
    trainer: Trainer, progress: Progress, rows: list[Row], inputs: dict[str, Any]
) -> dict[str, Any]:
    sound = progress.status != "diverged"
    coded = [row for row in rows if progress.warmup_end is not None and row["epoch"] > progress.warmup_end]
    summary = {
        **inputs,
        "status": progress.status,
        "test_accuracy": _test_accuracy(trainer, rows[-1]) if sound else None,
        "train_accuracy": statistics.fmean(row["train_accuracy"] for row in rows[-LAST_STEPS:]),
        "recovered": statistics.fmean(row["recovered"] for row in coded or rows),
        "steps": progress.step,
        "epochs": progress.epoch,
        "warmup_end": progress.warmup_end,
        "simulated_time": progress.simulated_time,
        "seconds": round(progress.seconds, 3),
    }
    if trainer.settings.validation:
        summary["validation_accuracy"] = rows[-1]["validation_accuracy"] if sound else None
    return summary
