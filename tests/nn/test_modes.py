"""Both layers under the parts of PyTorch that see through or replay a model."""

import copy
import math
import os
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import uep_torch as uep

LOSSLESS = uep.UEPConfig(scheme="uncoded", tmax=math.inf)
LOSSY = uep.UEPConfig(scheme="uncoded", tmax=2)
lossy_configs = pytest.mark.parametrize("config", [LOSSY, uep.UEPConfig(scheme="importance", quorum=2)])


def dense():
    return nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 4)).double(), torch.randn(3, 2, 6).double()


def convolutional():
    layers = nn.Conv2d(2, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 4, 2, groups=2)
    return nn.Sequential(*layers).double(), torch.randn(3, 2, 4, 4).double()


@pytest.fixture(params=[dense, convolutional])
def case(request):
    torch.compiler.reset()
    return request.param()


def coded(model, config):
    return uep.convert(copy.deepcopy(model), config, convolutions=True)


def gradients(model, x, call=None):
    model.zero_grad()
    x = x.detach().requires_grad_()
    (call or model)(x).sin().sum().backward()
    return [x.grad, *(parameter.grad for parameter in model.parameters())]


def second_derivative(model, x):
    x = x.detach().requires_grad_()
    (first,) = torch.autograd.grad(model(x).sin().sum(), x, create_graph=True)
    return torch.autograd.grad(first.square().sum(), (x, model[0].weight))


def forward_mode(model, x):
    with torch.autograd.forward_ad.dual_level():
        return torch.autograd.forward_ad.unpack_dual(model(torch.autograd.forward_ad.make_dual(x, x))).tangent


DERIVATIVES = {
    "second": second_derivative,
    "grad": lambda model, x: torch.func.grad(lambda x: model(x).sum())(x),
    "per sample": lambda model, x: torch.func.vmap(torch.func.grad(lambda x: model(x).sum()))(x),
    "jvp": lambda model, x: torch.func.jvp(model, (x,), (x,)),
    "forward mode": forward_mode,
    "batched": lambda model, x: torch.autograd.functional.jacobian(model, x, vectorize=True),
}


@pytest.mark.parametrize("derive", DERIVATIVES.values(), ids=DERIVATIVES)
def test_other_derivatives_are_right_or_refused(case, derive):
    model, x = case
    wanted = derive(model, x)
    torch.testing.assert_close(derive(coded(model, LOSSLESS), x), wanted)
    torch.testing.assert_close(derive(coded(model, LOSSY).eval(), x), wanted)
    with pytest.raises(RuntimeError, match="may lose blocks"):
        derive(coded(model, LOSSY), x)


@pytest.mark.parametrize("reentrant", [True, False])
@lossy_configs
def test_checkpointing_with_dropout_gives_the_plain_gradients(case, reentrant, config):
    model, x = coded(nn.Sequential(case[0], nn.Dropout()), config), case[1]
    torch.manual_seed(1)
    wanted = gradients(model, x)
    torch.manual_seed(1)
    torch.testing.assert_close(
        gradients(model, x, lambda x: checkpoint(model, x, use_reentrant=reentrant)), wanted
    )


@pytest.mark.parametrize(("build", "backend"), [(dense, "inductor"), (convolutional, "aot_eager")])
def test_a_full_graph_compiles_once_with_fresh_stragglers_at_every_step(build, backend):
    plain, x = build()
    model = coded(plain, LOSSY)
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    with uep.observe() as products:
        steps = [gradients(model, x, compiled)[1] for _ in range(4)]
    each = len(products) // 4
    assert len({product.blocks for product in products[::each]}) > 2
    assert len({product.blocks for product in products[:each]}) > 2
    assert not torch.equal(steps[0], steps[1])
    torch.manual_seed(1)
    seeded = gradients(model, x, compiled)
    torch.manual_seed(1)
    torch.testing.assert_close(gradients(model, x, compiled), seeded)
    uep.convert(model, LOSSLESS)
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(gradients(model, x, compiled), gradients(plain, x))


@lossy_configs
def test_compiled_and_eager_agree_for_a_seed(case, config):
    model, found = coded(case[0], config), []
    for call in (torch.compile(model, fullgraph=True, backend="aot_eager"), model):
        torch.manual_seed(1)
        found.append(gradients(model, case[1], call))
    torch.testing.assert_close(*found)


def test_a_compiled_second_derivative_is_refused(case):
    compiled, x = (
        torch.compile(coded(case[0], LOSSY), fullgraph=True, backend="eager"),
        case[1].requires_grad_(),
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(compiled(x).sum(), x, create_graph=True)


def test_an_eval_model_exports_to_plain_operators(case):
    model, x = case
    program = torch.export.export(coded(model, LOSSY).eval(), (x,))
    torch.testing.assert_close(program.module()(x), model(x))
    assert "uep_torch" not in program.graph_module.code


DDP = """
import sys, math, torch, uep_torch as uep
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", init_method=sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
model, x, found = torch.nn.Linear(6, 9), torch.randn(2, 5, 6), {}
found["wanted"] = torch.autograd.grad(model(x).sin().sum() / 2, model.weight)[0]
parallel = torch.nn.parallel.DistributedDataParallel(uep.convert(model))
torch.manual_seed(rank)
for name, tmax in (("lossless", math.inf), ("lossy", 1), ("lost", 0)):
    uep.convert(parallel, uep.UEPConfig(scheme="uncoded", tmax=tmax)).zero_grad()
    parallel(x[rank]).sin().sum().backward()
    found[name] = model.weight.grad.clone()
torch.save(found, f"rank{rank}.pt")
torch.distributed.destroy_process_group()
"""


def test_distributed_data_parallel_averages_the_gradients(tmp_path):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    store = (tmp_path / "store").as_uri()
    ranks = [subprocess.Popen([sys.executable, "-c", DDP, rank, store], env=environment) for rank in "01"]
    try:
        assert [rank.wait(120) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = torch.load("rank0.pt"), torch.load("rank1.pt")
    torch.testing.assert_close(first, second)
    torch.testing.assert_close(first["lossless"], first["wanted"])
    assert first["lossy"].any() and not torch.allclose(first["lossy"], first["wanted"])
