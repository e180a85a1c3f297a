"""Whatever public method a user overrides, in any built-in scheme, is called or refused."""

import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.registry import BUILT_IN, SCHEMES

A = torch.randn(18, 18, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
BASES = {"BlockCode": uep.BlockCode, **{name: SCHEMES[name] for name in BUILT_IN}}
GRADIENT_CODES = {name: BASES.pop(name) for name in ("cyclic", "fractional")}
WITH_WORKERS = [name for name in BASES if name != "exact"]


def run(base, methods=None, **fields):
    uep.register_scheme("own", type("Own", (BASES[base],), {"__module__": __name__, **(methods or {})}))
    torch.manual_seed(1)
    with uep.observe() as seen:
        return uep.matmul(A, A, uep.UEPConfig(scheme="own", **{"tmax": math.inf, **fields})), seen[0]


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("method", ["encode", "decode"])
@pytest.mark.parametrize("base", BASES)
def test_an_own_encode_or_decode_is_called(base, method, backend):
    doubled = {
        "encode": lambda self, a, b, plan: BASES[base].encode(self, 2 * a, b, plan),
        "decode": lambda self, replies, state: 2 * BASES[base].decode(self, replies, state),
    }
    torch.testing.assert_close(run(base, {method: doubled[method]}, backend=backend)[0], 2 * run(base)[0])
    uep.register_scheme("own", type("Own", (BASES[base],), {"__module__": __name__, method: doubled[method]}))
    assert not uep.UEPConfig(scheme="own", tmax=math.inf).lossless


@pytest.mark.parametrize("base", BASES)
def test_an_own_simulate_is_called(base):
    assert run(base, {"simulate": lambda self, a, b, replied, plan: torch.ones_like(a)})[0].eq(1).all()


@pytest.mark.parametrize("base", WITH_WORKERS)
def test_an_own_enough_ends_the_wait(base):
    assert run(base, {"enough": lambda self, replied, plan: len(replied) >= 2})[1].needed == 2


@pytest.mark.parametrize("base", WITH_WORKERS)
def test_an_own_share_is_reported(base):
    assert run(base, {"share": lambda self, replied, plan: 0.25})[1].recovered == 0.25


@pytest.mark.parametrize("base", ["matdot", "weighted", "importance"])
def test_an_own_chance_is_used_by_rescale(base):
    halved = run(base, {"chance": lambda self, received: 0.5}, rescale=True)[0]
    torch.testing.assert_close(halved, 2 * run(base)[0])


@pytest.mark.parametrize("base", ["BlockCode", "uncoded", "mds", "ew"])
def test_a_block_codes_own_chance_is_refused_where_it_would_be_used(base):
    with pytest.raises(ValueError, match="override recovery_table instead"):
        run(base, {"chance": lambda self, received: 0.5}, rescale=True)


@pytest.mark.parametrize("method", ["encode", "decode", "enough", "share", "simulate", "chance"])
@pytest.mark.parametrize("base", GRADIENT_CODES)
def test_a_gradient_code_refuses_what_its_matrix_replaces(base, method):
    uep.register_scheme("own", type("Own", (GRADIENT_CODES[base],), {"__module__": __name__, method: print}))
    with pytest.raises(ValueError, match="subclass Scheme with gradient_code"):
        uep.UEPConfig(scheme="own")


def test_rescale_is_refused_for_a_block_code_with_its_own_decode():
    with pytest.raises(ValueError, match="drop rescale"):
        run("uncoded", {"decode": lambda self, replies, state: torch.ones_like(A)}, rescale=True, tmax=2)


def test_an_own_decode_is_called_although_the_replies_determine_no_block():
    own = {
        "share": lambda self, replied, plan: 0.5,
        "decode": lambda self, replies, state: torch.ones_like(A),
    }
    result, product = run("BlockCode", own, quorum=2)
    assert result.eq(1).all() and product.blocks == ()


def test_an_inherited_table_is_dropped_with_the_rule_that_it_stood_for():
    run("mds", {"systems": lambda self, plan, replies: []})
    assert uep.analysis.decoding_probabilities(uep.UEPConfig(scheme="own"), received=15).tolist() == [0] * 3


class Changing(uep.Latency):
    rate, failing = 10.0, 0.0

    def cdf(self, time):
        return (1 - np.exp(-self.rate * time)) * (1 - self.failing)

    def quantile(self, share):
        return np.where(
            share < 1 - self.failing,
            -np.log1p(-np.minimum(share / (1 - self.failing), 1 - 1e-12)) / self.rate,
            np.inf,
        )


@pytest.mark.parametrize("fields", [{"tmax": 1}, {"tmax": 1, "rescale": True}, {"tmax": math.inf}], ids=str)
def test_a_latency_that_has_changed_acts_as_a_new_one_does(fields):
    def outcome(config):
        torch.manual_seed(0)
        with uep.observe() as seen:
            return uep.matmul(A, A, config).tolist(), seen, config.lossless

    used = uep.UEPConfig(scheme="uncoded", latency=(latency := Changing()), **fields)
    before, (latency.rate, latency.failing) = outcome(used), (1.0, 0.3)
    assert outcome(used) == outcome(uep.UEPConfig(scheme="uncoded", latency=latency, **fields)) != before


def test_a_users_scheme_may_be_called_cyclic_and_an_old_config_never_gets_ours(uep_command, tmp_path):
    state = {**uep.UEPConfig().__getstate__(), "scheme": "cyclic", "format_version": 3}
    (tmp_path / "old.toml").write_text("format_version = 3\nscheme = 'cyclic'")
    with pytest.raises(ValueError, match="before 'cyclic' was built in"):
        object.__new__(uep.UEPConfig).__setstate__(state)
    assert "--plugin" in uep_command("train mnist --offline --config old.toml", status=1)
    uep.register_scheme("cyclic", type("Own", (uep.BlockCode,), {"__module__": __name__}))
    (config := object.__new__(uep.UEPConfig)).__setstate__(state)
    assert type(config.server.scheme).__name__ == "Own"


def test_a_run_of_a_plugin_called_cyclic_is_not_resumed_with_ours(uep_command, tmp_path):
    (tmp_path / "own.py").write_text(
        "import uep_torch as u\nu.register_scheme('cyclic', type('A', (u.BlockCode,), "
        "{'__module__': __name__}))"
    )
    command = "train mnist --offline --scheme cyclic --tmax 9 --epoch-steps 2 --run-dir run"
    uep_command(command, "--epochs 1 --plugin own.py")
    SCHEMES["cyclic"] = GRADIENT_CODES["cyclic"]
    assert "was made with plugins cyclic from own.py" in uep_command(command, "--epochs 2 --resume", status=1)
