"""A scheme's own parameters."""

import copy
import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
import torch

import uep_torch as uep


@pytest.fixture(autouse=True)
def scaled(halves):
    class Scaled(halves):
        default_options = {"factor": 1.0, "repeat": 1, "negate": False, "label": "a", "extra": None}  # noqa: RUF012

        @classmethod
        def check_options(cls, options):
            if options["factor"] <= 0:
                raise ValueError("factor must be positive")

        def decode(self, replies, state):
            return super().decode(replies, state) * self.options["factor"] ** self.options["repeat"]

    uep.register_scheme("scaled", Scaled)


def test_a_scheme_reads_its_defaults_and_what_overrides_them():
    for options, wanted in [({}, 3), ({"factor": 2}, 6), ({"factor": np.float64(2), "repeat": 2}, 12)]:
        config = uep.UEPConfig(scheme="scaled", options=options, tmax=math.inf)
        assert uep.matmul(torch.ones(3, 3), torch.ones(3, 3), config).eq(wanted).all()


@pytest.mark.parametrize(
    ("scheme", "options", "message"),
    [
        ("scaled", {"factr": 2}, "did you mean 'factor'"),
        ("ew", {"factor": 2}, "'ew' has no options"),
        ("scaled", {"factor": "2"}, "factor must be a number"),
        ("scaled", {"factor": math.nan}, "factor must be a number"),
        ("scaled", {"repeat": 1.5}, "repeat must be a whole number"),
        ("scaled", {"repeat": True}, "repeat must be a whole number"),
        ("scaled", {"negate": 1}, "negate must be True or False"),
        ("scaled", {"extra": [1]}, "extra must be a number, text"),
        ("scaled", {"factor": -1}, "invalid UEPConfig: factor must be positive"),
        ("scaled", "factor=2", "options must be a dictionary"),
    ],
)
def test_a_bad_option_is_refused(scheme, options, message):
    with pytest.raises(ValueError, match=message):
        uep.UEPConfig(scheme=scheme, options=options)


def test_a_config_with_options_is_frozen_and_survives_every_round_trip():
    given = {"factor": np.float64(2), "label": "b"}
    config = uep.UEPConfig(scheme="scaled", options=given)
    given["label"] = "c"
    with pytest.raises(TypeError, match="read-only"):
        config.options["factor"] = 3
    torch.save(config, "config.pt")
    copies = [pickle.loads(pickle.dumps(config)), copy.deepcopy(config), torch.load("config.pt")]
    assert {config, *copies, uep.UEPConfig(**dataclasses.asdict(config))} == {config}
    assert json.loads(json.dumps(config.options)) == {"factor": 2, "label": "b"}
    assert config != uep.UEPConfig(scheme="scaled")


def test_a_scheme_is_told_the_grid(halves):
    assert uep.UEPConfig(scheme="halves", grid=(2, 5)).server.scheme.grid == (2, 5)
