"""Real worker processes on 127.0.0.1. No result depends on their speed; time limits only end a hang."""

import asyncio
import contextlib
import copy
import dataclasses
import math
import os
import pickle
import pickletools
import signal
import subprocess
import sys
from pathlib import Path

import distributed
import psutil
import pytest
import torch

import uep_torch as uep
from tests.backends.waiting import eventually
from uep_torch.backends.dask import backend as dask_backend
from uep_torch.backends.dask import dispatcher, worker_call
from uep_torch.experiments.training.cluster import local_cluster
from uep_torch.registry import BUILT_IN, SCHEMES

pytestmark = pytest.mark.xdist_group("dask")
A = torch.randn(10, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
B = A.T[:, :7].cos()


@contextlib.contextmanager
def connected(workers):
    with local_cluster(workers) as where, distributed.Client(**where, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def cluster():
    with connected(3) as client:
        yield client


@pytest.fixture
def client(cluster):
    cluster.wait_for_workers(3, timeout=60)
    return cluster


def product(client, **fields):
    backend = client if isinstance(client, uep.DaskBackend) else uep.DaskBackend(client)
    with uep.observe() as products:
        result = uep.matmul(
            A, B, uep.UEPConfig(**{"scheme": "mds", "tmax": math.inf, **fields}, backend=backend)
        )
    return result, products[0]


def pids(client):
    return list(client.run(os.getpid).values())


@contextlib.contextmanager
def frozen(*processes):
    try:
        for pid in processes:
            os.kill(pid, signal.SIGSTOP)
        yield
    finally:
        for pid in processes:
            os.kill(pid, signal.SIGCONT)


def held_tasks(client, backend):
    keys = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
    return sum(key[0] == backend._dispatcher._anchor.key[0] for key in keys)


@pytest.mark.parametrize("variant", [{}, {"partition": "cxr"}, {"encoding": "factored"}], ids=str)
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_the_same_replies_give_the_result_of_coded(client, scheme, variant):
    # Each task either fails or is on time, so the seed alone decides who replies.
    config = uep.UEPConfig(
        scheme=scheme, tmax=math.inf, latency=uep.Empirical([0, 0, 0, math.inf]), **variant
    )
    found = []
    for backend in ("coded", uep.DaskBackend(client, inject_delays=True)):
        torch.manual_seed(0)
        layer = uep.UEPLinear(20, 7, dtype=torch.float64, config=dataclasses.replace(config, backend=backend))
        x = A.clone().requires_grad_()
        found.append(torch.autograd.grad(layer(x).sin().sum(), (x, layer.weight)))
    torch.testing.assert_close(*found)


def test_the_base_policy_changes_nothing_on_a_cluster(client):
    backend, latency = uep.DaskBackend(client, inject_delays=True), uep.Empirical([0, 0, math.inf])
    config, found = uep.UEPConfig(scheme="uncoded", tmax=math.inf, latency=latency, backend=backend), []
    for policy in (None, uep.Policy):
        torch.manual_seed(0)
        layer, x = uep.UEPLinear(20, 7, dtype=torch.float64, config=config, policy=policy), A.clone()
        with uep.observe() as seen:
            found.append(torch.autograd.grad(layer(x.requires_grad_()).sin().sum(), (x, layer.weight)))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert [each.last for each in layer.policies] == seen and min(each.recovered for each in seen) < 1


@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
def test_matdot_ends_at_its_threshold_or_soon_after(client, dtype, limit):
    config = uep.UEPConfig(scheme="matdot", tmax=math.inf, backend=uep.DaskBackend(client))
    with uep.observe(error=True) as products:
        for _ in range(3):
            uep.matmul(A.to(dtype), B.to(dtype), config)
    assert all(17 <= each.replies <= (17 if dtype == torch.float64 else 22) for each in products)
    assert max(each.error for each in products) < limit
    lost = dataclasses.replace(config, backend=uep.DaskBackend(client, inject_delays=True))
    assert not uep.matmul(A, B, dataclasses.replace(lost, slowdowns=(math.inf,) * 7, omega=1e6)).any()


def test_a_quorum_counts_exactly_and_outlasts_no_dead_worker(client):
    assert product(client, scheme="importance", quorum=4)[1].replies == 4
    backend, dead = uep.DaskBackend(client, inject_delays=True), (math.inf,) * 13
    assert product(backend, scheme="importance", quorum=4, slowdowns=dead, omega=1e6)[1].replies == 2


def test_importance_is_unbiased_from_the_first_real_reply(client):
    a, backend = A * torch.logspace(1, -1, 20), uep.DaskBackend(client)
    config = uep.UEPConfig(scheme="importance", grid=(2, 2), workers=3, quorum=1, backend=backend)
    found = torch.stack([uep.matmul(a, B, config) for _ in range(150)])
    error = found.std(0) / math.sqrt(len(found))
    # Real timing cannot be seeded, so the bound is wide.
    assert ((found.mean(0) - a @ B).abs() <= 6 * error).all() and error.norm() < 0.1 * (a @ B).norm()


def test_a_quorum_that_is_too_small_is_named(client, monkeypatch):
    monkeypatch.setattr(dask_backend, "EMPTY_RUN", 1)
    with pytest.warns(UserWarning, match="from 3 replies; raise the quorum"):
        product(client, scheme="mds", quorum=3)


def test_a_users_scheme_runs_on_real_workers(client, halves):
    torch.testing.assert_close(product(client, scheme="halves")[0], A @ B)


def test_it_returns_at_the_deadline_or_once_decoded(client):
    backend = uep.DaskBackend(client, inject_delays=True)
    result, late = product(backend, tmax=0.5, latency=uep.Empirical([1e6]))
    assert late.replies == 0 and not result.any()
    result, early = product(backend, workers=40, latency=uep.Empirical([0, 1e6]))
    assert early.replies == 9
    torch.testing.assert_close(result, A @ B)


def test_a_frozen_worker_builds_no_backlog_and_its_late_reply_is_dropped(client, monkeypatch):
    monkeypatch.setattr(dispatcher, "IDLE", 1e6)
    backend = uep.DaskBackend(client)
    with frozen(pids(client)[0]):
        _, seen = product(backend, scheme="uncoded", quorum=8)
        assert seen.replies == 8
        for _ in range(4):
            torch.testing.assert_close(product(backend)[0], A @ B)
        eventually(lambda: held_tasks(client, backend) == 2)  # its one task, and the backend's anchor
    config = uep.UEPConfig(scheme="uncoded", tmax=math.inf, backend=backend)
    torch.testing.assert_close(uep.matmul(-2 * A, B, config), -2 * A @ B)
    eventually(lambda: held_tasks(client, backend) == 1)


def test_dask_keeps_no_growing_record_of_finished_tasks(client):
    def records(dask_scheduler):
        from dask.utils import key_split

        spans = dask_scheduler.extensions["spans"].spans.values()
        return {
            "messages": sum(len(each.recent_message_log) for each in dask_scheduler.stream_comms.values()),
            "keys": key_split.cache_info().currsize,
            "submits": max(spans, key=lambda span: span.enqueued).metadata["collections"].count(submit),
        }

    records.__module__, submit = "__main__", {"type": "Future"}
    backend = uep.DaskBackend(client)
    for _ in range(10):
        product(backend, scheme="uncoded")
    assert len(client.scheduler_comm.recent_message_log) < 30  # of 90 tasks
    eventually(lambda: max(client.run_on_scheduler(records).values()) < 30)


def test_a_worker_that_is_slow_to_send_holds_up_no_other(client):
    def stall(dask_worker):
        dask_worker.gate = asyncio.Event()

        async def get_data(comm, **request):
            await dask_worker.gate.wait()
            return await dask_worker.get_data(comm, **request)

        dask_worker.handlers["get_data"] = get_data

    slow = list(client.nthreads())[:2]
    client.run(stall, workers=slow)
    try:
        for _ in range(3):
            torch.testing.assert_close(product(client)[0], A @ B)
    finally:
        client.run(lambda dask_worker: dask_worker.gate.set(), workers=slow)


def test_mds_stays_exact_when_a_third_of_the_workers_are_killed_and_others_join(client):
    backend, before = uep.DaskBackend(client), pids(client)
    for step in range(8):
        if step == 2:
            os.kill(before[0], signal.SIGKILL)
        torch.testing.assert_close(product(backend)[0], A @ B)
    eventually(
        lambda: len(client.nthreads()) == 3 and before[0] not in pids(client)
    )  # its nanny starts another

    def all_have_worked():
        product(backend)
        return all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    eventually(all_have_worked)


def test_a_task_whose_worker_dies_is_not_waited_for(client):
    backend, victim = uep.DaskBackend(client), pids(client)[0]
    product(backend)
    os.kill(victim, signal.SIGKILL)
    assert product(backend, scheme="uncoded")[1].replies >= 8
    eventually(lambda: len(client.nthreads()) == 3 and victim not in pids(client))


def test_one_worker_that_raises_is_a_straggler_and_all_raising_is_an_error(client, monkeypatch):
    backend, unlucky = uep.DaskBackend(client), pids(client)[0]

    def raises_on_one(left, right):
        if os.getpid() == unlucky:
            raise MemoryError("no room")
        return left @ right

    monkeypatch.setattr(worker_call, "call_for", lambda left, right, _: (raises_on_one, left, right))
    assert product(backend, scheme="uncoded")[1].replies == 8
    monkeypatch.setattr(worker_call, "call_for", lambda *_: (lambda: 1 / 0,))
    with pytest.raises(RuntimeError, match=r"every task failed.*ZeroDivisionError"):
        product(backend)


def test_replies_can_come_straight_from_the_workers(client):
    with distributed.Client(
        client.scheduler.address, security=client.security, set_as_default=False, direct_to_workers=True
    ) as direct:
        torch.testing.assert_close(product(direct)[0], A @ B)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_workers_are_asked_to_use_the_configs_device():
    function, *arguments = worker_call.call_for(A.numpy(), B.numpy(), "cuda")
    with pytest.raises((RuntimeError, AssertionError), match=r"(?i)cuda|nvidia"):
        function(*arguments)


@pytest.mark.parametrize("device", [None, "cpu:0"])
def test_a_task_is_pickled_without_code_torch_or_our_package(device):
    call = worker_call.call_for(A.numpy(), B.numpy(), device)
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(call)) if isinstance(word, str)}
    assert not [word for word in words if word.startswith(("uep_torch", "cloudpickle", "torch."))]
    assert not words & {"eval", "exec", "compile"} and max(map(len, words)) < 50
    torch.testing.assert_close(torch.from_numpy(call[0](*call[1:])), A @ B)


