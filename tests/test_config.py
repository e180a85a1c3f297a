import copy
import dataclasses
import math
import pickle

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch import UEPConfig
from uep_torch.experiments.settings import Settings


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"window_probs": (0.5, 0.5, 0.5)}, "sum to 1"),
        ({"window_probs": (0.5, 0.5)}, "2 entries"),
        ({"class_sizes": (1, 2, 5)}, "add up to 8"),
        ({"tmax": -1}, "tmax"),
        ({"tmax": math.nan}, "tmax"),
        ({"scheme": "uncoded", "workers": 10}, "set workers to 9"),
        ({"scheme": "matdot", "workers": 10}, "change the number of blocks with class_sizes"),
        ({"scheme": "repetition", "workers": 20}, "multiple of 9"),
        ({"scheme": "mds", "workers": 8}, "at least 9"),
        ({"scheme": "weighted", "workers": 8}, "at least 9"),
        ({"scheme": "eww"}, "did you mean 'ew'.*exact, uncoded"),
        ({"backend": "dask"}, "DaskBackend"),
        ({"partition": "cxr", "encoding": "factored"}, "cross terms"),
        ({"workers": 10**9}, "limit"),
        ({"scheme": "uncoded", "grid": (10**4, 10**4)}, "limit"),
        ({"slowdowns": (2,) * 16}, "only 15 workers"),
        ({"quorum": 16}, "quorum of 16 cannot be met by 15"),
        ({"quorum": 0}, "quorum must be"),
        ({"tmax": 10**400}, "tmax"),
        ({"latency": 0.5}, "latency model"),
        ({"device": "gpu"}, "device"),
        ({"rescale": "no"}, "True or False"),
    ],
)
def test_a_bad_config_is_refused_when_built(fields, message):
    with pytest.raises(ValueError, match=message):
        UEPConfig(**fields)


def test_every_problem_is_named_at_once():
    with pytest.raises(ValueError) as raised:
        UEPConfig(scheme="mds", workers=3, tmax=-1, norm="l3", window_probs=(1, 1, 1), class_sizes=(1, 1, 1))
    for word in ("workers", "tmax", "norm", "window_probs", "class_sizes"):
        assert word in str(raised.value)


def test_a_config_is_a_frozen_value():
    config = UEPConfig(scheme="EW", class_sizes=[1, 2, 6])
    assert config == UEPConfig() == pickle.loads(pickle.dumps(config))
    assert hash(config) == hash(UEPConfig())
    with pytest.raises(dataclasses.FrozenInstanceError):
        config.tmax = 1


def test_a_config_from_a_newer_release_is_refused():
    with pytest.raises(ValueError, match="newer"):
        UEPConfig().__setstate__({"format_version": 7})


def test_a_deadline_that_is_not_given_depends_on_the_scheme_and_the_quorum():
    assert (
        UEPConfig().tmax
        == UEPConfig(quorum=3, tmax=0.5).tmax
        == UEPConfig(scheme="mds", tmax=0.5).tmax
        == 0.5
    )
    assert {UEPConfig(**each).tmax for each in ({"quorum": 3}, {"scheme": "MDS"}, {"scheme": "matdot"})} == {
        math.inf
    }
    assert UEPConfig(scheme="exact", quorum=99).lossless and UEPConfig(scheme="mds").lossless


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_deadline_that_was_not_given_stays_so_through_replace(copied):
    unset, given = copied(dataclasses.replace(UEPConfig(), sample=0.5)), copied(UEPConfig(tmax=0.5))
    for change in ({"quorum": 9}, {"scheme": "mds"}):
        assert dataclasses.replace(unset, **change).tmax == math.inf
        assert dataclasses.replace(given, **change).tmax == UEPConfig(tmax=unset.tmax, **change).tmax == 0.5
    assert dataclasses.replace(copied(UEPConfig(scheme="mds")), scheme="ew").tmax == 0.5
    assert dataclasses.replace(dataclasses.replace(unset, tmax=2), quorum=9).tmax == 2


def test_the_commands_have_those_deadlines_too_and_cifar10_its_own():
    assert [Settings.of(scheme=name).tmax for name in ("ew", "mds", "matdot")] == [0.5, math.inf, math.inf]
    assert [Settings.of("cifar10", scheme="mds", quorum=each).tmax for each in (None, 9)] == [1, math.inf]


LATENCIES = [
    uep.Exponential(np.float64(2)),
    uep.ShiftedExponential(),
    uep.Pareto(),
    uep.Empirical([1, math.inf]),
]


@pytest.mark.parametrize("latency", LATENCIES, ids=repr)
def test_a_used_config_survives_a_safe_load_and_asdict(latency):
    config = UEPConfig(latency=latency, tmax=np.float64(2), grid=[np.int64(3), 3], device=torch.device("cpu"))
    uep.matmul(torch.ones(2, 2), torch.ones(2, 2), config)
    torch.save({"config": config}, "saved.pt")
    with torch.serialization.safe_globals([UEPConfig]):  # a user's own list must not take ours away
        pass
    assert torch.load("saved.pt")["config"] == config == UEPConfig(**dataclasses.asdict(config))


def test_fields_that_fit_no_latency_model_are_refused():
    with pytest.raises(ValueError, match="latency must be"):
        UEPConfig(latency={"mean": 1})


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy, lambda config: config.on_inner_dimension])
def test_a_copy_keeps_its_scheme_when_the_name_is_registered_again(copier):
    first = type("First", (uep.BlockCode,), {"default_options": {"size": 1}})
    uep.register_scheme("twice", first)
    config = uep.UEPConfig(scheme="twice", options={"size": 2})
    uep.register_scheme("twice", second := type("Second", (uep.BlockCode,), {}))
    assert type(copier(config).server.scheme) is first
    assert type(uep.UEPConfig(scheme="twice").server.scheme) is second


def test_torch_loads_a_configs_fields_with_weights_only():
    config = uep.UEPConfig(scheme="cyclic", options={"stragglers": 2}, latency=uep.Trace(np.ones((2, 9))))
    torch.save(dataclasses.asdict(config), "fields.pt")
    assert uep.UEPConfig(**torch.load("fields.pt", weights_only=True)) == config
