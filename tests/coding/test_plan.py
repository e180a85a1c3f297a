import hashlib
import math

import numpy as np
import pytest
import torch
from scipy import stats

import uep_torch as uep
from uep_torch.coding.decoder import surely_well_conditioned, well_conditioned
from uep_torch.coding.normals import normals, some_normals
from uep_torch.coding.plan import Plan

EPS = torch.finfo(torch.float32).eps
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


def test_a_few_coefficients_are_those_of_the_whole_matrix():
    np.testing.assert_allclose(
        some_normals(3, [14, 0], range(1, 5), 9), normals(3, 15, 9)[[14, 0], 1:5], rtol=1e-12
    )


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (6, 3), (5, 5)])
def test_the_quick_test_passes_most_systems_and_no_ill_conditioned_one(shape):
    rng, verdicts = np.random.default_rng(0), []
    for closeness in np.logspace(-8, 0, 1000):
        rows = rng.standard_normal(shape)
        rows[:, 0] = rows[:, 1] + closeness * rows[:, 0]
        verdicts.append((surely_well_conditioned(rows.tolist(), EPS), well_conditioned(rows, EPS)))
    assert set(verdicts) == {(True, True), (False, True), (False, False)}
    assert sum(surely_well_conditioned(rng.standard_normal(shape).tolist(), EPS) for _ in range(200)) > 180


def test_the_quick_test_never_changes_a_verdict(monkeypatch):
    monkeypatch.setattr(Plan, "eps", 2e-4)  # so coarse that many systems fail
    plans, workers = (
        [SERVER.plan(seed, "matmul", (9, 9, 9), torch.float32) for seed in range(500)],
        [0, 1, 2, 3],
    )
    verdicts = [plan.solvable(workers, range(3)) for plan in plans]
    assert [SERVER.scheme.solvable(plan, workers, range(3)) for plan in plans] == verdicts
    assert set(verdicts) == {True, False}
