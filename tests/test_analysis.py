import dataclasses
import itertools
import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch import analysis

ENERGIES = (120, 3, 0.21)
SYNTHETIC = uep.UEPConfig(workers=30, latency=uep.Exponential(1), omega=1, class_sizes=(3, 3, 3), tmax=0.25)
DRAWS = 700


@pytest.mark.parametrize(
    "fields",
    [
        {"scheme": "uncoded"},
        {"scheme": "repetition", "slowdowns": (3, 3, math.inf), "latency": uep.Pareto()},
        {"scheme": "mds"},
        {"scheme": "now", "window_probs": (0.1, 0.2, 0.7)},
        {"scheme": "ew", "window_probs": (0.1, 0.2, 0.7)},
        {"scheme": "ew", "charge_work": True, "latency": uep.ShiftedExponential(0.5, 2)},
        {"scheme": "ew", "charge_work": True, "slowdowns": (4,) * 8},
        {"scheme": "ew", "encoding": "factored"},
        {"scheme": "now", "slowdowns": (math.inf,) * 5, "latency": uep.Empirical([1, 2, 5, math.inf])},
        {"scheme": "uncoded", "rescale": True},
        {"scheme": "ew", "quorum": 4},
        {"scheme": "now", "quorum": 3, "charge_work": True},
        {"scheme": "repetition", "quorum": 7, "rescale": True, "slowdowns": (3, math.inf)},
    ],
    ids=str,
)
def test_probabilities_and_loss_match_the_real_coded_backend(fields):
    config = uep.UEPConfig(tmax=3, backend="coded", **fields)
    a, b = torch.ones(3, 1, dtype=torch.float64), torch.ones(1, 3, dtype=torch.float64)
    a[0] = b[0, 0] = 2
    with uep.observe(error=True) as products:
        for _ in range(DRAWS):
            uep.matmul(a, b, config)
    got = np.array([np.isin(range(9), product.blocks) for product in products])
    rates = [got[:, blocks].mean() for blocks in (slice(1), slice(1, 3), slice(3, 9))]
    chances = analysis.decoding_probabilities(config)
    assert (abs(rates - chances) <= 4 * np.sqrt(chances * (1 - chances) / DRAWS) + 1 / DRAWS).all()
    if config.encoding == "stacked":  # otherwise the tiles of a class differ in both chance and energy
        losses = np.array([product.error**2 for product in products])
        loss = analysis.expected_loss(config, analysis.class_energies(a, b, config))
        assert abs(losses.mean() - loss) < 4 * losses.std() / math.sqrt(DRAWS)


def test_probabilities_from_a_number_of_replies():
    def chances(scheme, received, **fields):
        return analysis.decoding_probabilities(
            uep.UEPConfig(scheme=scheme, **fields), received=received
        ).tolist()

    assert chances("uncoded", 3) == pytest.approx([1 / 3] * 3)
    assert chances("repetition", 3) == pytest.approx([1 - math.comb(16, 3) / math.comb(18, 3)] * 3)
    assert (chances("mds", 8), chances("mds", 9)) == ([0] * 3, [1] * 3)
    assert chances("now", 2) == pytest.approx([1 - 0.55**2, 0.35**2, 0])
    # A factored task of `now` is one tile, so one reply is enough for it.
    assert chances("now", 1, encoding="factored") == pytest.approx([0.45, 0.35 / 2, 0.2 / 6], abs=0.024)


def test_many_classes_need_no_enumeration():
    config = uep.UEPConfig(workers=200, grid=(8, 8), class_sizes=(8,) * 8, window_probs=(1 / 8,) * 8)
    chances = analysis.decoding_probabilities(config, received=64)
    assert chances[0] == pytest.approx(1)  # K replies always fill some window
    assert (np.diff(chances) < 0).all() and chances[-1] > 0


