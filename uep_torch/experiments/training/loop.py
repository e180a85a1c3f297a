"""The training loop that every run shares."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..._support.nested import tensors_in
from ...config import UEPConfig
from ..data import Dataset
from ..errors import UserError
from ..settings import Settings
from ..stored import FORMAT_VERSION, is_same_dataset
from . import true_error
from .checkpoints import load_checkpoint
from .cluster import backend_for
from .evaluations import Race
from .inputs import Inputs
from .journal import Journal
from .pitfalls import require_scheme_is_used
from .progress import LAST_STEPS, Progress, Status
from .run_folder import FolderTakenError, Row, RunFolder, choose_folder, mean_of
from .trainer import Diverged, Trainer

_BAR: dict[str, Any] = {"total": 1, "delay": 0.5, "unit": "step", "mininterval": 0.5, "dynamic_ncols": True}


def train_in_a_folder(values: Mapping[str, Any]) -> tuple[Settings, RunFolder]:
    """Finish the run that these settings describe, with notices and progress."""
    while True:
        settings, folder = choose_folder(values)
        try:
            train(settings, folder, verbose=True)
            return settings, folder
        except FolderTakenError:  # a run that started at the same moment may take a default name first
            if settings.run_dir or settings.resume:
                raise


def train(
    settings: Settings,
    folder: RunFolder,
    *,
    verbose: bool = False,
    dataset: Dataset | None = None,
    targets: Sequence[float] = (),
) -> dict[str, Any]:
    """Run or resume a training run, and return its summary.

    Args:
        verbose: Show notices and progress.
        dataset: The task's data, if it has been read already.
        targets: Until the run has reached these accuracies or losses, it is evaluated often.
    """
    # Everything is checked before the folder is made or changed, so that a mistake leaves it as it was.
    folder.check_usable(settings)
    inputs = Inputs.read(settings, dataset)
    with contextlib.ExitStack() as stack:
        if is_begun := folder.config.exists():
            stack.enter_context(folder.claim(settings))
        notices = _check_earlier_steps(inputs, folder)
        for notice in filter(None, notices if folder.has_ended(settings) else [*inputs.notices(), *notices]):
            if verbose:
                print(notice)
        if folder.has_ended(settings):
            return folder.read_summary() or {}
        trainer, progress, saved = begin(inputs, folder.checkpoint if folder.checkpoint.exists() else None)
        for notice in trainer.corrections() if verbose else ():
            print(f"Corrected since {folder.path} was begun: {notice}.")
        config = stack.enter_context(backend_for(settings, inputs.config))
        if not is_begun:
            stack.enter_context(folder.claim(settings))
            if folder.checkpoint.exists():
                raise FolderTakenError(
                    f"another process has just used {folder.path}; choose another --run-dir"
                )
        if any(saved.get("policies", {}).values()):  # in the warm-up there were none
            trainer.use(config)
            was_on_cpu = all(each.is_cpu for each in tensors_in(saved["model"]))
            trainer.policies.load_state_dict(saved["policies"], settings.device if was_on_cpu else None)
        journal = Journal(
            folder, trainer, progress, inputs.fingerprint, saved.get("inputs", {}).get("code", {})
        )
        stack.callback(journal.close)
        del saved
        race = Race(trainer.evaluated, targets, journal.rows)
        bar = stack.enter_context(tqdm(initial=progress.step, disable=not verbose, **_BAR))
        for rows, warmed in epochs(trainer, progress, config, bar, race):
            journal.add_epoch(rows, ends_warmup=warmed)
        journal.finish(_summarise(trainer, progress, journal.rows))
    return folder.read_summary() or {}


def _check_earlier_steps(inputs: Inputs, folder: RunFolder) -> list[str | None]:
    """Refuse a run that was made from other inputs. Otherwise return what the user must be told."""
    if not (saved := folder.made_from()):
        return []
    inputs.require_same(saved, folder)
    inputs.require_same_code(saved, folder)
    if inputs.is_older_plugins_run(folder):
        reason = "the release that began it did not record all of a plugin's code and data"
    elif (reason := inputs.why_unchecked(saved) or "") and folder.has_ended(inputs.settings):
        raise UserError(f"{folder.path} has finished, and is not reused, since {reason}. Use another folder")
    taken = (
        reason
        and f"Taking your word that the code and the data of {folder.path} are unchanged, since {reason}."
    )
    return [folder.notice(inputs.settings), taken]


def begin(inputs: Inputs, checkpoint: Path | None) -> tuple[Trainer, Progress, dict[str, Any]]:
    """The trainer at the run's checkpoint, its warm start or its first step; and the run's own checkpoint."""
    settings, resumes, path = inputs.settings, checkpoint is not None, checkpoint or inputs.warm_start
    saved: dict[str, Any] = (
        load_checkpoint(path, settings.device) if path else {"format_version": FORMAT_VERSION}
    )
    trainer = Trainer(settings, inputs.dataset, saved.get("begun_in", saved["format_version"]))
    if not resumes:
        require_scheme_is_used(settings, trainer.epoch_steps)
    if path is None:
        return (
            trainer,
            Progress(warmup_end=None if settings.warmup_epochs or settings.warmup_accuracy else 0),
            {},
        )
    rates = [group["lr"] for group in trainer.learner.optimizer.param_groups]
    try:
        if not is_same_dataset(
            then := saved["inputs"].get("dataset", inputs.dataset.name), inputs.dataset.name
        ):
            raise UserError(
                f"{path} was made with dataset {then}, but this run has {inputs.dataset.name}; use the same"
            )
        trainer.learner.load_state_dict(saved)
        progress = Progress.from_saved(saved["progress"])
    except (AttributeError, KeyError, TypeError, ValueError, RuntimeError):
        raise UserError(
            f"{path} is not a checkpoint of this network; use one from a run of the same task"
        ) from None
    if resumes:
        return trainer, progress, saved
    for group, rate in zip(trainer.learner.optimizer.param_groups, rates, strict=True):
        group["lr"] = rate  # the warm-up may have had another
    epoch, step = progress.epoch, progress.step
    return trainer, Progress(epoch=epoch, step=step, first_step=step, warmup_end=epoch), {}


def epochs(
    trainer: Trainer, progress: Progress, config: UEPConfig, bar: tqdm, race: Race
) -> Iterator[tuple[list[Row], bool]]:
    """Train until the run or the race ends. Yields each epoch's rows, and whether it ended the warm-up."""
    while progress.has_more_to_do(trainer.settings) and not race.is_over:
        if progress.warmup_end is not None:
            trainer.use(config)
        bar.total = progress.last_step(trainer.settings, trainer.epoch_steps)
        started = time.perf_counter()
        rows, status = _run_epoch(trainer, progress, bar, race)
        progress.seconds += time.perf_counter() - started
        progress.status, warmed = _close_epoch(trainer, progress, rows, status)
        if not race.is_over:
            race.add(rows[-1])
        yield rows, warmed


