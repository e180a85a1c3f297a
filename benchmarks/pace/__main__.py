"""`python -m benchmarks.pace [FOLDER]`. It resumes, and prints what has been measured."""

import argparse
import os
from pathlib import Path

import torch

from examples import sentences
from uep_torch.experiments import report

from . import rank, results, steps

QUICK = ("micro-batches, none", "micro-batches, twice as slow", "three times as slow")
_QUICK_LENGTH = 1 / 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds SST-2 as train.tsv and dev.tsv")
    parser.add_argument("--quick", action="store_true", help="three stragglers, with no data set or download")
    parser.add_argument("--device", choices=["cpu", "cuda"], help="default: cuda if there are two GPUs")
    parser.add_argument("--out", type=Path, help="default: runs/pace-DEVICE, or runs/pace-DEVICE-quick")
    parser.add_argument(
        "--only", nargs="*", choices=steps.SCENARIOS, metavar="STRAGGLER", help="default: all"
    )
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2], help="for the time to a loss")
    parser.add_argument("--length", type=float, help="a factor on the time; a larger one adds to a run")
    arguments = parser.parse_args()
    arguments.device = arguments.device or ("cuda" if torch.cuda.device_count() >= 2 else "cpu")
    on_gpus = arguments.device == "cuda"
    if (
        not hasattr(os, "sched_getaffinity")
        or (torch.cuda.device_count() if on_gpus else len(os.sched_getaffinity(0))) < 2
    ):
        parser.error("this needs Linux, and two cores or two GPUs")
    if arguments.quick == bool(arguments.folder):
        parser.error("give either the folder of SST-2 or --quick")
    for name in ("train.tsv", "dev.tsv") if arguments.folder else ():
        sentences.read(arguments.folder / name)
    arguments.length = arguments.length or (_QUICK_LENGTH if arguments.quick else 1)
    out = arguments.out = arguments.out or Path(f"runs/pace-{arguments.device}{'-quick' * arguments.quick}")
    out.mkdir(parents=True, exist_ok=True)
    names = (QUICK if arguments.quick else steps.SCENARIOS) if arguments.only is None else arguments.only
    tasks = [
        name
        for name in names
        if steps.needs_more(steps.SCENARIOS[name].times(arguments.length), results.rounds_of(out, name))
    ]
    seeds = [] if arguments.quick else [f"seed {seed}" for seed in arguments.seeds]
    if tasks := tasks + [seed for seed in seeds if results.load(out, seed) is None]:
        rank.launch(tasks, arguments)
    results.plot(out)
    for records in (*results.step_times(out), results.times_to_loss(out, arguments.seeds)):
        print(report.table(records) + "\n" if records else "")


if __name__ == "__main__":
    main()
