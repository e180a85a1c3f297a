"""What a backward pass asks of a device, as the stand-in counts it."""

import pytest
import torch

import uep_torch as uep
from tests.variants import VARIANTS
from uep_torch.kernels import matrices, operands
from uep_torch.pacing.balancing import weighting
from uep_torch.registry import BUILT_IN
from uep_torch.stepping.sending import Courier

QUARTER = uep.UEPConfig(scheme="exact", sample=1 / 4)


@pytest.fixture
def backward_of(stand_in):
    """The log of some backward passes through a layer, which is on the device unless `home` is given."""

    def run(layer, shape, *, home=stand_in.NAME, dtype=torch.float32, passes=1):
        layer, x = layer.to(home, dtype), torch.randn(shape).to(home, dtype).requires_grad_()
        outputs = [layer(x) for _ in range(passes)]
        grad = torch.randn(outputs[0].shape).to(home, dtype)
        with stand_in.logged() as log:
            for output in outputs:
                torch.autograd.grad(output, (x, layer.weight), grad)
        return log

    return run


def dense(size=30, **fields):
    return uep.UEPLinear(size, size, config=uep.UEPConfig(**fields))


def has_float64(log):
    return any(torch.float64 in dtypes for kind, _, dtypes in log if kind != "download")


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_no_scheme_waits_for_a_device_or_asks_it_for_float64(backward_of, scheme, backend):
    """Apple's MPS has no float64."""
    for variant in [
        *VARIANTS,
        {"rescale": scheme not in ("cyclic", "fractional")},
        {"sample": 0.5, "partition": "cxr"},
    ]:
        log = backward_of(dense(scheme=scheme, backend=backend, tmax=8, **variant), (30, 30), passes=2)
        assert {"mm", "bmm", "addmm", "addmm_"} & set(log.launches)
        assert not log.counts["wait"] and not has_float64(log)


@pytest.mark.parametrize(
    "fields", [{}, {"partition": "cxr"}, {"scheme": "weighted"}, {"scheme": "importance"}], ids=str
)
def test_nothing_waits_on_half_operands_that_are_cut_into_pieces(backward_of, monkeypatch, fields):
    monkeypatch.setattr("uep_torch.kernels.moving.CHUNK", 64)
    log = backward_of(dense(100, tmax=3, **fields), (600, 100), dtype=torch.float16)
    assert log.launches and not log.counts["wait"] and not has_float64(log)


def test_with_only_the_products_on_the_device_the_host_waits_for_the_two_results_alone(backward_of, stand_in):
    log = backward_of(dense(tmax=9, device=stand_in.NAME), (64, 30), home="cpu")
    assert (log.counts["upload"], log.counts["download"], log.counts["wait"]) == (4, 2, 2)


def test_an_upload_blocks_on_a_device_that_is_not_cuda(backward_of, monkeypatch):
    """MPS would read a temporary after it is freed."""
    monkeypatch.setattr(torch.Tensor, "is_cuda", False)
    log = backward_of(dense(scheme="weighted", tmax=3), (30, 30))
    assert log.counts["wait"] == log.counts["upload"] > 0


@pytest.mark.parametrize(("dtype", "most"), [(torch.float32, 50), (torch.bfloat16, 50), (torch.float16, 66)])
@pytest.mark.parametrize("kind", ["dense", "convolution"])
def test_sample_takes_the_same_few_launches_whatever_the_size(backward_of, kind, dtype, most):
    def of_size(size):
        if kind == "dense":
            return backward_of(uep.UEPLinear(size, 40, config=QUARTER), (16, size, size), dtype=dtype)
        return backward_of(uep.UEPConv2d(4, 8, 3, config=QUARTER), (16, 4, size, size), dtype=dtype)

    small, large = of_size(4), of_size(32)
    assert small.launches == large.launches and len(small.launches) <= most
    assert small.launches.count("linalg_vector_norm") == (3 if kind == "dense" else 2)  # G, X, and examples
    assert not (large.counts["wait"] or has_float64(large))


