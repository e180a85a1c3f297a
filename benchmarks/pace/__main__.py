"""`python -m benchmarks.pace FOLDER`. It resumes, and prints what has been measured."""

import argparse
import os
import tempfile
from pathlib import Path

import torch

from examples import sentences
from uep_torch.experiments import report

from . import measure, results

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds SST-2 as train.tsv and dev.tsv")
    parser.add_argument("--out", type=Path, default=Path("runs/pace"))
    parser.add_argument("--parts", nargs="*", choices=["steps", "epochs"], default=["steps", "epochs"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[:2] if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2:
        parser.error("this needs Linux and two cores")
    for name in ("train.tsv", "dev.tsv"):
        sentences.read(arguments.folder / name)
    arguments.out.mkdir(parents=True, exist_ok=True)
    tasks = {"steps": list(measure.SCENARIOS), "epochs": arguments.seeds}
    for task in (task for part in arguments.parts for task in tasks[part]):
        if not (path := measure.path_of(arguments.out, task)).exists():
            # In new processes each time, which give their models' memory back.
            with tempfile.TemporaryDirectory() as folder:
                torch.multiprocessing.spawn(
                    measure.run, (task, arguments, cores, Path(folder, "store").as_uri()), 2
                )
            print(f"measured {path.stem}", flush=True)
    results.plot(arguments.out)
    out = arguments.out
    for records in (results.step_times(out), results.epochs(out, arguments.seeds), results.at_scale(out)):
        print(report.table(records) + "\n" if records else "")
