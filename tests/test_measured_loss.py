import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch import analysis
from uep_torch.analysis.measuring import trial_losses
from uep_torch.analysis.waits import read_waits
from uep_torch.kernels.matrices import Matrices


@pytest.fixture
def operands():
    scales = torch.logspace(0.5, -0.5, 18).double()
    return torch.randn(18, 9).double() * scales[:, None], torch.randn(9, 18).double() * scales


@pytest.mark.parametrize(
    "where", [{"received": [0, 1, 4, 8, 9]}, {"deadline": [0, 0.5, 2, 5, math.inf]}], ids=str
)
@pytest.mark.parametrize(
    "fields",
    [
        {"scheme": "ew"},
        {"scheme": "now", "rescale": True, "tmax": 3},
        {"scheme": "mds", "slowdowns": (5, 5)},
        {"scheme": "uncoded"},
        {"scheme": "repetition", "quorum": 6},
    ],
    ids=str,
)
def test_the_measured_loss_is_the_expected_one(operands, fields, where):
    config, trials = uep.UEPConfig(**fields), 300
    expected = analysis.expected_loss(config, analysis.class_energies(*operands, config), **where)
    waits = read_waits(config, where.get("received"), where.get("deadline"))[0]
    errors = trial_losses(Matrices(*operands), config, waits, trials).std(0) / math.sqrt(trials)
    measured = analysis.measured_loss(*operands, config, trials=trials, **where)
    assert (abs(measured - expected) <= 4 * errors + 1 / trials).all()
    assert np.ptp(expected) > 8 * errors.max()  # so a flat curve would fail


@pytest.mark.parametrize(
    "fields",
    [
        {"scheme": "importance", "backend": "coded"},
        {"scheme": "exact", "sample": 0.5},
        {"scheme": "mds", "sample": 0.3, "charge_work": True},
        {"scheme": "halves", "value_threshold": 0.3},
    ],
    ids=str,
)
def test_it_measures_the_very_products_that_matmul_makes_and_leaves_the_generator(operands, halves, fields):
    config, state = uep.UEPConfig(tmax=1.5, **fields), torch.get_rng_state()
    measured = analysis.measured_loss(*operands, config, trials=20)
    assert torch.equal(torch.get_rng_state(), state)
    with uep.observe(error=True) as products:
        for _ in range(20):
            uep.matmul(*operands, config)
    assert isinstance(measured, float) and measured > 0
    assert measured == pytest.approx(np.mean([product.error**2 for product in products]))


@pytest.mark.parametrize("name", ["received", "deadline"])
@pytest.mark.parametrize("sequence", [list, tuple, np.array, torch.tensor, lambda _: range(1, 4)])
def test_every_function_takes_a_sequence(operands, name, sequence):
    config = uep.UEPConfig(partition="cxr")
    for function in (
        lambda **at: analysis.decoding_probabilities(config, **at),
        lambda **at: analysis.expected_loss(config, (3, 2, 1), **at),
        lambda **at: analysis.loss_bound(config, (3, 2, 1), **at),
        lambda **at: analysis.measured_loss(*operands, config, trials=3, **at),
    ):
        one_by_one = np.array([function(**{name: value}) for value in (1, 2, 3)])
        np.testing.assert_array_equal(function(**{name: sequence([1, 2, 3])}), one_by_one, strict=True)
        assert len(function(**{name: []})) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"received": 3, "deadline": 1}, "not both"),
        ({"received": [3, 16]}, "from 0 to 15, not 16"),
        ({"deadline": [1, -1]}, "from 0 to inf, not -1"),
        ({"deadline": "1"}, "from 0 to inf"),
        ({"trials": 0}, "trials must be"),
    ],
)
def test_bad_arguments_are_refused(operands, arguments, message):
    with pytest.raises(ValueError, match=message):
        analysis.measured_loss(*operands, uep.UEPConfig(), **arguments)


@pytest.mark.parametrize("value", [0, math.nan, math.inf])
def test_a_product_with_no_relative_error_is_refused(value):
    with pytest.raises(ValueError, match="relative to the norm"):
        analysis.measured_loss(torch.full((3, 3), float(value)), torch.ones(3, 3), uep.UEPConfig())


@pytest.mark.parametrize(
    ("fields", "needed", "replies"),
    [
        ({"scheme": "mds"}, 9, 15),
        ({"scheme": "mds", "latency": uep.Empirical([1])}, 9, 15),
        ({"scheme": "mds", "quorum": 4}, 4, 4),
        ({"scheme": "matdot", "class_sizes": (3,)}, 5, 11),
        ({"scheme": "uncoded", "slowdowns": (math.inf,)}, 8, 8),
        ({"scheme": "exact"}, 0, 0),
    ],
    ids=str,
)
def test_needed_counts_the_replies_that_ended_the_wait(operands, fields, needed, replies):
    with uep.observe() as products:
        uep.matmul(*operands, uep.UEPConfig(tmax=math.inf, **fields))
    assert (products[0].needed, products[0].replies) == (needed, replies)
