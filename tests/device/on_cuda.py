"""What only a real GPU can show: its rounding, its streams, its graphs and the waits inside torch."""

import contextlib
import copy
import json
import math
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import uep_torch as uep
from tests.variants import VARIANTS
from uep_torch.experiments.training.cluster import local_cluster
from uep_torch.pacing.timing import stopwatch
from uep_torch.registry import BUILT_IN

pytestmark = pytest.mark.skipif(not torch.cuda.device_count(), reason="needs a GPU")
GPU = "cuda"
LOSSY = {
    "ew": {"tmax": 3},
    "coded": {"tmax": 3, "backend": "coded"},
    "importance": {"scheme": "importance", "quorum": 3},
    "weighted": {"scheme": "weighted", "tmax": 3, "rescale": True},
    "sample": {"scheme": "exact", "sample": 0.25},
}
each_lossy = pytest.mark.parametrize("fields", LOSSY.values(), ids=LOSSY)


def network(policy=None, **fields):
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Conv2d(3, 6, 3), nn.Tanh(), nn.Flatten(), nn.Linear(54, 45), nn.Linear(45, 9))
    return uep.convert(plain, uep.UEPConfig(**fields), convolutions=True, policy=policy).to(GPU)


def images():
    return torch.randn(36, 3, 5, 5, generator=torch.Generator().manual_seed(1)).to(GPU)


def gradient(model, x, forward=None):
    model.zero_grad()
    (forward or model)(x).sin().mean().backward()
    return torch.cat([each.grad.flatten() for each in model.parameters()])


def distance(found, wanted):
    return ((found - wanted).norm() / wanted.norm()).item()


@contextlib.contextmanager
def no_wait():
    """Torch raises at any operation that makes the host wait, inside its own kernels' wrappers too."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_a_planted_wait_raises():
    x = images()
    with no_wait(), pytest.raises(RuntimeError, match="synchroniz"):
        x.nonzero()


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_no_scheme_makes_the_host_wait(scheme, backend):
    x = images()
    for variant in [*VARIANTS, {"sample": 0.5, "partition": "cxr"}]:
        model = network(scheme=scheme, backend=backend, tmax=6, **variant)
        for dtype in (None, torch.bfloat16, torch.float16):
            with no_wait(), torch.autocast(GPU, dtype, enabled=bool(dtype)):
                found = gradient(model, x)
            assert found.isfinite().all() and found.any()


@pytest.mark.parametrize("scheme", [name for name in BUILT_IN if name != "matdot"])
def test_coded_mean_never_waits_and_gives_the_cpus_weights(scheme):
    found = []
    for home in ("cpu", GPU):
        torch.manual_seed(0)
        losses = torch.rand(40).to(home).requires_grad_()
        with no_wait():
            uep.coded_mean(losses, uep.UEPConfig(scheme=scheme, tmax=4), importance=losses).backward()
        found.append(losses.grad.cpu())
    torch.testing.assert_close(*found)


@each_lossy
def test_a_host_that_runs_ahead_on_another_stream_gets_the_same_gradients(fields):
    """Each upload is then read long after the host has dropped it."""

    def gradients(cycles):
        model, x = network(**fields), images()
        torch.cuda._sleep(cycles)
        return torch.stack([gradient(model, x) for _ in range(3)])

    wanted = gradients(0).cpu()
    with torch.cuda.stream(torch.cuda.Stream()):
        gradients(0)  # the first allocations on a stream would wait for it
        found = gradients(3 * 10**8).cpu()
    assert distance(found, wanted) < 1e-3


@each_lossy
def test_a_seed_repeats_under_deterministic_algorithms(fields, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)  # which also fills every `empty` tensor with NaN
    try:
        first, second = (gradient(network(**fields), images()) for _ in "ab")
    finally:
        torch.use_deterministic_algorithms(False)
    assert torch.equal(first, second)


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", ["mds", "matdot", "cyclic"])
def test_tf32_does_not_spoil_a_decode(tf32, scheme, backend):
    a, b = torch.randn(2, 288, 288).to(GPU)
    config, exact = uep.UEPConfig(scheme=scheme, backend=backend, tmax=math.inf), a.double() @ b.double()
    allowed = max(1e-4, 2 * distance(a @ b, exact) * (backend == "simulated"))  # that is a plain product
    assert distance(uep.matmul(a, b, config), exact) < allowed
    assert torch.get_float32_matmul_precision() == "high"


def test_the_error_of_a_convolution_is_measured_without_tf32():
    layer = uep.UEPConv2d(64, 64, 3, config=uep.UEPConfig(scheme="exact", sample=0.5)).to(GPU)
    x, grad = torch.randn(16, 64, 18, 18).to(GPU), torch.randn(16, 64, 16, 16).to(GPU)
    with uep.observe(error=True) as products:
        layer(x).backward(grad)
    exact = nn.grad.conv2d_weight(x.double(), layer.weight.shape, grad.double())
    assert products[0].error == pytest.approx(distance(layer.weight.grad, exact), rel=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ["importance", "sample"])
def test_estimates_are_unbiased(name, dtype):
    layer = uep.UEPLinear(20, 30, config=uep.UEPConfig(**LOSSY[name])).to(GPU, dtype)
    x, grad = (torch.randn(300, 20) * torch.rand(300, 1) ** 4).to(GPU, dtype), torch.randn(300, 30)
    grad = grad.to(GPU, dtype)
    draws = torch.stack([torch.autograd.grad(layer(x), layer.weight, grad)[0] for _ in range(200)]).double()
    standard_error = (draws.var(0).sum() / len(draws)).sqrt()
    assert (draws.mean(0) - grad.double().T @ x.double()).norm() < 1.5 * standard_error


@each_lossy
def test_grad_scaler_skips_an_overflow_and_then_steps(fields):
    model, x, scaler = network(**fields), images(), torch.amp.GradScaler(GPU, 2.0**40, backoff_factor=2**-30)
    optimizer, before = torch.optim.SGD(model.parameters(), 0.1), model[-1].bias.clone()
    for has_stepped in (False, True):
        optimizer.zero_grad()
        with torch.autocast(GPU, torch.float16):
            loss = model(x).square().mean()
        scaler.scale(loss).backward()
        assert model[-1].weight.grad.isfinite().all() == has_stepped
        scaler.step(optimizer), scaler.update()
        assert torch.equal(model[-1].bias, before) != has_stepped


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_keeps_the_stragglers(reentrant):
    x = images().requires_grad_()
    wanted, model = gradient(network(tmax=3), x), network(tmax=3)
    assert (
        distance(gradient(model, x, lambda x: checkpoint(model, x, use_reentrant=reentrant)), wanted) < 1e-3
    )


def test_exact_gradients_and_policies_reach_autograds_own_thread():
    x, model = images(), network(uep.Policy, tmax=3)
    with no_wait():
        with_policy = gradient(model, x)
    assert distance(with_policy, gradient(network(tmax=3), x)) < 1e-3
    with uep.exact_gradients():
        found = gradient(model, x)
    assert (
        distance(found, gradient(uep.revert(copy.deepcopy(model)), x)) < 1e-3 < distance(with_policy, found)
    )


def captured(step):
    """A CUDA graph of a step, and the step's result, which each replay writes anew."""
    (side := torch.cuda.Stream()).wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph(), stream=side):
        return graph, step()


