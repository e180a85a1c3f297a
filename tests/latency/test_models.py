import dataclasses
import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.latency.specs import parse_latency


@pytest.mark.parametrize(
    ("spec", "median"),
    [
        ("exponential:rate=2", math.log(2) / 2),
        ("Shifted_Exponential: shift=1, rate=4", 1 + math.log(2) / 4),
        ("pareto:scale=3,index=2", 3 * math.sqrt(2)),
    ],
)
def test_a_named_model_has_its_distribution(spec, median):
    model, shares = parse_latency(spec), np.array([0.01, 0.5, 0.99])
    assert model.quantile(shares)[1] == pytest.approx(median)
    assert model.cdf(model.quantile(shares)) == pytest.approx(shares)
    assert model.cdf(np.array([0, math.inf])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("paretto", "did you mean 'pareto'"),
        ("pareto:shape=2", "scale, index"),
        ("pareto:2", "scale=NUMBER"),
        ("exponential:rate=0", "positive"),
        ("shifted-exponential:shift=-1", "zero or more"),
        ("empirical", "needs a file"),
        ("empirical:absent.csv", "cannot read absent.csv"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        parse_latency(spec)


def test_measured_times_are_not_stretched():
    config = uep.UEPConfig(scheme="mds", latency=uep.Empirical([0.25]), tmax=0.25)
    with uep.observe() as products:
        uep.matmul(torch.ones(3, 3), torch.ones(3, 3), config)
    assert (products[0].replies, products[0].time) == (15, 0.25)


@pytest.mark.parametrize(
    "model", [uep.Exponential(2.0), uep.Pareto(), uep.ShiftedExponential(), uep.Empirical([1, 2])]
)
def test_a_built_in_model_survives_asdict_and_other_fields_are_refused(model):
    config = uep.UEPConfig(latency=model)
    assert uep.UEPConfig(**dataclasses.asdict(config)) == config
    with pytest.raises(ValueError, match="latency must be a latency model"):
        uep.UEPConfig(latency={**dataclasses.asdict(model), "cap": 3.0})
