"""A second device computes what the CPU does."""

import csv
import math
from pathlib import Path

import pytest
import torch

import uep_torch as uep
from tests.backends.test_in_process import VARIANTS
from uep_torch.registry import BUILT_IN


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