@pytest.mark.parametrize("scheme", ["exact", "uncoded", "mds", "cyclic"])
def test_a_cuda_graph_replays_a_lossless_step(scheme):
    model, x, config = (
        network(scheme=scheme, tmax=math.inf),
        images(),
        uep.UEPConfig(scheme=scheme, tmax=math.inf),
    )
    graph, found = captured(
        lambda: gradient(model, x, lambda x: uep.coded_mean(model(x).square().mean(1), config))
    )
    x.mul_(2)
    graph.replay()
    plain = uep.revert(network())
    assert distance(found, gradient(plain, x, lambda x: plain(x).square().mean())) < 1e-2


@each_lossy
def test_a_cuda_graph_of_stragglers_is_refused(fields):
    model, x = network(**fields), images()
    with pytest.raises(RuntimeError, match="cannot be captured"):
        captured(lambda: gradient(model, x))
    assert gradient(model, x).isfinite().all()


def test_reduce_overhead_draws_fresh_stragglers_in_every_step():
    model, x, replied = network(tmax=3), images(), set()
    compiled = torch.compile(model, mode="reduce-overhead", fullgraph=True)
    for _ in range(6):
        with uep.observe() as products:
            gradient(model, x, compiled)
        assert len(products) == 5
        replied.add(tuple(each.replied for each in products))
    with uep.exact_gradients():
        assert distance(gradient(model, x, compiled), gradient(model, x)) < 1e-2
    assert len(replied) == 6


def test_events_time_a_gpus_work_without_waiting_for_it():
    device = torch.device(GPU, 0)
    start = stopwatch.mark(device)
    torch.cuda._sleep(10**9)
    end = stopwatch.mark(device)
    assert not end.query()
    end.synchronize()
    assert start.query() and end.query() and start.elapsed_time(end) > 0


def test_keep_pace_times_steps_without_a_wait():
    model, x = uep.revert(network()), images()
    pace, optimizer = (
        uep.keep_pace(model, deadline=100, least_share=1 / 3),
        torch.optim.SGD(model.parameters(), 0.1),
    )
    for _ in range(6):
        with no_wait():
            gradient(model, x), optimizer.step()
        torch.cuda.synchronize()
    assert pace.report().rows[0]["batch"] == len(x) and pace.share == 1


@pytest.mark.parametrize("homes", [(GPU, "cpu"), ("cpu", GPU)], ids=" then ".join)
def test_a_run_resumes_on_the_other_device(uep_command, homes):
    command = "train mnist --offline --tmax 2 --epoch-steps 4 --run-dir"
    uep_command(command, "whole --epochs 2")
    uep_command(command, "moved --epochs 1 --device", homes[0])
    uep_command(command, "moved --epochs 2 --resume --device", homes[1])
    whole, moved = (json.loads(Path(name, "summary.json").read_text()) for name in ("whole", "moved"))
    assert moved["steps"] == 8 and moved["simulated_time"] == pytest.approx(whole["simulated_time"])
    assert moved["test_accuracy"] == pytest.approx(whole["test_accuracy"], abs=0.01)


@pytest.mark.parametrize("flags", ["", "--level step", "--log-error"])
def test_cifar10_trains(uep_command, tiny_cifar, flags):
    command = f"train cifar10 --batch-size 8 --max-steps 3 --device {GPU} {flags} --data-dir"
    assert "3 steps" in uep_command(command, tiny_cifar)


def test_dask_workers_multiply_on_their_gpu():
    distributed = pytest.importorskip("distributed")
    a, b = torch.randn(2, 90, 90).to(GPU)
    with local_cluster(1) as where, distributed.Client(**where, set_as_default=False) as client:
        config = uep.UEPConfig(scheme="mds", tmax=math.inf, backend=uep.DaskBackend(client), device=GPU)
        found = uep.matmul(a, b, config)
        assert all(client.run(torch.cuda.max_memory_allocated).values())
    assert found.is_cuda and distance(found, a.double() @ b.double()) < 1e-4
