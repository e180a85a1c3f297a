"""A second device computes what the CPU does."""

import collections
import csv
import math
from pathlib import Path

import pytest
import torch

import uep_torch as uep
from tests.variants import VARIANTS
from uep_torch.registry import BUILT_IN
from uep_torch.stepping.sending import Courier


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN)
@pytest.mark.parametrize("moved", ["layer", "products", "layer, with its products on the CPU"])
def test_gradients_agree_with_the_cpus(device, scheme, backend, moved):
    place = {"layer": (device, None), "products": ("cpu", device)}.get(moved, (device, "cpu"))
    for variant in VARIANTS:
        results = []
        for home, products in (("cpu", None), place):
            torch.manual_seed(0)
            config = uep.UEPConfig(scheme=scheme, backend=backend, tmax=3, device=products, **variant)
            layer = uep.UEPLinear(20, 30, dtype=torch.float64, config=config).to(home)
            x = torch.randn(16, 20, dtype=torch.float64).to(home).requires_grad_()
            found = torch.autograd.grad(layer(x).sin().sum(), (x, layer.weight))
            results.append([each.cpu() for each in found])
        torch.testing.assert_close(*results)


@pytest.mark.parametrize("fields", [{"tmax": 3}, {"scheme": "exact", "sample": 0.5}], ids=str)
@pytest.mark.parametrize("groups", [1, 2])
def test_a_convolution_agrees_with_the_cpu(device, groups, fields):
    results = []
    for home in ("cpu", device):
        torch.manual_seed(0)
        layer = uep.UEPConv2d(4, 6, 3, groups=groups, config=uep.UEPConfig(**fields)).double().to(home)
        x = torch.randn(6, 4, 5, 5, dtype=torch.float64).to(home).requires_grad_()
        results.append([each.cpu() for each in torch.autograd.grad(layer(x).sin().sum(), (x, layer.weight))])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("flag", ["--product-device", "--device"])
def test_the_main_job_gets_the_cpus_losses(device, uep_command, flag):
    def losses(folder, *flags):
        uep_command("train mnist --offline --scheme ew --tmax 0.5 --max-steps 12 --run-dir", folder, *flags)
        rows = csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())
        return [float(row["train_loss"]) for row in rows]

    wanted = losses("cpu")
    assert len(wanted) == 12 and losses("other", flag, device) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_autocast_is_off_on_the_device_that_multiplies(device, backend):
    a, config = (
        torch.randn(45, 45),
        uep.UEPConfig(scheme="mds", tmax=math.inf, backend=backend, device=device),
    )
    layer = uep.UEPLinear(45, 45, config=config)
    with torch.autocast(device, torch.float16):
        found = uep.matmul(a, a, config), torch.autograd.grad(layer(a), layer.weight, a.T)[0]
    for each in found:
        assert each.dtype == torch.float32 and (each - a @ a).norm() / (a @ a).norm() < 1e-5


def test_the_expanded_gradient_of_a_sum_goes_up(device):
    layer = uep.UEPLinear(3, 2, config=uep.UEPConfig(scheme="uncoded", tmax=math.inf, device=device))
    layer(torch.ones(5, 3)).sum().backward()
    assert layer.weight.grad.tolist() == [[5] * 3] * 2


@pytest.mark.parametrize("groups", [1, 2])
def test_an_overflow_survives_lost_blocks(device, groups):
    layer = uep.UEPConv2d(2, 2, 1, groups=groups, config=uep.UEPConfig(tmax=0)).to(device)
    x, grad = torch.ones(2, 2, 3, 3).to(device).requires_grad_(), torch.ones(2, 2, 3, 3)
    grad[0, 0, 0, 0] = math.inf
    found = torch.autograd.grad(layer(x), (x, layer.weight), grad.to(device))
    assert not any(each.cpu().isfinite().all() for each in found)


def test_the_true_error_is_the_cpus(device, uep_command):
    def errors(home):
        uep_command(
            "train mnist --offline --tmax 2 --max-steps 3 --log-error --device", home, "--run-dir", home
        )
        rows = csv.DictReader(Path(home, "metrics.csv").read_text().splitlines())
        return [float(value) for row in rows for name, value in row.items() if "gradient_" in name]

    wanted = errors("cpu")
    assert len(wanted) == 24 and errors(device) == pytest.approx(wanted, abs=1e-4)


def test_a_users_task_moves_any_mapping_to_the_device(device, uep_command):
    class Model(torch.nn.Sequential):
        def forward(self, batch):
            return super().forward(batch["x"])

    def collate(examples):
        x, y = torch.utils.data.default_collate(examples)
        return collections.UserDict(x=x), y

    pairs = torch.utils.data.TensorDataset(torch.randn(64, 3), torch.arange(64) % 2)
    uep.register_task(
        "own", model=lambda: Model(torch.nn.Linear(3, 2)), data=lambda: (pairs, pairs), collate=collate
    )
    assert "3 steps" in uep_command("train own --tmax 3 --device", device)


def test_a_policys_state_resumes_on_the_device(device, uep_command):
    plugin = Path(__file__).parents[2] / "examples" / "policies.py"
    command = (
        f"train mnist --offline --partition cxr --epoch-steps 2 --policy memory --device {device} --run-dir a"
    )
    uep_command(command, "--epochs 1 --plugin", plugin)
    assert "4 steps" in uep_command(command, "--epochs 2 --resume --plugin", plugin)


def test_a_micro_batch_that_is_handed_over_arrives_on_the_takers_device(device):
    whole = torch.arange(10_000.0).to(device)
    batch = {"there": whole[5:8], "here": torch.ones(2)}
    giver, taker = (Courier(bytes(32), torch.device(device, 0)) for _ in "ab")
    found = taker.unpack(packed := giver.pack(batch))
    assert found["there"].device == whole.device and found["there"].tolist() == [5, 6, 7]
    assert found["here"].is_cpu and len(packed) < 4000


def test_a_policys_state_follows_a_run_from_the_cpu(device, uep_command):
    class Feedback(uep.Policy):
        error = 0

        def product(self, a, b, config):
            sent = self.multiply(a, b, config)
            result, self.error = sent + self.error, a @ b - sent
            return result

    uep.register_policy("feedback", Feedback)
    command = "train mnist --offline --epoch-steps 1 --policy feedback --run-dir run --resume --epochs"
    uep_command(command, "1")
    assert "2 steps" in uep_command(command, f"2 --device {device}")
