"""What was stored by commit 692e2bc. The files in `v3/` were made by that commit."""

import copyreg
import runpy
from pathlib import Path

import pytest
import torch
from torch import nn

import uep_torch as uep
from tests.released.comparing import assert_same, assert_same_audit, assert_same_metrics
from tests.released.networks import facts, filled, image_loss
from tests.released.opening import opened

V3 = Path(__file__).with_name("v3")
PLUGIN = ("--plugin", V3 / "polynomial.py", "--options points=real")
KILLED = (
    "train mnist --offline --scheme polynomial --sample 1/2 --quorum 12 --lr 0.05 --epochs 4 "
    "--epoch-steps 10 --shuffle --eval-every 5 --threads 1"
)
COMPARED = (
    "compare --offline --lr 0.05 --epochs 1 --epoch-steps 6 --eval-every 3 --schemes mds --sample 0.5 "
    "--charge-work --quorum 9 --seeds 0 --jobs 1"
)
PLOTTED = "loss --schemes ew polynomial --sample 0.5 --matrices paper --size 18 --trials 3 --deadlines 1 4"
PICKLED = [
    "uep_torch.nn.auditing.Audit", "uep_torch.nn.auditing.AuditRow", "uep_torch.nn.conv.UEPConv2d",
    "uep_torch.nn.linear.UEPLinear", "uep_torch.observing.Product", "uep_torch.pacing.hooks.Hook",
    "uep_torch.pacing.report.PaceReport", "torch.nn.modules.conv.Conv2d", "torch.nn.modules.flatten.Flatten",
    "torch.nn.modules.container.Sequential", "torch.nn.modules.linear.Linear",
    "torch.nn.modules.activation.Tanh",
]  # fmt: skip


@pytest.fixture
def saved():
    runpy.run_path(str(V3 / "schemes.py"))
    return opened(V3 / "model.pt", PICKLED, [object, type, type(None), copyreg._reconstructor])


def test_a_pickled_model_opens_whole_and_trains_as_it_did(saved):
    model = saved["model"]
    assert model[2].config == uep.UEPConfig(scheme="cyclic", options={"factor": 0.5}, sample=0.5, quorum=9)
    torch.manual_seed(1)
    with uep.observe(error=True) as seen:
        image_loss(model).backward()
    assert_same(facts(seen), saved["facts"])
    assert facts(saved["products"]) == saved["facts"]
    assert_same_audit(uep.audit(model, lambda: image_loss(model)), saved["audit"])


def test_a_pickled_paced_model_is_a_plain_one_and_its_report_prints(saved):
    dense = nn.Linear(18, 9), nn.Tanh(), nn.Linear(9, 4)
    models = saved["paced"], filled(nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.Flatten(), *dense))
    found, wanted = (torch.autograd.grad(image_loss(m), [*m.parameters()]) for m in models)
    torch.testing.assert_close(found, wanted)
    assert saved["pace"] is None and saved["report"].rows == saved["rows"]
    assert "| rank | data, s |" in repr(saved["report"])


def test_a_pickled_config_opens_without_any_allow_list():
    wanted = uep.UEPConfig(scheme="mds", sample=0.25, quorum=9, latency=uep.Empirical([1, 2, 3]))
    assert torch.load(V3 / "config.pt") == {"config": wanted}


def test_a_killed_run_resumes_to_the_unbroken_one(runs, uep_command):
    uep_command(KILLED, *PLUGIN, "--resume")
    (folder,) = Path("runs/mnist").iterdir()
    assert_same_metrics(folder, ("dense1_waited", "dense1_sampled"))


def test_a_compare_folder_is_read_and_not_run_again(runs, uep_command):
    def files():
        return {path: path.read_bytes() for path in Path("runs/compare").glob("*/seed0/*")}

    before, printed = files(), uep_command(COMPARED)
    assert files() == before
    assert "| 0.213 " in printed and "| 156 " in printed


def test_the_loss_command_gives_the_stored_values(runs, uep_command):
    def values(folder):
        rows = [line.split(",") for line in Path(folder, "loss.csv").read_text().splitlines()[1:]]
        return {tuple(row[:4]): float(row[4]) for row in rows}

    uep_command(PLOTTED, *PLUGIN, "--seed 1 --out again")
    assert values("again") == pytest.approx(values("runs/loss"), rel=1e-3)