@pytest.mark.parametrize(
    ("fields", "most"),
    [({}, 25), ({"partition": "cxr"}, 25), ({"scheme": "importance", "quorum": 1}, 75)],
    ids=str,
)
def test_launches_are_few_and_do_not_grow_with_the_size(backward_of, monkeypatch, fields, most):
    def launches(size):
        layer = dense(size, **fields)
        torch.manual_seed(0)
        draws = iter(range(20))
        monkeypatch.setattr(layer, "_draw_seed", lambda: torch.tensor(next(draws)))
        counts = backward_of(layer, (2 * size, size), dtype=torch.bfloat16, passes=20).counts
        return (counts["launch"] + counts["upload"]) / 20

    monkeypatch.setattr("uep_torch.kernels.moving.CHUNK", 64)
    assert launches(18) == launches(90) <= most


def test_a_convolutions_launches_do_not_grow_with_its_groups(backward_of):
    def launches(groups):
        layer = uep.UEPConv2d(32, 32, 3, groups=groups, config=uep.UEPConfig(window_probs=(1, 0, 0), tmax=99))
        return backward_of(layer, (2, 32, 4, 4)).counts

    assert launches(32) == launches(2) and not launches(2)["wait"]


def test_measuring_an_error_needs_no_float64(stand_in):
    a = torch.randn(4, 4).to(stand_in.NAME)
    with stand_in.logged() as log, uep.observe(error=True) as products:
        uep.matmul(a, a, uep.UEPConfig(tmax=0))
    assert products[0].error == pytest.approx(1)
    assert not has_float64(log)


