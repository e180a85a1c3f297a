import math

import pytest
import torch

import uep_torch as uep
from uep_torch.kernels import helper, moving

FIRST_CLASS = {"window_probs": (1, 0, 0), "tmax": math.inf}


@pytest.fixture(params=["small", "general", "in pieces"], autouse=True)
def route(request, monkeypatch):
    if request.param != "small":
        monkeypatch.setattr(helper, "SMALL", 0)
    if request.param == "in pieces":
        monkeypatch.setattr(moving, "CHUNK", 16)


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", ["now", "ew"])
def test_the_largest_rows_and_columns_are_protected_wherever_they_lie(scheme, backend):
    a, b, rows, columns = torch.rand(300, 5) + 1, torch.rand(5, 6) + 1, torch.randperm(300)[:100], [1, 5]
    a[rows] *= -10
    b[:, columns] *= 10
    wanted = torch.zeros(300, 6)
    wanted[rows[:, None], columns] = a[rows] @ b[:, columns]
    torch.testing.assert_close(
        uep.matmul(a, b, uep.UEPConfig(scheme=scheme, backend=backend, **FIRST_CLASS)), wanted
    )


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize(("shares", "count"), [(None, 300), ((0.1, 0.3, 0.6), 90)])
def test_the_largest_inner_indices_are_protected_wherever_they_lie(backend, shares, count):
    a, b, heavy = (
        torch.rand(4, 900).double() + 1,
        torch.rand(900, 3).double() + 1,
        torch.randperm(900)[:count],
    )
    a[:, heavy[::2]] *= 10  # what counts is the product of the two weights
    b[heavy[1::2]] *= 10
    config = uep.UEPConfig(partition="cxr", class_shares=shares, backend=backend, **FIRST_CLASS)
    torch.testing.assert_close(uep.matmul(a, b, config), a[:, heavy] @ b[heavy])


@pytest.mark.parametrize(("norm", "row"), [("l1", 1), ("l2", 2)])
def test_the_norm_decides_the_ranking(norm, row):
    a = torch.tensor([[0.1, 0.1, 0.1], [1, 1, 1], [2, 0, 0]])
    assert uep.matmul(a, torch.ones(3, 1), uep.UEPConfig(norm=norm, **FIRST_CLASS)).nonzero().tolist() == [
        [row, 0]
    ]


@pytest.mark.parametrize("partition", ["rxc", "cxr"])
def test_a_single_entry_falls_in_the_first_class(partition):
    one = torch.ones(1, 1)
    assert uep.matmul(2 * one, 3 * one, uep.UEPConfig(partition=partition, **FIRST_CLASS)) == 6