def test_worker_processes_multiply_on_a_device(client):
    torch.testing.assert_close(product(client, device="cpu:0")[0], A @ B)


def test_a_run_of_empty_products_suggests_a_deadline(client):
    backend = uep.DaskBackend(client)
    with pytest.warns(UserWarning, match="try tmax=") as warned:
        for _ in range(dask_backend.EMPTY_RUN + 5):
            product(backend, tmax=0)
    assert len(warned) == 1


def test_rescaling_uses_observed_rates_that_start_at_one(client):
    backend = uep.DaskBackend(client, inject_delays=True)
    fields = {"scheme": "uncoded", "rescale": True, "latency": uep.Empirical([0, math.inf])}
    (first, seen), (second, _) = product(backend, **fields), product(backend, **fields)
    assert (first / (A @ B)).abs().round(decimals=6).unique().tolist() == [0, 1]
    assert (second / (A @ B)).abs().round(decimals=6).unique().tolist() == [0, 1, 2]
    assert 0 < seen.recovered < 1


def test_measured_times_feed_the_empirical_model(client):
    backend = uep.DaskBackend(client, inject_delays=True)
    config = uep.UEPConfig(scheme="mds", tmax=0, latency=uep.Empirical([0.2, 0.2, math.inf]))
    latency = backend.measure(A, B, config, "times.csv", products=2)
    assert uep.Empirical.from_file("times.csv") == latency
    assert len(latency.times) == 30 and min(latency.times) >= 0.199 and math.inf in latency.times


