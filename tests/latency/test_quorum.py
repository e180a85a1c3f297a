import math
import statistics

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.backends.in_process import simulate_outcome
from uep_torch.registry import BUILT_IN


def outcomes(count, **fields):
    server = uep.UEPConfig(**{"scheme": "importance", **fields}).server
    return [
        simulate_outcome(server, server.plan(seed, "matmul", (9, 9, 9), torch.float64))
        for seed in range(count)
    ]


def assert_mean(values, mean):
    assert abs(statistics.fmean(values) - mean) < 4 * statistics.stdev(values) / math.sqrt(len(values))


@pytest.mark.parametrize("quorum", [1, 5, 15])
@pytest.mark.parametrize(
    ("latency", "mean"),
    [
        (uep.Exponential(0.5), lambda q: 2 * sum(1 / (15 - i) for i in range(q))),
        (uep.ShiftedExponential(1, 1), lambda q: 1 + sum(1 / (15 - i) for i in range(q))),
        (uep.Pareto(1, 4), lambda q: math.prod(1 / (1 - 1 / (4 * (15 - i))) for i in range(q))),
    ],
)
def test_the_wait_is_the_order_statistic(quorum, latency, mean):
    found = outcomes(1000, quorum=quorum, latency=latency)
    assert {len(each.replies) for each in found} == {quorum}
    assert_mean([each.time for each in found], mean(quorum) * 15 / 9)


def test_the_first_of_unequal_workers_comes_at_the_sum_of_their_rates():
    found = outcomes(1000, quorum=1, workers=3, omega=1, slowdowns=(0.5, 4, math.inf))
    assert_mean([each.time for each in found], 1 / (0.5 * (2 + 1 / 4)))


def test_the_earlier_of_a_quorum_and_a_deadline_ends_the_wait():
    both, alone = outcomes(300, quorum=2, tmax=0.5), outcomes(300, quorum=2)
    assert [each.time for each in both] == [min(each.time, 0.5) for each in alone]
    assert {len(each.replies) for each in both} == {0, 1, 2}


@pytest.mark.parametrize("fields", [{}, {"slowdowns": (2,) * 15}, {"charge_work": True}], ids=str)
def test_ties_are_broken_at_random(fields):
    found = outcomes(1500, quorum=3, latency=uep.Empirical([1]), **fields)
    counts = np.bincount([task for each in found for task in each.replies])
    assert counts.sum() == 4500 and np.abs(counts - 300).max() < 4 * math.sqrt(1500 * 0.2 * 0.8)


def test_a_quorum_that_dead_workers_cannot_meet_ends_with_the_rest():
    found = outcomes(1000, quorum=5, slowdowns=(math.inf,) * 13)
    assert {len(each.replies) for each in found} == {2}
    assert_mean([each.time for each in found], 2 * 1.5 * 15 / 9)


@pytest.mark.parametrize("scheme", BUILT_IN[1:])
def test_every_scheme_counts_exactly_its_quorum(scheme):
    assert {len(each.replies) for each in outcomes(20, scheme=scheme, quorum=4)} == {4}


def test_a_product_that_decodes_before_its_quorum_ends_then():
    times = [[each.time for each in outcomes(50, scheme="mds", quorum=quorum)] for quorum in (9, 12)]
    assert times[0] == times[1]
    assert [uep.UEPConfig(scheme="mds", quorum=quorum).lossless for quorum in (8, 9, 15)] == [
        False,
        False,
        True,
    ]
