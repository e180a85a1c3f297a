"""What was stored by commit a89bdcd. The files in `v4/` were made by that commit."""

import json
import pkgutil
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import uep_torch as uep
from tests.released.comparing import assert_same, assert_same_metrics, assert_same_table
from tests.released.networks import facts, row_losses

V4 = Path(__file__).with_name("v4")
PLUGIN = ("--plugin", V4 / "plugin.py")
TIMES = np.arange(5 * 40).reshape(5, 40) ** 2 % 37 / 8 + 0.125
TIMES[1, 3] = np.inf
KILLED = (
    "train sums --scheme ew --tmax 6 --charge-work --overhead 0.25 --log-error --epochs 4 --shuffle "
    "--eval-every 5 --threads 1"
)
CYCLIC = (
    "train mnist --offline --level step --scheme cyclic --quorum 8 --epochs 4 --epoch-steps 10 --threads 1"
)
COMPARED = "compare sums --level step --schemes fractional ew --tmax 3 --epochs 1 --targets 1.1 --seeds 0"
PICKLED = [
    "uep_torch.nn.linear.UEPLinear", "uep_torch.observing.Product", "uep_torch.coding.options.Options",
    "torch.nn.modules.container.Sequential", "torch.nn.modules.activation.Tanh",
]  # fmt: skip


def test_a_pickled_model_opens_whole_and_trains_as_it_did():
    runpy.run_path(str(V4 / "plugin.py"))
    with torch.serialization.safe_globals([(pkgutil.resolve_name(name), name) for name in PICKLED]):
        saved = torch.load(V4 / "model.pt")
    model = saved["model"]
    assert model[0].config.latency == uep.Trace(TIMES) and model[0].config.overhead == 0.25
    assert model[2].weight_grad_config.options == {"factor": 0.5}
    torch.manual_seed(1)
    with uep.observe(error=True) as seen, uep.at_step(2):
        row_losses(model).mean().backward()
    assert_same(facts(seen), saved["facts"])
    assert facts(saved["products"]) == saved["facts"]


def test_pickled_configs_and_a_trace_open_without_any_allow_list():
    assert torch.load(V4 / "config.pt") == {
        "cyclic": uep.UEPConfig(scheme="cyclic", options={"stragglers": 2}, quorum=7),
        "traced": uep.UEPConfig(latency=uep.Trace(TIMES), charge_work=True, overhead=0.5),
        "trace": uep.Trace(TIMES),
    }


def test_pickled_options_open_and_stay_read_only():
    kind = "uep_torch.coding.options.Options"
    with torch.serialization.safe_globals([(pkgutil.resolve_name(kind), kind)]):
        options = torch.load(V4 / "options.pt")
    assert options == {"stragglers": 2} and hash(options)
    with pytest.raises(TypeError, match="read-only"):
        options["stragglers"] = 1


@pytest.mark.parametrize("name", ["times.csv", "times.npy"])
def test_a_saved_trace_opens(runs, name):
    assert uep.Trace.from_file(name) == uep.Trace(TIMES)


def test_a_killed_run_of_a_users_task_resumes_to_the_unbroken_one(runs, uep_command):
    uep_command(KILLED, *PLUGIN, "--resume")
    (folder,) = Path("runs/sums").iterdir()
    assert_same_metrics(folder, ("0_waited", "2_replies", "2_error"), layer="0")
    header = Path("unbroken.csv").read_text().partition("\n")[0]
    assert (folder / "metrics.csv").read_text().partition("\n")[0] == header


def test_a_killed_run_of_a_gradient_code_resumes(runs, uep_command):
    printed = uep_command(CYCLIC, "--resume")
    assert "40 steps" in printed and "coefficients of cyclic have changed" in printed
    compared = Path("old", "cyclic-quorum8-level-step-epoch-steps10", "seed0")
    shutil.copytree(next(Path("runs/mnist").iterdir()), compared)
    printed = uep_command(CYCLIC.replace("train", "compare"), "--seeds 0 --jobs 1 --out old")
    assert f"Corrected since {compared} was begun" in printed and len([*Path("old").glob("*/seed0")]) == 1
    (folder,) = Path("runs/mnist").iterdir()
    assert json.loads((folder / "summary.json").read_text())["recovered"] == 1


def test_a_compare_folder_of_a_users_task_is_read_by_report(runs, uep_command):
    stored = Path("compared.txt").read_text()
    assert "No times are shown" in uep_command("report runs/compare")  # the two have different clocks
    for name in ("fractional-tmax3-level-step", "ew-tmax3-level-step"):
        row = "\n".join(line for line in stored.splitlines() if "-level-step" not in line or name in line)
        printed = uep_command(f"report runs/compare/{name} --targets 1.1")
        assert_same_table(printed.replace("≤ ", ""), row)
    assert "uep report" in uep_command(COMPARED, *PLUGIN, "--jobs 1", status=1)
