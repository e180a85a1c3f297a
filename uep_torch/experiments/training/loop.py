"""The training loop that every run shares."""

from __future__ import annotations

import contextlib
import math
import time
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...config import UEPConfig
from ...nn.policy import PolicyError
from ..errors import UserError
from ..settings import Settings
from . import true_error
from .cluster import backend_for
from .event_log import EventLog
from .inputs import Inputs, require_same
from .progress import LAST_STEPS, Progress, Status
from .run_folder import Row, RunFolder, load_checkpoint, mean_of, plain_state, save_checkpoint
from .trainer import Diverged, Trainer

_BAR: dict[str, Any] = {"total": 1, "delay": 0.5, "unit": "step", "mininterval": 0.5, "dynamic_ncols": True}


def train(settings: Settings, folder: RunFolder, *, verbose: bool = False) -> dict[str, Any]:
    """Run or resume a training run, and return its summary. `verbose` shows notices and progress."""
    # Everything is checked before the folder is made, so that a mistake leaves nothing behind.
    folder.check_usable(settings)
    inputs = Inputs.read(settings)
    if verbose and (warning := folder.notice(settings)):
        print(warning)
    if summary := inputs.summary_in(folder):
        return summary
    for notice in inputs.notices() if verbose else ():
        print(notice)
    trainer = Trainer(settings, inputs.dataset)
    for notice in trainer.notices if verbose else ():
        print(notice)
    progress = Progress() if folder.checkpoint.exists() else _start(trainer, inputs)

    with contextlib.ExitStack() as stack:
        config = stack.enter_context(backend_for(settings, inputs.config))
        stack.enter_context(folder.claim(settings))
        if folder.checkpoint.exists():
            progress = _restore(trainer, folder.checkpoint, inputs.relevant_fingerprint(folder), config)
        folder.cut_rows(progress.metrics_size)
        columns = {name: trainer.columns.get(name) for name in folder.read_columns() or trainer.columns}
        events = stack.enter_context(contextlib.closing(EventLog(folder.path, settings, columns)))
        events.write(folder.read_rows())
        bar = stack.enter_context(tqdm(initial=progress.step, disable=not verbose, **_BAR))

        while progress.has_more_to_do(settings):
            if progress.warmup_end is not None:
                trainer.use(config)
            bar.total = progress.last_step(settings, trainer.epoch_steps)
            started = time.perf_counter()
            rows, status = _run_epoch(trainer, progress, bar)
            progress.seconds += time.perf_counter() - started
            progress.status, warmed = _close_epoch(trainer, progress, rows, status)
            # Rows go first. If the checkpoint then fails, resuming cuts them back to the one before.
            progress.metrics_size = folder.append_rows(list(columns), rows)
            state = {
                "model": trainer.model.state_dict(),
                "optimizer": plain_state(trainer.optimizer.state_dict()),
                "policies": trainer.policies.state_dict(),
                "progress": progress.to_save(),
                "inputs": inputs.fingerprint,
            }
            if progress.status is not Status.DIVERGED:  # otherwise keep the last good checkpoint
                if warmed:
                    save_checkpoint(folder.warmup, state)
                save_checkpoint(folder.checkpoint, state)
            events.write(rows)  # last, because an event cannot be removed again

        folder.write_summary({**inputs.fingerprint, **_summarise(trainer, progress, folder.read_rows())})
    return folder.read_summary() or {}


def _start(trainer: Trainer, inputs: Inputs) -> Progress:
    settings = inputs.settings
    if inputs.warm_start is None:
        return Progress(warmup_end=None if settings.warmup_epochs or settings.warmup_accuracy else 0)
    rates = [group["lr"] for group in trainer.optimizer.param_groups]
    warm = _restore(trainer, inputs.warm_start, {"dataset": inputs.dataset.name})
    for group in trainer.optimizer.param_groups:
        group["lr"] = rates.pop(0)  # the warm-up may have had another rate
    return Progress(epoch=warm.epoch, step=warm.step, first_step=warm.step, warmup_end=warm.epoch)


def _restore(
    trainer: Trainer, path: Path, fingerprint: dict[str, Any], config: UEPConfig | None = None
) -> Progress:
    """Load a checkpoint. Given the run's `config`, under which policies are built, it loads theirs too."""
    saved = load_checkpoint(path, trainer.settings.device)
    try:
        require_same(saved["inputs"], fingerprint, path)
        trainer.model.load_state_dict(saved["model"])
        trainer.optimizer.load_state_dict(saved.get("optimizer"))
        if config and any(saved.get("policies", {}).values()):  # in the warm-up there were none
            trainer.use(config)
            trainer.policies.load_state_dict(saved["policies"])
        return Progress.from_saved(saved["progress"])
    except PolicyError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError):
        raise UserError(
            f"{path} is not a checkpoint of this network; use one from a run of the same task"
        ) from None