def test_a_model_can_be_copied_and_saved(client):
    config = uep.UEPConfig(scheme="mds", tmax=math.inf, backend=uep.DaskBackend(client))
    # In float32 the rounding error would depend on which nine replies come first.
    layer, x = uep.UEPLinear(4, 4, dtype=torch.float64, config=config), A.new_ones(1, 4)
    twin, loaded = copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))
    with pytest.raises(RuntimeError, match="has no cluster"):
        loaded(x).sum().backward()
    with distributed.Client(client.scheduler.address, security=client.security):
        for each in (twin, loaded):
            torch.testing.assert_close(torch.autograd.grad(each(x).sum(), each.weight)[0], A.new_ones(4, 4))


def test_a_lost_scheduler_is_an_error():
    with connected(0) as client:
        backend = uep.DaskBackend(client, timeout=1)
        scheduler = client.run_on_scheduler(os.getpid)
        with frozen(scheduler), pytest.raises(RuntimeError, match="lost the Dask scheduler"):
            product(backend)
        os.kill(scheduler, signal.SIGKILL)
        with pytest.raises(RuntimeError, match="lost the Dask scheduler"):
            product(backend)


def test_without_dask_the_error_says_how_to_install_it(monkeypatch, uep_command):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"pip install 'distributed"):
        uep.DaskBackend(None)
    assert "pip install" in uep_command("train mnist --offline --backend dask", status=1)


