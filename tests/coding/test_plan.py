import hashlib
import math

import numpy as np
import pytest
import torch
from scipy import stats

import uep_torch as uep
from uep_torch.coding import decoder
from uep_torch.coding.normals import normals

SERVER = uep.UEPConfig().server


def test_times_come_from_the_standard_hash_of_the_seed():
    plan = SERVER.plan(7, "matmul", (9, 9, 9), torch.float32)
    uniform = (np.frombuffer(hashlib.shake_128(b"7").digest(60), "<u4") + 0.5) / 2**32
    times = SERVER.times(plan, None)
    assert times == pytest.approx(stats.expon(scale=2).ppf(uniform) * 15 / 9)
    assert SERVER.replies(plan, None) == np.flatnonzero(times <= 0.5).tolist()


def test_coefficients_are_independent_standard_normals():
    draws = np.array([normals(seed, 3, 4).ravel() for seed in range(4000)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws.T) - np.eye(12)).max() < 4.5 / math.sqrt(4000)


@pytest.mark.parametrize("name", ["seed", "draws", "windows", "replies"])
def test_a_plan_cannot_be_changed(name):
    with pytest.raises(AttributeError):
        setattr(SERVER.plan(0, "matmul", (9, 9, 9), torch.float32), name, None)


def test_complex_coefficients_are_judged_by_their_modulus():
    plan, circle = SERVER.plan(0, "matmul", (9, 9, 9), torch.float32), np.exp(2j * np.pi * np.arange(9) / 9)
    assert plan.well_conditioned(np.vander(circle))  # the squares of each row's entries add up to zero
    assert not plan.well_conditioned(np.vander(circle**0.1))


def test_the_quick_bound_on_a_tiny_system_never_changes_the_verdict(monkeypatch):
    rng = np.random.default_rng(0)
    systems = [
        rng.normal(size=(rng.integers(3, 7), 3)) * [1, 1, 10 ** -rng.uniform(0, 6)] for _ in range(500)
    ]
    quick = [decoder.well_conditioned(rows, 1e-7) for rows in systems]
    monkeypatch.setattr(decoder, "_TINY", 0)
    assert quick == [decoder.well_conditioned(rows, 1e-7) for rows in systems] and 100 < sum(quick) < 400