def _run_epoch(trainer: Trainer, progress: Progress, bar: tqdm) -> tuple[list[Row], Status]:
    """Train for an epoch, or until the run ends. Returns each step's row, and the final status."""
    settings, rows, status = trainer.settings, list[Row](), Status.RUNNING
    progress.epoch += 1
    due = progress.next_evaluation(settings)
    for batch in trainer.batches(progress.epoch):
        try:
            row, waited = trainer.step(batch, progress.step)
        except Diverged:
            row, waited = {"train_loss": math.nan}, 0.0
        if not rows:
            trainer.policies.state_dict()  # it refuses now what the epoch's checkpoint could not hold
        progress.simulated_time += waited
        row.update(step=progress.step, epoch=progress.epoch, simulated_time=progress.simulated_time)
        rows.append(row)
        progress.step += 1
        bar.update()
        if not math.isfinite(row["train_loss"]):
            return rows, Status.DIVERGED
        if progress.step == due:
            status = _evaluate(trainer, row)
            name = trainer.held_out_name
            shown = row.get(f"{name}_accuracy", row.get(f"{name}_loss", math.nan))
            bar.set_postfix({name if trainer.has_labels else f"{name} loss": f"{shown:.3f}"}, refresh=False)
            due = progress.next_evaluation(settings)
        if status is not Status.RUNNING:
            return rows, status
        if progress.out_of_steps(settings):
            return rows, Status.FINISHED
    return rows, status


def _evaluate(trainer: Trainer, row: Row) -> Status:
    """Add the held-out accuracy and loss to a row, and return what they mean for the run."""
    try:
        found = trainer.evaluate(trainer.held_out)
    except Diverged:
        return Status.DIVERGED
    row.update({f"{trainer.held_out_name}_{what}": value for what, value in found.items()})
    if not math.isfinite(found["loss"]):
        return Status.DIVERGED
    target = trainer.settings.stop_accuracy
    return Status.REACHED if target is not None and found["accuracy"] >= target else Status.RUNNING


def _close_epoch(
    trainer: Trainer, progress: Progress, rows: list[Row], status: Status
) -> tuple[Status, bool]:
    """The status after an epoch, and whether the warm-up ended with it."""
    settings = trainer.settings
    if status is Status.DIVERGED or not trainer.is_finite():
        return Status.DIVERGED, False
    accuracy = mean_of(rows, "train_accuracy") or 0.0
    warmed = len(rows) == trainer.epoch_steps and progress.ends_warmup(settings, accuracy)
    if warmed:
        progress.warmup_end = progress.epoch
    if settings.stop_train_accuracy is not None and accuracy > settings.stop_train_accuracy:
        status = Status.REACHED
    if status is Status.RUNNING and progress.epoch >= progress.last_epoch(settings):
        status = Status.FINISHED
    due = warmed or status is not Status.RUNNING or not settings.eval_every
    if due and f"{trainer.held_out_name}_loss" not in rows[-1]:
        verdict = _evaluate(trainer, rows[-1])
        status = status if verdict is Status.RUNNING else verdict
    return status, warmed


def _summarise(trainer: Trainer, progress: Progress, rows: list[Row]) -> dict[str, Any]:
    sound, what = progress.status is not Status.DIVERGED, "accuracy" if trainer.has_labels else "loss"
    tested = rows[-1].get(f"test_{what}")
    if sound and tested is None:
        tested = trainer.evaluate(trainer.test)[what]
    coded = [row for row in rows if progress.warmup_end is not None and row["epoch"] > progress.warmup_end]
    recovered = mean_of(coded or rows, "recovered")  # a policy may never multiply
    summary = {
        "status": progress.status.value,
        f"test_{what}": tested if sound else None,
        f"train_{what}": mean_of(rows[-LAST_STEPS:], f"train_{what}"),
        "recovered": recovered if trainer.settings.has_policy else recovered or 0.0,
        "steps": progress.step,
        "epochs": progress.epoch,
        "warmup_end": progress.warmup_end,
        "simulated_time": progress.simulated_time,
        "seconds": round(progress.seconds, 3),
    }
    for name in true_error.QUANTITIES:
        if (mean := mean_of(coded or rows, name)) is not None:
            summary[name] = mean
    if trainer.settings.validation:
        summary[f"validation_{what}"] = rows[-1][f"validation_{what}"] if sound else None
    return summary