def test_a_run_joins_a_scheduler(uep_command):
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as own:
        flags = f"--backend dask --scheduler {own.scheduler_address} --scheme mds --max-steps 2"
        assert "100.0%" in uep_command("train mnist --offline", flags)


@pytest.mark.parametrize("protocol", ["tcp", "tls"])
def test_a_local_cluster_admits_no_client_without_its_credentials(client, protocol):
    """The second trusts the cluster, and has a certificate of its own."""
    stranger = distributed.Security.temporary()
    stranger.tls_ca_file = client.security.tls_ca_file
    for address in (client.scheduler.address, *list(client.nthreads())[:1]):
        arguments = stranger.get_connection_args("client") if protocol == "tls" else {}
        attempt = distributed.comm.connect(address.replace("tls", protocol), timeout=0.5, **arguments)
        with pytest.raises((OSError, TimeoutError)):
            asyncio.run(attempt)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_local_cluster_is_private_and_leaves_no_process_behind(how):
    script = Path(__file__).parents[2] / "train" / "mnist.py"
    flags = "--offline --backend dask --local-workers 1 --tmax 5 --epoch-steps 1 --epochs 9999 --run-dir run"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    run = psutil.Popen([sys.executable, script, *flags.split()], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, before)
    try:
        eventually(Path("run/checkpoint.pt").exists)
        family = run.children(recursive=True)
        sockets = [each for member in family for each in member.net_connections() if each.status == "LISTEN"]
        assert len(family) >= 2 and {each.laddr.ip for each in sockets} == {"127.0.0.1"}
        run.send_signal(how)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            run.kill()

    def gone(member):
        with contextlib.suppress(psutil.NoSuchProcess):
            return member.status() == psutil.STATUS_ZOMBIE
        return True

    eventually(lambda: all(map(gone, family)))


def test_injected_delays_replay_a_trace_and_only_they_allow_assigning_workers(client):
    class InOrder(SCHEMES["uncoded"]):
        assigns_workers = True

    uep.register_scheme("in-order", InOrder)
    trace = uep.Trace([[math.inf] + [0] * 8, [0] * 8 + [math.inf]])
    fields = {"scheme": "in-order", "latency": trace, "tmax": math.inf, "charge_work": True, "overhead": 0.5}
    with uep.observe() as seen:
        for step in range(3):
            with uep.at_step(step):
                uep.matmul(A, B, uep.UEPConfig(backend=uep.DaskBackend(client, inject_delays=True), **fields))
    assert [(each.blocks[0], each.blocks[-1]) for each in seen] == [(1, 8), (0, 7), (1, 8)]
    with pytest.raises(RuntimeError, match="inject the delays"):
        uep.matmul(A, B, uep.UEPConfig(backend=uep.DaskBackend(client), **fields))
    with pytest.raises(ValueError, match="always simulated"):
        uep.coded_mean(torch.ones(9), uep.UEPConfig(backend=uep.DaskBackend(client)))


def test_a_gradient_code_runs_on_any_free_workers_and_says_who_replied(client):
    config = uep.UEPConfig(scheme="cyclic", workers=5, tmax=math.inf, backend=uep.DaskBackend(client))
    with uep.observe() as seen:
        torch.testing.assert_close(uep.matmul(A, B, config), A @ B)
    (product,) = seen
    assert len(set(product.replied)) == product.needed == 4 and product.reply_times[-1] <= product.time
    assert list(product.reply_times) == sorted(product.reply_times)
