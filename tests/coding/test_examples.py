"""The published codes in `examples/`."""

import ast
import math
import runpy
from pathlib import Path

import pytest
import torch
from scipy import interpolate

import uep_torch as uep

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def examples():
    return {name: runpy.run_path(str(EXAMPLES / f"{name}.py")) for name in ("polynomial", "berrut", "lt")}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("points", ["complex", "real"])
@pytest.mark.parametrize("grid", [(2, 3), (3, 1)])
def test_the_polynomial_code_needs_k_replies(grid, points, dtype):
    a, b, blocks = torch.randn(7, 4, dtype=dtype), torch.randn(4, 5, dtype=dtype), math.prod(grid)
    config = uep.UEPConfig(scheme="polynomial", grid=grid, options={"points": points})
    losses = uep.analysis.measured_loss(a, b, config, received=[blocks - 1, blocks], trials=10)
    assert losses == pytest.approx([1, 0], abs=1e-15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_complex_tasks_give_a_real_layer_its_gradients(dtype):
    layer = uep.UEPLinear(7, 5, dtype=dtype, config=uep.UEPConfig(scheme="polynomial", tmax=math.inf))
    x, grad = torch.randn(8, 7, dtype=dtype, requires_grad=True), torch.randn(8, 5, dtype=dtype)
    found = torch.autograd.grad(layer(x), (x, layer.weight), grad)
    torch.testing.assert_close(found, (grad @ layer.weight, grad.T @ x))


def test_a_complex_task_is_charged_four_times_the_work():
    for points, work in (("real", 1), ("complex", 4)):
        config = uep.UEPConfig(scheme="polynomial", options={"points": points}, charge_work=True)
        assert config.server.work((9, 9, 9)) == (work,) * 15


@pytest.mark.skipif(not hasattr(interpolate, "FloaterHormannInterpolator"), reason="needs SciPy 1.15")
def test_berruts_weights_are_those_of_scipys_interpolant(examples):
    nodes, values = torch.rand(2, 8).double().sort()[0].numpy()
    points = torch.tensor([0.1, 0.5, nodes[3]], dtype=torch.float64).numpy()
    found = examples["berrut"]["berrut_weights"](nodes, points) @ values
    assert found == pytest.approx(interpolate.FloaterHormannInterpolator(nodes, values, d=0)(points))


def test_berruts_code_improves_with_every_few_replies_and_is_never_exact():
    config, a = uep.UEPConfig(scheme="berrut", workers=40), torch.randn(27, 6)
    losses = uep.analysis.measured_loss(a, a.T, config, received=[5, 15, 30, 40], trials=20)
    assert losses.tolist() == sorted(losses, reverse=True) and 1e-6 < losses[-1] < losses[0] / 10


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_lt_code_peels_whole_bands_and_with_spare_tasks_all_of_them(dtype):
    a, b = torch.randn(70, 5, dtype=dtype), torch.randn(5, 4, dtype=dtype)
    shares = []
    for quorum in (20, 36, 45, 120):
        with uep.observe() as seen:
            found = uep.matmul(
                a, b, uep.UEPConfig(scheme="lt", grid=(7, 5), workers=120, machines=15, quorum=quorum)
            )
        kept = found.any(1)
        torch.testing.assert_close(found[kept], (a @ b)[kept])
        assert kept.sum() == round(70 * seen[0].recovered)
        shares.append(seen[0].recovered)
    assert 0 < shares[0] < shares[-1] == 1


@pytest.mark.parametrize("name", ["parity", "polynomial", "berrut", "lt"])
def test_an_example_uses_public_names_only(name):
    nodes = list(ast.walk(ast.parse((EXAMPLES / f"{name}.py").read_text())))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    assert not [node for node in nodes if isinstance(node, ast.ImportFrom) and "uep" in node.module]
    assert not [node.attr for node in attributes if node.attr.startswith("_")]
    assert {node.attr for node in attributes if ast.unparse(node.value) == "uep"} <= set(uep.__all__)


def test_complex_tasks_run_on_a_cluster():
    from distributed import Client

    a, b, local = torch.randn(7, 4), torch.randn(4, 5), {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, processes=False, protocol="tcp", **local) as client, uep.observe() as products:
        config = uep.UEPConfig(scheme="polynomial", tmax=math.inf, backend=uep.DaskBackend(client))
        torch.testing.assert_close(uep.matmul(a, b, config), a @ b, atol=1e-3, rtol=0)
    assert 9 <= products[0].needed == products[0].replies
