"""`register_task`, and `--level step`."""

import csv
import json
from pathlib import Path

import pytest
import torch

from uep_torch.tasks import OWN_TASKS

SPIRALS = Path(__file__).parents[2] / "examples" / "spirals.py"
SHORT = "--epoch-steps 8 --eval-every 4 --threads 1"
CURVE = """
import torch, uep_torch as uep
from torch import nn

def network():
    return nn.Sequential(nn.Linear(1, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 1))

class Noisy(torch.utils.data.Dataset):
    def __len__(self):
        return 200

    def __getitem__(self, index):
        x = torch.tensor([index / 200])
        return x + 0.01 * torch.randn(1), x.square()

def points():
    return Noisy(), Noisy()

def squared(output, target):
    return (output - target).square().mean(1)

def adam(parameters, lr):
    return torch.optim.Adam(parameters, lr)

uep.register_task("curve", model=network, data=points, loss=squared, optimizer=adam)
"""


def rows(folder):
    return list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))


@pytest.fixture
def curve():
    Path("curve.py").write_text(CURVE)
    return f"curve --plugin curve.py {SHORT}"


@pytest.mark.parametrize("level", ["product", "step"])
def test_the_example_learns_at_both_levels(uep_command, level):
    printed = uep_command(
        "train spirals --plugin", SPIRALS, f"--level {level} --scheme mds --tmax inf --epochs 2"
    )
    (folder,) = Path("runs/spirals").iterdir()
    assert (
        json.loads((folder / "summary.json").read_text())["test_accuracy"] > 0.9
        and "test accuracy" in printed
    )
    assert ("step_waited" if level == "step" else "4_waited") in rows(folder)[0]
    assert ("level-step" in folder.name) == (level == "step")


@pytest.mark.parametrize("level", ["product", "step"])
def test_a_run_resumes_with_its_optimizers_state(uep_command, curve, level, events):
    command = f"train {curve} --level {level} --tmax 3 --shuffle"
    uep_command(command, "--epochs 3 --run-dir whole"), uep_command(command, "--epochs 1 --run-dir parts")
    uep_command(command, "--epochs 3 --run-dir parts --resume")
    assert [row["train_loss"] for row in rows("parts")] == [row["train_loss"] for row in rows("whole")]
    assert torch.load("parts/checkpoint.pt")["optimizer"]["state"][0]["step"] == 24
    assert {"loss/test", "by_simulated_time/test_loss"} <= events(
        "whole"
    ).keys() and "accuracy/test" not in events("whole")


def test_a_changed_file_is_noticed_and_only_the_flag_loads_it(uep_command, curve):
    uep_command("train", curve, "--epochs 1 --run-dir run")
    Path("curve.py").write_text(CURVE.replace("0.1", "0.2"))
    assert "curve.py has changed" in uep_command(
        "train", curve, "--epochs 2 --run-dir run --resume", status=1
    )
    OWN_TASKS.clear()
    assert "--plugin FILE.py" in uep_command("train curve --config run/config.toml", status=2)
    assert "--plugin FILE.py" in uep_command("compare --config run/config.toml", status=1)


def test_a_comparison_with_no_labels_shows_the_loss(uep_command, curve):
    printed = uep_command(
        "compare",
        curve,
        "--schemes exact cyclic --level product step --tmax 6 --seeds 0 1 --epochs 1 --targets 5 --jobs 2",
    )
    assert "test loss" in printed and "accuracy" not in printed and "Give one --level" in printed
    found = list(csv.DictReader(Path("runs/compare/results.csv").read_text().splitlines()))
    assert len(found) == 8 and not any(row["time_to_5"] for row in found)
    uep_command("compare", curve, "--schemes cyclic --tmax 6 --seeds 0 1 --epochs 1 --targets 5")
    assert all(
        row["time_to_5"] for row in csv.DictReader(Path("runs/compare/results.csv").read_text().splitlines())
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("return nn.Sequential(", "return list(", "model=network raised TypeError: list expected"),
        ("nn.Linear(1, 8)", "nn.Linear(2, 8)", "model=network returned a module that raised RuntimeError"),
        ("Noisy(), Noisy()", "Noisy()", "data=points must return a training and a test data set"),
        (", x.square()", "", "data=points must return data sets whose examples are (input, target) pairs"),
        ("index / 200", "index / 0", "ZeroDivisionError: division by zero (curve.py, line 13)"),
        (".mean(1)", ".mean()", "loss=squared must give one loss for each example"),
        ("(parameters, lr):", "(parameters):", "optimizer=adam raised TypeError"),
        ("model=network", "model=network()", "model must be a function"),
    ],
)
def test_a_mistake_is_reported_with_the_functions_name_and_leaves_no_folder(
    uep_command, curve, old, new, message
):
    Path("curve.py").write_text(CURVE.replace(old, new))
    assert message in uep_command("train", curve, status=1) and not Path("runs").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--level step --scheme matdot", "no gradient code"),
        ("--level step --backend dask", "always simulated"),
        ("--level layer", "unknown level"),
        ("--stop-accuracy 0.5", "no class labels"),
    ],
)
def test_settings_that_do_not_fit_are_refused(uep_command, curve, flags, message):
    assert message in uep_command("train", curve, flags, status=1)
