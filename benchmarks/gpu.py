"""Check the library on a GPU, and write one report: `python -m benchmarks.gpu`, in a checkout.

It runs the device tests, the main job against the CPU's losses, and the speed table. It needs the package's
dependencies and pytest, downloads nothing, and ends within eight minutes.
"""

from __future__ import annotations

import argparse
import csv
import importlib.util
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

import uep_torch as uep
from uep_torch._support.checks import missing_device
from uep_torch._support.tables import table
from uep_torch.kernels import helper

ROOT = Path(__file__).parents[1]
#: The seconds after which a process is stopped, and its part reported as failed, and those for all of them.
LIMITS = {"tests": 240, "job": 70, "speed": 180, "all": 465}
#: Rounding changes which rows rank highest, so only a run's first losses can agree closely.
COMPARED_STEPS, TOLERANCE = 12, 1e-5
STAND_IN = "sim"


class Part(NamedTuple):
    passed: bool
    text: str


class Machine(NamedTuple):
    """The device to check, the flags that shorten the job and the speed table, and when time is up."""

    device: str
    of_job: Sequence[str] = ()
    of_speed: Sequence[str] = ()
    deadline: float = math.inf

    def run(self, limit: str, module: str, *arguments: str) -> Part:
        """Run a module in a process of its own, so that a crash ends only that part."""
        first = "import tests.device.stand_in; " * (self.device == STAND_IN and module != "pytest")
        code = f"{first}import runpy; runpy.run_module({module!r}, run_name='__main__', alter_sys=True)"
        hidden = {"CUDA_VISIBLE_DEVICES": ""} if self.device == STAND_IN else {}
        seconds = max(0, min(LIMITS[limit], self.deadline - time.monotonic()))
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            try:
                status = subprocess.run(
                    [sys.executable, "-u", "-c", code, *arguments],
                    cwd=ROOT,
                    env={**os.environ, **hidden, "PYTEST_ADDOPTS": ""},
                    stdout=output,
                    stderr=output,
                    timeout=seconds,
                ).returncode
                ending = f"It ended with the status {status}." if status else ""
            except subprocess.TimeoutExpired:
                ending = f"It was stopped after {seconds:.0f} s."
            output.seek(0)
            return Part(not ending, f"```text\n{output.read().strip()[-20_000:]}\n```\n\n{ending}".strip())


def device_tests(machine: Machine) -> Part:
    names = ["values", "costs"] if machine.device == STAND_IN else ["values", "cuda", "ranks"]
    files = [f"tests/device/on_{name}.py" for name in names]
    flags = "-q --tb=short --disable-warnings --durations=3 -p no:cacheprovider"
    # A test that hangs shows where, before the part is stopped.
    return machine.run("tests", "pytest", *flags.split(), "-o", "faulthandler_timeout=90", *files)


def main_job(machine: Machine) -> Part:
    lines, cpu_losses = [], list[float]()
    for flags in (("--device", "cpu"), ("--product-device", machine.device), ("--device", machine.device)):
        with tempfile.TemporaryDirectory() as folder:
            command = ["train", "mnist", "--scheme", "ew", "--tmax", "0.5", "--offline", "--run-dir", folder]
            if not (ran := machine.run("job", "uep_torch", *command, *flags, *machine.of_job)).passed:
                return Part(False, f"With `{' '.join(flags)}`:\n\n{ran.text}")
            rows = csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
            losses = [float(row["train_loss"]) for row in rows]
            summary = json.loads(Path(folder, "summary.json").read_text())
        cpu_losses = cpu_losses or losses
        lines.append(
            {
                "flags": " ".join(flags),
                "steps": len(losses),
                "first steps with the CPU's loss": agreeing_steps(losses, cpu_losses),
                **{
                    name.replace("_", " "): summary[name]
                    for name in ("train_accuracy", "test_accuracy", "seconds")
                },
            }
        )
    passed = all(line["first steps with the CPU's loss"] >= COMPARED_STEPS for line in lines)
    rule = f"The first {COMPARED_STEPS} losses must be within {TOLERANCE:g} of the CPU's, relatively."
    return Part(passed, f"`ew` at a deadline of 0.5, on MNIST's sample. {rule}\n\n{table(lines)}")


def agreeing_steps(losses: Sequence[float], wanted: Sequence[float]) -> int:
    same = [math.isclose(*pair, rel_tol=TOLERANCE) for pair in zip(losses, wanted, strict=False)]
    return [*same, False].index(False)


def speed_table(machine: Machine) -> Part:
    return machine.run("speed", "benchmarks.speed", "--device", machine.device, *machine.of_speed)


PARTS = {"Device tests": device_tests, "The main job": main_job, "Speed": speed_table}


def versions(device: str) -> str:
    name = "the stand-in, whose times mean nothing" if device == STAND_IN else torch.cuda.get_device_name()
    found = {
        "device": name,
        "uep-torch": f"{uep.__version__}, {'with' if helper.BUILT else 'without'} the compiled helper",
        "torch": f"{torch.__version__}, for CUDA {torch.version.cuda}",
        "Python": f"{platform.python_version()}, on {platform.system()} {platform.machine()}",
    }
    return "\n".join(f"- {key}: {value}" for key, value in found.items())


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"), help="default: %(default)s")
    parser.add_argument(
        "--stand-in", action="store_true", help="try it briefly, on the tests' stand-in device"
    )
    arguments = parser.parse_args(argv)
    if not importlib.util.find_spec("pytest"):
        sys.exit("error: the device tests need pytest; run pip install pytest")
    if not arguments.stand_in and missing_device("cuda"):
        sys.exit(
            "error: PyTorch sees no GPU; install its CUDA build, or add --stand-in to try this without one"
        )
    deadline = time.monotonic() + LIMITS["all"]
    machine = Machine("cuda", [], ["--rounds", "8"], deadline)
    if arguments.stand_in:
        machine = Machine(STAND_IN, ["--max-steps", str(COMPARED_STEPS)], ["--quick"], deadline)
    try:
        report = arguments.out.open("x", encoding="utf-8", buffering=1)
    except OSError as error:
        sys.exit(f"error: cannot create {arguments.out} ({error.strerror}); choose another --out")
    failed = False
    with report:
        print(f"# uep-torch on a GPU\n\n{versions(machine.device)}", file=report)
        for title, check in PARTS.items():
            start, part = time.monotonic(), check(machine)
            print(
                verdict
                := f"{title}: {'passed' if part.passed else 'FAILED'} in {time.monotonic() - start:.0f} s"
            )
            text = part.text.replace(str(ROOT), ".").replace(str(Path.home()), "~")
            print(f"\n## {verdict}\n\n{text}", file=report)
            failed |= not part.passed
    print(f"The report is in {arguments.out}. Please send it to us, whether or not it passed.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
