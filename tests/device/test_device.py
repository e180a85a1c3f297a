"""Runs the tests in `on_*.py`, in a process of their own, since a device cannot be removed again."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from uep_torch.pacing.timing import stopwatch

HERE = Path(__file__).parent
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
needs_the_hook = pytest.mark.skipif(
    not (hasattr(backend_registration, "_setup_privateuseone_for_python_backend") and torch.version.cuda),
    reason="the stand-in device needs a newer torch, built with CUDA's list of operators",
)


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], {**os.environ, **environment}
    ran = subprocess.run(command, cwd=HERE.parents[1], env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout[-8000:] + ran.stderr[-2000:]
    return ran.stdout


def run_tests(**environment):
    printed = python("-m", "pytest", "-q", "-p", "no:cacheprovider", *HERE.glob("on_*.py"), **environment)
    return printed.splitlines()[-1]


@needs_the_hook
def test_on_the_stand_in_device():
    assert re.match(r"\d{3} passed(, \d+ warnings?)? in", run_tests(CUDA_VISIBLE_DEVICES=""))


@needs_a_gpu
def test_on_a_gpu():
    assert "passed" in run_tests()


@needs_a_gpu
def test_events_time_a_gpus_work_without_waiting_for_it():
    device = torch.device("cuda", 0)
    start = stopwatch.mark(device)
    torch.cuda._sleep(10**9)
    end = stopwatch.mark(device)
    assert not end.query()
    end.synchronize()
    assert start.query() and end.query() and start.elapsed_time(end) > 0