def _run_epoch(trainer: Trainer, progress: Progress, bar: tqdm, race: Race) -> tuple[list[Row], Status]:
    """Train for an epoch, or until the run ends. Returns each step's row, and the final status.

    The race is given every row but the last, which may yet be evaluated.
    """
    settings, rows, status = trainer.settings, list[Row](), Status.RUNNING
    progress.epoch += 1
    due = progress.next_evaluation(settings)
    for batch in trainer.batches(progress.epoch):
        if rows:
            race.add(rows[-1])
            if race.is_over:
                return rows, Status.REACHED
        try:
            row, waited = trainer.step(batch, progress.step)
        except Diverged:
            row, waited = {"train_loss": math.nan}, 0.0
        if not rows:  # these refuse now what the epoch's checkpoint could not hold
            trainer.policies.state_dict()
            trainer.learner.require_loadable()
        progress.simulated_time += waited
        row.update(step=progress.step, epoch=progress.epoch, simulated_time=progress.simulated_time)
        rows.append(row)
        progress.step += 1
        bar.update()
        if not math.isfinite(row["train_loss"]):
            return rows, Status.DIVERGED
        if progress.step == due:
            status, due = _evaluate(trainer, row), progress.next_evaluation(settings)
            bar.set_postfix({trainer.evaluated: f"{row.get(trainer.evaluated, math.nan):.3f}"}, refresh=False)
        elif race.is_due and _evaluate(trainer, row) is Status.DIVERGED:  # it is no reason to stop early
            status = Status.DIVERGED
        if status is not Status.RUNNING:
            return rows, status
        if progress.out_of_steps(settings):
            return rows, Status.FINISHED
    return rows, status


def _evaluate(trainer: Trainer, row: Row) -> Status:
    """Add the held-out accuracy and loss to a row that lacks them, and return what they mean for the run."""
    name, enough = trainer.held_out.name, trainer.settings.stop_accuracy
    try:
        if trainer.evaluated not in row:
            row.update(
                {f"{name}_{what}": value for what, value in trainer.evaluate(trainer.held_out).items()}
            )
    except Diverged:
        return Status.DIVERGED
    if not math.isfinite(row[f"{name}_loss"]):
        return Status.DIVERGED
    return Status.REACHED if enough is not None and row[trainer.evaluated] >= enough else Status.RUNNING


def _close_epoch(
    trainer: Trainer, progress: Progress, rows: list[Row], status: Status
) -> tuple[Status, bool]:
    """The status after an epoch, and whether the warm-up ended with it."""
    settings = trainer.settings
    if status is Status.DIVERGED or not trainer.learner.is_finite():
        return Status.DIVERGED, False
    accuracy = mean_of(rows, "train_accuracy") or 0.0
    warmed = len(rows) == trainer.epoch_steps and progress.ends_warmup(settings, accuracy)
    if warmed:
        progress.warmup_end = progress.epoch
    if settings.stop_train_accuracy is not None and accuracy > settings.stop_train_accuracy:
        status = Status.REACHED
    if status is Status.RUNNING and progress.epoch >= progress.last_epoch(settings):
        status = Status.FINISHED
    if warmed or status is not Status.RUNNING or not settings.eval_every:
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
