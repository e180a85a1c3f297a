import math

import pytest
import torch
from distributed import Client

import uep_torch as uep
from tests.nn.unfolded import assert_is_the_dense_layer_on_its_patches
from uep_torch.backends.dask.dispatcher import Dispatcher


def test_a_cluster_codes_and_measures_the_sample(monkeypatch):
    a, b, found, inner_sizes = torch.randn(12, 40).double(), torch.randn(40, 6).double(), [], set()
    real_run, delays = Dispatcher.run, set()

    def run(self, round):
        inner_sizes.update(len(right) for _, right in round.tasks.values())
        delays.update(round.delays)
        return real_run(self, round)

    monkeypatch.setattr(Dispatcher, "run", run)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        backend = uep.DaskBackend(client, inject_delays=True, timeout=60)
        for fields in ({"scheme": "exact"}, {"scheme": "mds", "encoding": "factored", "backend": backend}):
            torch.manual_seed(0)
            config = uep.UEPConfig(
                sample=0.25, tmax=math.inf, charge_work=True, latency=uep.Empirical([0.5]), **fields
            )
            found.append(uep.matmul(a, b, config))
        backend.measure(a, b, config, products=1)
    torch.testing.assert_close(*found)
    assert delays == {0.5 / 4}
    assert inner_sizes == {10} and not torch.allclose(found[0], a @ b)


def test_on_a_cluster_a_convolution_is_the_dense_layer_on_its_patches():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        backend = uep.DaskBackend(client, inject_delays=True, timeout=60)
        for partition in ("rxc", "cxr"):
            # Only the draws decide who replies: a worker is either dead or at once.
            latency = uep.Empirical([1e-6, math.inf])
            config = uep.UEPConfig(partition=partition, tmax=math.inf, latency=latency, backend=backend)
            recovered = assert_is_the_dense_layer_on_its_patches(((3, 2), (2, 1), 1, (1, 2), 2), config, 0)
            assert 0 < min(recovered) < 1


def test_injected_delays_follow_the_queues(monkeypatch):
    real_run, delays = Dispatcher.run, []
    monkeypatch.setattr(
        Dispatcher, "run", lambda self, round: (delays.extend(round.delays), real_run(self, round))[1]
    )
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        backend = uep.DaskBackend(client, inject_delays=True, timeout=60)
        config = uep.UEPConfig(
            scheme="uncoded", machines=4, tmax=math.inf, latency=uep.Empirical([0.01]), backend=backend
        )
        assert uep.matmul(torch.ones(3, 1), torch.ones(1, 3), config).eq(1).all()
    assert delays == pytest.approx([0.01] * 4 + [0.02] * 4 + [0.03])
