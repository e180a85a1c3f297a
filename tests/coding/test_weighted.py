import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import uep_torch as uep
from uep_torch.backends import IN_PROCESS
from uep_torch.coding.plan import Outcome
from uep_torch.kernels import helper
from uep_torch.kernels.matrices import Matrices


def heavy_tailed(n, spread=2):
    a, b = torch.randn(4, n).double() * torch.randn(n).mul(spread).exp(), torch.randn(n, 3).double()
    a[:, 1::3] = 0
    return a, b


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("replies", [1, 2, 14, 15])
def test_the_mean_over_all_sets_of_replies_is_the_product(replies, backend, on_host, monkeypatch):
    if not on_host:
        monkeypatch.setattr(helper, "is_readable", lambda *_, **__: False)
    (a, b), results = heavy_tailed(50), []
    server = uep.UEPConfig(scheme="weighted").server
    plan = server.plan(0, "matmul", (4, 50, 3), a.dtype)
    for workers in map(list, itertools.combinations(range(15), replies)):
        outcome = Outcome(plan, workers, *server.scheme._recovery(workers, plan))
        results.append(IN_PROCESS[backend]().multiply(Matrices(a, b), server.scheme, outcome))
    torch.testing.assert_close(torch.stack(results).mean(0), a @ b)


def test_rescaling_makes_up_for_products_without_a_reply():
    a, b = heavy_tailed(50)
    config = uep.UEPConfig(scheme="weighted", tmax=0.1, rescale=True)
    draws = torch.stack([uep.matmul(a, b, config) for _ in range(2000)])
    assert ((draws.mean(0) - a @ b).abs() < 4.5 * draws.std(0) / math.sqrt(2000)).all()


@given(st.integers(1, 200), st.integers(1, 12), st.integers(0, 40), st.sampled_from([0, 1, 6]), st.booleans())
def test_copies_follow_the_weights_and_fill_the_slots(n, blocks, spare, spread, on_host):
    torch.manual_seed(n)
    (a, b), workers = heavy_tailed(n, spread), blocks + spare
    with pytest.MonkeyPatch.context() as patch:
        if not on_host:
            patch.setattr(helper, "is_readable", lambda *_, **__: False)
        scheme = uep.UEPConfig(scheme="weighted", grid=(1, blocks), workers=workers).server.scheme
        order, edges = map(torch.as_tensor, scheme.make_copies(Matrices(a, b), None)[:2])
    weight = (a.norm(dim=0) * b.norm(dim=1))[order]
    weight, total = weight.clamp(min=weight[0] * 1e-6), workers * math.ceil(n / blocks)
    low, high = 0.0, float(workers / weight[-1])
    for _ in range(100):
        t = (low + high) / 2
        low, high = (t, high) if (t * weight).clamp(1, workers).sum() < total else (low, t)
    assert sorted(order.tolist()) == list(range(n))
    assert edges[-1] == total
    assert 1 <= edges.diff().min() <= edges.diff().max() <= workers
    assert (edges[1:] - (high * weight).clamp(1, workers).cumsum(0)).abs().max() < 0.501
