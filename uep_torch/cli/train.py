"""`uep train`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from ..experiments import settings_file
from ..experiments.errors import UserError
from ..experiments.reproduce.published_value import beside_the_paper
from ..experiments.settings import task_names
from ..experiments.tasks import PAPERS_TASKS, TASKS
from .flags import add_plugin, add_settings, description, given_settings, nearby, tensorboard_command


def _examples(task: str) -> list[str]:
    sampled = "--last-weight-scheme same" if "last_weight_scheme" in TASKS[task].defaults else "--lr 0.1"
    flags = ("--scheme ew --tmax 0.5", f"--scheme importance --quorum 1 {sampled}", "--run-dir DIR --resume")
    return [f"uep train {task} {each}" for each in flags]


def add_to(commands: Any) -> None:
    add_plugin(command := commands.add_parser("train", help="train one network"))
    tasks = command.add_subparsers(required=True, metavar="TASK")
    for task in task_names():
        network = f"the paper's {task} network" if task in PAPERS_TASKS else f"your {task} model"
        parser = tasks.add_parser(
            task,
            aliases=list({TASKS[task].name} - {task}),
            help=network,
            usage="%(prog)s [--config FILE] [SETTING ...]",
            description=description(f"Train {network} with coded gradients.", _examples(task)),
        )
        parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings; flags win")
        add_plugin(parser)
        add_settings(parser, task)
        parser.set_defaults(run=run, chosen_task=task, to_resume="add --resume to go on from there")


def for_task(values: dict[str, Any], task: str) -> dict[str, Any]:
    if values.get("task", task) != task:
        raise UserError(
            f"these settings are for the task {values['task']!r}, not {task!r}; train that, or drop the key"
        )
    return {**values, "task": task}


def _gradient_error(summary: dict[str, Any]) -> str | None:
    if not {"gradient_error", "gradient_cosine"} <= summary.keys():
        return None
    error, cosine = summary["gradient_error"], summary["gradient_cosine"]
    return f"{error:.3f} of the true gradient's norm, with a cosine of {cosine:.3f} (means over the steps)"


def run(arguments: argparse.Namespace) -> None:
    # TensorBoard takes a second to load, which would slow down --help.
    from ..experiments.training.loop import train_in_a_folder

    from_file = settings_file.load(arguments.config) if arguments.config else {}
    values = settings_file.overridden(from_file, given_settings(arguments))
    settings, folder = train_in_a_folder(for_task(values, arguments.chosen_task))
    summary = folder.read_summary() or {}
    if summary["status"] == "diverged":
        raise UserError(
            f"training diverged (NaN or inf) at step {summary['steps'] - 1}; its log is in "
            f"{nearby(folder.path)}. Start a new run with a lower --lr or a longer --tmax"
        )
    what = "accuracy" if "test_accuracy" in summary else "loss"
    split = "validation" if settings.validation else "test"
    lines = {
        "dataset": summary["dataset"],
        f"{split} {what}": f"{summary[f'{split}_{what}']:.4f}",
        f"train {what}": summary[f"train_{what}"] is not None
        and f"{summary[f'train_{what}']:.4f} (last {min(100, summary['steps'])} steps)",
        "in the paper": beside_the_paper(settings, summary),
        "blocks recovered": summary["recovered"] is not None and f"{summary['recovered']:.1%}",
        "scheme": settings.waits
        and summary["warmup_end"] in (None, summary["epochs"])
        and "never used, since the run ended inside its warm-up",
        "gradient error": _gradient_error(summary),
        "time": f"{summary['steps']:,} steps in {summary['seconds']:.1f} s",
        "waited": f"{summary['simulated_time']:,.1f} for workers, in the units of tmax",
        "run folder": nearby(folder.path),
        "curves": tensorboard_command(folder.path.absolute().parent),
    }
    print("\n".join(f"{name:<17} {value}" for name, value in lines.items() if value))
