"""What was stored by commit 233165d. The files in `v2/` were made by that commit."""

import copyreg
from pathlib import Path

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

import uep_torch as uep
from tests.released.comparing import assert_same, assert_same_audit, assert_same_metrics
from tests.released.networks import facts, filled, image_loss
from tests.released.opening import opened

V2 = Path(__file__).with_name("v2")
KILLED = (
    "train mnist --offline --scheme importance --quorum 2 --log-error --lr 0.05 --epochs 4 --epoch-steps 10 "
    "--shuffle --eval-every 5 --threads 1"
)
COMPARED = "compare --offline --lr 0.05 --epochs 1 --epoch-steps 6 --eval-every 3 --schemes parity --quorum 9"
FACTS = "kind workers replies blocks recovered time error rank slowness"
PICKLED = [
    "uep_torch.nn.auditing.Audit", "uep_torch.nn.auditing.AuditRow", "uep_torch.nn.conv.UEPConv2d",
    "uep_torch.nn.conv1d.UEPConv1D", "uep_torch.nn.linear.UEPLinear", "uep_torch.observing.Product",
    "uep_torch.pacing.pace.Hook", "transformers.pytorch_utils.Conv1D", "torch.nn.modules.conv.Conv2d",
    "torch.nn.modules.flatten.Flatten", "torch.nn.modules.container.Sequential",
    "torch.nn.modules.linear.Linear", "torch.nn.modules.activation.Tanh",
]  # fmt: skip


@pytest.fixture
def saved():
    return opened(V2 / "model.pt", PICKLED, [object, copyreg._reconstructor])


def test_a_pickled_model_opens_whole_and_trains_as_it_did(saved):
    model = saved["model"]
    assert model[2].config == uep.UEPConfig(scheme="importance", quorum=5)
    torch.manual_seed(1)
    with uep.observe(error=True) as seen:
        image_loss(model).backward()
    assert_same(facts(seen, FACTS), saved["facts"])
    assert facts(saved["products"], FACTS) == saved["facts"]
    assert_same_audit(uep.audit(model, lambda: image_loss(model)), saved["audit"])


def test_a_pickled_paced_model_is_a_plain_one(saved):
    dense = nn.Linear(18, 9), nn.Tanh(), Conv1D(9, 9), nn.Linear(9, 4)
    models = saved["paced"], filled(nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.Flatten(), *dense))
    assert [type(layer) for layer in models[0]] == [type(layer) for layer in models[1]]
    found, wanted = (torch.autograd.grad(image_loss(m), [*m.parameters()]) for m in models)
    torch.testing.assert_close(found, wanted)


def test_a_pickled_config_opens_without_any_allow_list():
    wanted = uep.UEPConfig(scheme="importance", quorum=3, latency=uep.Empirical([1, 2, 3]))
    assert torch.load(V2 / "config.pt") == {"config": wanted}


def test_a_killed_run_resumes_to_the_unbroken_one(runs, uep_command):
    uep_command(KILLED, "--resume")
    (folder,) = Path("runs/mnist").iterdir()
    assert_same_metrics(folder, ("dense1_waited", "dense1_error"))


def test_a_compare_folder_of_a_plugin_is_read_by_report(runs, uep_command):
    assert "uep report" in uep_command(COMPARED, "--seeds 0 --jobs 1 --plugin", V2 / "parity.py", status=1)
    printed = uep_command("report runs/compare")
    assert "| 0.206 " in printed and "| 138 " in printed
