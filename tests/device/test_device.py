"""Runs the tests in `on_*.py`, in a process of their own, since a device cannot be removed again."""

import re
import time
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

from benchmarks import gpu

needs_the_hook = pytest.mark.skipif(
    not (hasattr(backend_registration, "_setup_privateuseone_for_python_backend") and torch.version.cuda),
    reason="the stand-in device needs a newer torch, built with CUDA's list of operators",
)
OPTIONAL = ("hypothesis", "distributed", "dask", "transformers", "accelerate", "lightning", "psutil", "xdist")


@needs_the_hook
def test_the_gpu_command_passes_on_the_stand_in_with_no_optional_package(monkeypatch, tmp_path):
    for name in OPTIONAL:
        Path(f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setattr(gpu, "LIMITS", dict.fromkeys(gpu.LIMITS, 600))
    status, report = gpu.main(["--stand-in"]), Path("gpu-report.md").read_text()
    assert status == 0, report
    assert re.search(r"^\d{3} passed(, \d+ warnings?)? in", report, re.MULTILINE)  # and none skipped
    assert re.search(r"--product-device sim +\| 12 +\| 12 ", report) and "| ew, rxc " in report
    with pytest.raises(SystemExit, match="choose another --out"):
        gpu.main(["--stand-in"])


def test_the_gpu_command_reports_a_part_that_fails_or_hangs_and_goes_on(monkeypatch):
    monkeypatch.setitem(gpu.LIMITS, "speed", 0.01)
    parts = {
        "Broken": lambda _: gpu.Machine("cpu").run("job", "no_such_module"),
        "Slow": lambda _: gpu.Machine("cpu").run("speed", "timeit", "import time; time.sleep(60)"),
        "Sound": lambda _: gpu.Part(True, ""),
    }
    monkeypatch.setattr(gpu, "PARTS", parts)
    assert gpu.main(["--stand-in"]) == 1
    wanted = r"Broken: FAILED.*no_such_module.*Slow: FAILED.*stopped after.*Sound: passed"
    assert re.search(wanted, Path("gpu-report.md").read_text(), re.DOTALL)


def test_the_gpu_command_counts_the_losses_that_agree_and_is_bounded_in_time():
    assert gpu.agreeing_steps([1, 2.00001, 3.001, 4], [1, 2, 3, 4]) == 2
    late = gpu.Machine("cpu", deadline=time.monotonic()).run("tests", "timeit", "import time; time.sleep(60)")
    assert "stopped after 0 s" in late.text and gpu.LIMITS["all"] < 8 * 60


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_the_gpu_command_says_what_to_do_without_one():
    with pytest.raises(SystemExit, match="--stand-in"):
        gpu.main([])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_on_a_gpu():
    part = gpu.device_tests(gpu.Machine("cuda"))
    assert part.passed, part.text
