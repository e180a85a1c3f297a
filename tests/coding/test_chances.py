"""The chances of recovery that `rescale` divides by, where they have to be estimated."""

import numpy as np
import pytest

import uep_torch as uep
from uep_torch._support import progress
from uep_torch.coding import chances
from uep_torch.coding.block_code import BlockCode
from uep_torch.experiments.training.low_recovery import low_recovery_warning


@pytest.mark.parametrize(("rounds", "period"), [(16_384, 2), (24_576, 3), (5_462, 2), (6_144, 3)])
def test_a_periodic_trace_gives_its_true_rate(rounds, period):
    times = np.full((rounds, 1), 10)
    times[::period] = 1
    config = uep.UEPConfig(scheme="uncoded", grid=(1, 1), class_sizes=(1,), latency=uep.Trace(times), tmax=2)
    assert chances.chances(config.server, None) == pytest.approx(1 / period, abs=0.018)  # three errors


@pytest.mark.parametrize("scheme", ["ew", "now", "mds"])
def test_estimates_for_our_codes_build_no_matrix_of_coefficients(scheme, monkeypatch):
    monkeypatch.setattr(chances, "ESTIMATE_DRAWS", 64)
    monkeypatch.setattr(BlockCode, "coefficients", lambda *_: pytest.fail("it built a matrix"), raising=True)
    trace = uep.Trace(np.random.default_rng(0).exponential(size=(4, 60)))
    late, early = (uep.UEPConfig(scheme=scheme, workers=60, latency=trace, tmax=t).server for t in (1e-5, 9))
    assert chances.chances(early, None).min() > 0.5 and "Try --tmax" in low_recovery_warning(late)


def test_a_users_own_coefficients_are_still_checked(monkeypatch):
    class Singular(type(uep.UEPConfig(scheme="mds").server.scheme)):
        def coefficients(self, seed, windows):
            return np.ones((self.workers, self.blocks))

    monkeypatch.setattr(chances, "ESTIMATE_DRAWS", 16)
    uep.register_scheme("singular", Singular)
    assert not chances.chances(uep.UEPConfig(scheme="singular", tmax=99).server, None).any()


def test_only_a_slow_estimate_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(chances, "ESTIMATE_DRAWS", 16)
    server = uep.UEPConfig(latency=uep.Trace(np.ones((2, 15)))).server
    for seconds, shown in [(600, False), (0, True)]:
        monkeypatch.setattr(progress, "_SECONDS_OF_SILENCE", seconds)
        chances.chances(server, None)
        assert ("estimating the chances" in capsys.readouterr().err) == shown
