import copy
import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import uep_torch as uep
from uep_torch.backends import IN_PROCESS
from uep_torch.coding.copies import copies_by_importance
from uep_torch.coding.plan import Draws, Outcome, Plan
from uep_torch.kernels import helper
from uep_torch.kernels.matrices import Matrices
from uep_torch.kernels.terms import Pick, Term

WAITS = {
    "deadline": {"tmax": 0.25},
    "quorum": {"quorum": 1},
    "both": {"quorum": 3, "tmax": 0.5},
    "unequal workers": {"quorum": 2, "tmax": 1, "slowdowns": (5, 5, 0.2, math.inf), "workers": 6},
}


@pytest.fixture(params=["host", "device"])
def route(request, monkeypatch):
    if request.param == "device":
        monkeypatch.setattr(helper, "is_readable", lambda *_, **__: False)


def heavy_tailed(rows, columns):
    grad = torch.randn(rows, columns, dtype=torch.float64) * torch.randn(rows, 1).mul(1.2).exp()
    grad[::3] = 0
    return grad


@pytest.mark.parametrize("wait", WAITS.values(), ids=WAITS)
def test_gradients_are_unbiased_through_several_layers(wait):
    plain = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 2)).double()
    model = uep.convert(copy.deepcopy(plain), uep.UEPConfig(scheme="importance", **wait))
    x, grad, draws = torch.randn(45, 3).double().requires_grad_(), heavy_tailed(45, 2), 2500

    def gradients(each):
        of_x, *rest = torch.autograd.grad(each(x), (x, *each.parameters()), grad)
        return torch.cat([(of_x * x).sum().view(1), *(part.flatten() for part in rest)]).detach()

    found, wanted = torch.stack([gradients(model) for _ in range(draws)]), gradients(plain)
    error = found.std(0) / math.sqrt(draws)
    assert ((found.mean(0) - wanted).abs() <= 4.5 * error + 1e-12).all()
    assert error[1:13].norm() < 0.06 * wanted[1:13].norm()  # so a bias in the first layer would show


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("kind", ["input_grad", "matmul"])
@pytest.mark.parametrize("replies", [1, 2, 4])
def test_the_mean_over_replies_and_offsets_is_the_product(route, backend, kind, replies):
    # Each row is due a whole number of eighths of a copy, so eight offsets stand for all.
    weights = torch.tensor([0, 40, 1, 3, 0, 8, 5, 2, 12, 1.0, 0, 0]).double()
    a = weights[:, None] * nn.functional.normalize(torch.randn(12, 12).double())
    a, b = a if kind == "input_grad" else a.T, nn.functional.normalize(torch.randn(12, 3).double())
    scheme, results = uep.UEPConfig(scheme="importance", grid=(2, 2), workers=4).server.scheme, []
    for eighth, workers in itertools.product(range(8), itertools.combinations(range(4), replies)):
        plan = Plan(0, kind, (12, 12, 3), a.dtype, Draws((), [(2 * eighth + 1) << 28], ()))
        results.append(
            IN_PROCESS[backend]().multiply(
                Matrices(a, b, kind), scheme, Outcome(plan, list(workers), (0,), replies / 4)
            )
        )
    torch.testing.assert_close(torch.stack(results).mean(0), a @ b, rtol=1e-5, atol=1e-5)


@given(st.integers(1, 80), st.integers(1, 12), st.integers(1, 20), st.integers(0, 2**32 - 1), st.booleans())
def test_copies_follow_the_weights(n, blocks, workers, draw, on_host):
    rng, slots = np.random.default_rng(n), -(-n // blocks)
    weight = -np.sort(-rng.lognormal(0, 2, n) * (rng.random(n) < 0.6))
    low, high = 0.0, 1e12
    for _ in range(100):
        t = (low + high) / 2
        low, high = (t, high) if np.minimum(t * weight, 1).sum() < slots else (low, t)
    ranked = (np.arange(n), weight) if on_host else (torch.arange(n), torch.tensor(weight).float())
    edges = np.asarray(copies_by_importance(ranked, slots=slots, workers=workers, draw=draw).edges)
    due = (workers * np.minimum(high * weight, 1)).cumsum() + draw / 2**32
    assert np.abs(edges[1:] + 0.5 - due).max() < 0.501 and edges[-1] <= workers * slots
    assert np.diff(edges).max() <= workers and not np.diff(edges)[weight == 0].any()


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_with_few_live_rows_one_reply_is_exact(route, backend):
    layer = uep.UEPLinear(5, 4, config=uep.UEPConfig(scheme="importance", quorum=1, backend=backend))
    x, grad = torch.randn(27, 5, requires_grad=True), torch.zeros(27, 4)
    grad[[2, 11, 20]] = torch.randn(3, 4) * torch.tensor([[1e-4], [1], [100]])
    found = torch.autograd.grad(layer(x), (x, layer.weight), grad)
    torch.testing.assert_close(found, (grad @ layer.weight, grad.T @ x))


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("rows", [[7], range(5, 25)])
def test_a_bad_row_is_never_sampled_away(route, bad, rows):
    a, b = torch.randn(4, 27), torch.randn(27, 3)
    a[:, 7], b[list(rows), 1] = 0, bad
    for backend in ("simulated", "coded") * 5:
        assert (
            not uep.matmul(a, b, uep.UEPConfig(scheme="importance", quorum=1, backend=backend))
            .isfinite()
            .all()
        )


def test_the_factor_of_a_very_light_row_does_not_overflow_float16(route):
    grad, x = torch.full((2, 1), 1e-5).half(), torch.ones(2, 1).half()
    pick = Pick(np.array([0]), np.array([1e5]))
    for found in (
        Matrices(grad, x[:1]).multiply([Term(rows=pick)])[0],
        Matrices(grad.T.expand(3, 2), x).multiply([Term(inner=pick)])[0],
    ):
        assert found.item() == pytest.approx(1, abs=0.01)


def test_rescale_changes_nothing_and_all_replies_are_not_exact():
    a, results = torch.randn(40, 40), []
    for rescale in (False, True):
        torch.manual_seed(0)
        results.append(uep.matmul(a, a, uep.UEPConfig(scheme="importance", rescale=rescale)))
    assert results[0].any() and torch.equal(*results)
    assert not uep.UEPConfig(scheme="importance", tmax=math.inf).lossless


def test_the_work_of_an_inputs_gradient_follows_its_rows():
    server = uep.UEPConfig(scheme="importance", charge_work=True).server
    assert (
        server.work((64, 10, 200), "input_grad")
        == server.work((784, 64, 100), "weight_grad")
        == (1.125,) * 15
    )