def test_a_manual_cuda_graph_capture_is_refused(stand_in, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    x = torch.ones(3, 3).to(stand_in.NAME)
    with pytest.raises(RuntimeError, match="cannot be captured"):
        uep.matmul(x, x)


def test_a_planted_wait_is_counted(backward_of, monkeypatch):
    real = operands.descending
    monkeypatch.setattr(operands, "descending", lambda values: (values[0].sum().item(), real(values))[1])
    assert backward_of(dense(tmax=3), (30, 30), passes=2).counts["wait"]


def test_a_planted_cpu_operand_is_refused(backward_of, monkeypatch):
    monkeypatch.setattr(
        matrices,
        "upload",
        lambda values, like: values if torch.is_tensor(values) else torch.ones(values.shape),
    )
    with pytest.raises(RuntimeError, match="same device"):
        backward_of(dense(tmax=3, rescale=True), (30, 30), passes=2)


@pytest.mark.parametrize(("size", "weight", "wanted"), [(3, 1, []), (2, 0.5, ["mul"]), (3, 0.5, ["mul_"])])
def test_weighting_a_gradient_is_one_launch_and_no_wait(stand_in, monkeypatch, size, weight, wanted):
    monkeypatch.setattr(weighting, "LEAST_IN_PLACE", 3)
    parameter, weighter = torch.ones(size).to(stand_in.NAME).requires_grad_(), weighting.Weighter()
    parameter.register_hook(lambda grad: weighter.weighted(parameter, grad, weight, under_ddp=True))
    output, grad = parameter.neg(), torch.ones_like(parameter)
    with stand_in.logged() as log:
        output.backward(grad)
    assert log.launches == ["neg", *wanted] and not log.counts["wait"]
    assert parameter.grad.tolist() == [-weight] * size


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", [name for name in BUILT_IN if name != "matdot"])
def test_coded_mean_never_waits_and_gives_the_cpus_weights(stand_in, scheme, backend):
    found, config = [], uep.UEPConfig(scheme=scheme, tmax=4, backend=backend)
    for home in ("cpu", stand_in.NAME):
        torch.manual_seed(0)
        losses = torch.rand(40).to(home).requires_grad_()
        with stand_in.logged() as log:
            uep.coded_mean(losses, config, importance=losses).backward()
        found.append(losses.grad.cpu())
    torch.testing.assert_close(*found)
    assert log.launches and not (log.counts["wait"] or has_float64(log))


def test_an_exact_pass_costs_what_the_plain_layers_does(backward_of):
    with uep.exact_gradients():
        log = backward_of(dense(scheme="importance", sample=0.5, tmax=3), (30, 30))
    assert log.launches == ["mm", "mm", "sum"] and set(log.counts) == {"launch"}


def test_a_policy_adds_a_few_launches_and_no_wait_and_is_never_captured(backward_of, monkeypatch):
    class Asking(uep.Policy):
        def product(self, a, b, config):
            result = self.multiply(a, b, config)
            assert self.inner_weights().device == b.device and self.last.time
            return result

    def log(policy):
        torch.manual_seed(0)
        return backward_of(
            uep.UEPLinear(30, 30, config=uep.UEPConfig(partition="cxr", tmax=3), policy=policy), (30, 30)
        )

    assert log(uep.Policy).counts - log(None).counts == {"launch": 2}  # each result is copied
    assert not log(Asking).counts["wait"] and not has_float64(log(Asking))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="with a policy cannot be captured"):
        backward_of(uep.UEPLinear(3, 3, config=uep.UEPConfig(scheme="exact"), policy=uep.Policy), (3, 3))


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", ["cyclic", "fractional"])
def test_a_gradient_code_takes_one_upload_and_a_lossless_config_none(stand_in, monkeypatch, scheme, backend):
    def log(**fields):
        losses = torch.rand(64).to(stand_in.NAME).requires_grad_()
        with stand_in.logged() as found:
            uep.coded_mean(losses, uep.UEPConfig(**fields), importance=losses).backward()
        return found

    lossy = log(scheme=scheme, workers=30, quorum=9, backend=backend)
    assert (lossy.counts["upload"], lossy.counts["wait"], has_float64(lossy)) == (1, 0, False)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    for name in (scheme, "exact", "uncoded", "repetition", "weighted"):
        assert set(log(scheme=name, tmax=float("inf")).counts) == {"launch"}


def test_handing_over_downloads_and_uploads_each_tensor_once_and_step_own_never_waits(stand_in):
    batches = [[torch.ones(4).to(stand_in.NAME), torch.ones(2).to(stand_in.NAME)] for _ in range(3)]
    courier = Courier(bytes(32), torch.device(stand_in.NAME, 0))
    with stand_in.logged() as log:
        for step in uep.steps(None, batches, accumulate=3, hand_over=True):
            assert len(step.own) == len(list(step)) == 3
    assert not log
    with stand_in.logged() as log:
        courier.unpack(courier.pack(batches[0]))
    assert log.counts == {"download": 2, "upload": 2, "wait": 4}


def test_the_default_config_reads_the_gradient_only_for_its_norms_and_the_bias(backward_of):
    """With one class of `rxc`, everything else that moves is a third of an operand, or the result."""
    log, size = backward_of(dense(90, window_probs=(1, 0, 0), tmax=99), (900, 90)), 900 * 90 * 4
    assert log.launches.count("linalg_vector_norm") == 4 and log.launches.count("sort") == 2
    assert 5 * size < log.moved < 8.5 * size


@pytest.mark.parametrize("fields", [{"scheme": "weighted"}, {"norm": "l2"}], ids=str)
def test_a_finite_gradient_whose_squares_overflow_is_no_overflow(stand_in, fields):
    layer = dense(9, tmax=2, **fields).to(stand_in.NAME)
    layer(torch.ones(20, 9).to(stand_in.NAME)).backward(torch.full((20, 9), 1e19).to(stand_in.NAME))
    assert layer.weight.grad.cpu().isfinite().all() and layer.weight.grad.cpu().any()
