import hashlib
import math

import numpy as np
import pytest
import torch
from scipy import stats

import uep_torch as uep
from uep_torch.coding import Scheme, draw_plan
from uep_torch.coding.decoder import surely_well_conditioned, well_conditioned
from uep_torch.coding.normals import Normals

EPS = torch.finfo(torch.float32).eps


def test_times_come_from_the_standard_hash_of_the_seed():
    plan = draw_plan(uep.UEPConfig(), 7, (9, 9, 9), torch.float32)
    luck = (np.frombuffer(hashlib.shake_128(b"7").digest(60), "<u4") + 0.5) / 2**32
    assert plan.times == pytest.approx(stats.expon(scale=2).ppf(luck) * 15 / 9)
    assert plan.replies == np.flatnonzero(plan.times <= 0.5).tolist()


def test_coefficients_are_independent_standard_normals():
    draws = np.array([Normals(seed).matrix(3, 4).ravel() for seed in range(4000)])
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws.T) - np.eye(12)).max() < 4.5 / math.sqrt(4000)


def test_a_long_stream_starts_as_a_short_one_does():
    np.testing.assert_allclose(Normals(3).matrix(500, 4)[:2], Normals(3).matrix(2, 4), rtol=1e-12)


@pytest.mark.parametrize("scheme", ["now", "ew"])
def test_a_few_coefficients_are_those_of_the_whole_matrix(scheme):
    for seed in range(20):
        plan = draw_plan(uep.UEPConfig(scheme=scheme), seed, (9, 9, 9), torch.float32)
        few = plan.scheme.few_coefficients(plan, [14, 0, 6], range(1, 5))
        np.testing.assert_allclose(few, plan.coefficients[[14, 0, 6], 1:5], rtol=1e-12)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (6, 3), (5, 5)])
def test_the_quick_test_passes_most_systems_and_no_ill_conditioned_one(shape):
    rng, verdicts = np.random.default_rng(0), []
    for closeness in np.logspace(-8, 0, 1000):
        rows = rng.standard_normal(shape)
        rows[:, 0] = rows[:, 1] + closeness * rows[:, 0]
        verdicts.append((surely_well_conditioned(rows.tolist(), EPS), well_conditioned(rows, EPS)))
    assert set(verdicts) == {(True, True), (False, True), (False, False)}
    assert sum(surely_well_conditioned(rng.standard_normal(shape).tolist(), EPS) for _ in range(200)) > 180


@pytest.mark.parametrize("encoding", ["stacked", "factored"])
@pytest.mark.parametrize("scheme", ["now", "ew"])
def test_a_remembered_outcome_never_stands_in_for_a_test_of_the_coefficients(scheme, encoding):
    config = uep.UEPConfig(scheme=scheme, encoding=encoding, tmax=1)
    for seed in range(1000):
        plan = draw_plan(config, seed, (9, 9, 9), torch.float64)
        plan.eps = 2e-4  # so coarse that many systems fail
        assert plan.scheme.outcome(plan, plan.replies) == Scheme.outcome(plan.scheme, plan, plan.replies)
