"""The real decoder against probabilities that are worked out here, from the rank of random matrices."""

import itertools
import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.backends.in_process import simulate_outcome

DRAWS = 1200
CORNERS = [(0, 0), (0, 1), (2, 2)]  # one tile of each class
A = torch.tensor([[3.0], [2.0], [1.0]], dtype=torch.float64)


def outcome_of(config, seed, dtype):
    return simulate_outcome(config.server, config.server.plan(seed, "matmul", (9, 9, 9), dtype))


def rates(config):
    """How often each entry of a 3×3 product comes back. Whatever comes back must be right."""
    results = torch.stack([uep.matmul(A, A.T, config) for _ in range(DRAWS)])
    right = torch.isclose(results, A @ A.T)
    assert (right | (results == 0)).all()
    return right.double().mean(0)


def assert_near(rate, chance):
    assert abs(rate - chance) <= 4 * math.sqrt(chance * (1 - chance) / DRAWS) + 1 / DRAWS


def determined(rows, block):
    unit = np.eye(rows.shape[1])[[block]]
    return len(rows) > 0 and np.linalg.matrix_rank(np.vstack([rows, unit])) == np.linalg.matrix_rank(rows)


@pytest.mark.parametrize(
    ("scheme", "windows"), [("now", [(0, 1), (1, 3), (3, 9)]), ("ew", [(0, 1), (0, 3), (0, 9)])]
)
def test_classes_are_recovered_as_often_as_linear_algebra_allows(scheme, windows):
    workers, probs, reply = 12, (0.2, 0.25, 0.55), 1 - math.exp(-0.5 * 9 / 12 * 4)
    rng, chances = np.random.default_rng(0), np.zeros(3)
    masks = np.array([[start <= block < stop for block in range(9)] for start, stop in windows])
    for counts in itertools.product(range(workers + 1), repeat=3):
        if (late := workers - sum(counts)) >= 0:
            ways = math.factorial(workers) / math.prod(map(math.factorial, (*counts, late)))
            chance = (
                ways
                * (1 - reply) ** late
                * math.prod((reply * p) ** n for p, n in zip(probs, counts, strict=True))
            )
            rows = masks.repeat(counts, 0) * rng.standard_normal((sum(counts), 9))
            chances += [chance * determined(rows, block) for block in (0, 1, 8)]
    found = rates(uep.UEPConfig(scheme=scheme, workers=workers, window_probs=probs, tmax=4, backend="coded"))
    for corner, chance in zip(CORNERS, chances, strict=True):
        assert_near(found[corner], chance)


def at_least_nine_of_fifteen(p):
    return sum(math.comb(15, n) * p**n * (1 - p) ** (15 - n) for n in range(9, 16))


@pytest.mark.parametrize(
    ("fields", "chance"),
    [
        ({"scheme": "uncoded", "tmax": 1}, 1 - math.exp(-0.5)),
        ({"scheme": "uncoded", "tmax": 1, "omega": 2}, 1 - math.exp(-1)),
        ({"scheme": "repetition", "tmax": 1}, 1 - math.exp(-0.25) ** 2),
        ({"scheme": "mds", "tmax": 3}, at_least_nine_of_fifteen(1 - math.exp(-0.9))),
        ({"scheme": "mds", "tmax": 3, "encoding": "factored"}, at_least_nine_of_fifteen(1 - math.exp(-0.9))),
    ],
    ids=str,
)
def test_blocks_without_classes_are_recovered_as_the_latency_says(fields, chance):
    for rate in rates(uep.UEPConfig(backend="coded", **fields)).flatten():
        assert_near(rate, chance)


@pytest.mark.parametrize("scheme", ["now", "ew"])
def test_factored_tiles_are_those_in_the_row_space(scheme):
    config = uep.UEPConfig(scheme=scheme, encoding="factored", tmax=3)
    for seed in range(100):
        outcome = outcome_of(config, seed, torch.float64)
        rows = outcome.plan.coefficients[outcome.replies]
        assert list(outcome.parts) == [block for block in range(9) if determined(rows, block)]
        assert all(np.linalg.matrix_rank(grid) == 1 for grid in config.server.scheme.partition.on_grid(rows))


def test_an_ill_conditioned_system_is_lost_and_never_wrong():
    config = uep.UEPConfig(scheme="mds", workers=9, tmax=math.inf)
    outcomes = [outcome_of(config, seed, torch.float32) for seed in range(2000)]
    for outcome in outcomes:
        plan = outcome.plan
        rows = plan.coefficients / np.linalg.norm(plan.coefficients, axis=1, keepdims=True)
        assert bool(outcome.parts) == (np.linalg.cond(rows) * torch.finfo(torch.float32).eps <= 1e-3)
    assert not all(outcome.parts for outcome in outcomes)