def test_class_energies_are_those_of_the_ranked_blocks():
    a = torch.tensor([[1.0], [3.0], [2.0]])
    assert analysis.class_energies(a, a.T, uep.UEPConfig()).tolist() == [81, 72, 43]
    assert analysis.class_energies(a.T, a, uep.UEPConfig(partition="cxr")).tolist() == [81, 16, 1]


def test_the_bound_holds_when_blocks_are_fully_correlated():
    config, a = uep.UEPConfig(partition="cxr", class_sizes=(3, 3, 3), tmax=2), torch.ones(1, 9)
    loss = np.mean([float(9 - uep.matmul(a, a.T, config)) ** 2 / 9 for _ in range(300)])
    assert analysis.expected_loss(config, (1, 1, 1)) < loss < analysis.loss_bound(config, (1, 1, 1))


@pytest.mark.parametrize(
    ("fields", "energies"),
    [
        ({"scheme": "ew"}, ENERGIES),
        ({"scheme": "now", "tmax": 0.6}, (10, 5, 1)),
        ({"scheme": "ew", "tmax": 0.5, "charge_work": True}, (4, 3, 2)),
    ],
)
def test_the_optimiser_is_no_worse_than_a_grid_search(fields, energies):
    config = dataclasses.replace(SYNTHETIC, **fields)

    def loss(probs):
        return analysis.expected_loss(dataclasses.replace(config, window_probs=probs), energies)

    grid = [
        (i / 20, j / 20, (20 - i - j) / 20) for i, j in itertools.product(range(21), repeat=2) if i + j <= 20
    ]
    assert loss(analysis.optimal_window_probs(config, energies)) <= min(map(loss, grid)) + 1e-9


def test_the_shortest_deadline_just_meets_the_target():
    assert analysis.shortest_deadline(uep.UEPConfig(scheme="uncoded"), ENERGIES, 0.1) == pytest.approx(
        2 * math.log(10)
    )
    config = dataclasses.replace(SYNTHETIC, latency=uep.Pareto())
    deadline = analysis.shortest_deadline(config, ENERGIES, 0.01)
    losses = [analysis.expected_loss(config, ENERGIES, deadline=deadline * factor) for factor in (1, 0.9999)]
    assert losses[0] <= 0.01 < losses[1]
    assert analysis.shortest_deadline(config, ENERGIES, 1) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.shortest_deadline(uep.UEPConfig(), ENERGIES, 1e-9), "no deadline meets"),
        (lambda: analysis.decoding_probabilities(SYNTHETIC, received=31), "from 0 to 30"),
        (lambda: analysis.decoding_probabilities(SYNTHETIC, received=3, deadline=1), "not both"),
        (
            lambda: analysis.decoding_probabilities(uep.UEPConfig(charge_work=True), received=3),
            "give a deadline",
        ),
        (lambda: analysis.decoding_probabilities(uep.UEPConfig(scheme="weighted")), "no classes"),
        (lambda: analysis.expected_loss(SYNTHETIC, (1, 2)), "3 numbers"),
        (lambda: analysis.loss_bound(SYNTHETIC, ENERGIES), "cxr"),
        (lambda: analysis.optimal_window_probs(uep.UEPConfig(scheme="mds"), ENERGIES), "no windows"),
        (
            lambda: analysis.optimal_window_probs(uep.UEPConfig(encoding="factored"), ENERGIES),
            "no closed form",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda config: uep.analysis.class_energies(torch.ones(3, 3), torch.ones(3, 3), config),
        lambda config: uep.analysis.decoding_probabilities(config),
        lambda config: uep.analysis.expected_loss(config, [3, 2, 1]),
        lambda config: uep.analysis.loss_bound(config, [3, 2, 1]),
        lambda config: uep.analysis.optimal_window_probs(config, [3, 2, 1]),
        lambda config: uep.analysis.shortest_deadline(config, [3, 2, 1], 0.5),
    ],
)
def test_a_schemes_name_in_place_of_a_config_is_named(call):
    with pytest.raises(TypeError, match="config must be a UEPConfig"):
        call("ew")
