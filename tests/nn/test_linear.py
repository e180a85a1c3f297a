import copy
import io
import math

import pytest
import torch
from torch import nn

import uep_torch as uep

LOSSLESS = uep.UEPConfig(scheme="uncoded", tmax=math.inf)
DECODED = uep.UEPConfig(scheme="mds", tmax=math.inf, backend="coded")
IMPORTANCE = [{"scheme": "importance"}, {"scheme": "importance", "backend": "coded"}]
LOSSY = uep.UEPConfig(tmax=2)


def pair(config, dtype=torch.float64, bias=True):
    plain = nn.Linear(7, 5, bias, dtype=dtype)
    return plain, uep.convert(copy.deepcopy(plain), config)


def outcome(layer, x, finish=torch.sin):
    x = x.detach().requires_grad_()
    output = finish(layer(x))
    return output, torch.autograd.grad(output.abs().sum(), (x, *layer.parameters()))


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("partition", ["rxc", "cxr"])
@pytest.mark.parametrize(
    "scheme", ["exact", "uncoded", "repetition", "mds", "now", "ew", "matdot", "weighted"]
)
def test_with_every_block_recovered_gradients_are_exact(scheme, partition, backend):
    workers = 200 if scheme in ("now", "ew") else None
    config = uep.UEPConfig(
        scheme=scheme, partition=partition, backend=backend, tmax=math.inf, workers=workers
    )
    plain, layer = pair(config)
    x = torch.randn(4, 7, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(outcome(layer, x), outcome(plain, x))
    assert torch.autograd.gradcheck(
        lambda x, *_: layer(x), (x, *layer.parameters()), nondet_tol=1e-9, fast_mode=True
    )


@pytest.mark.parametrize("config", [LOSSLESS, DECODED])
@pytest.mark.parametrize("shape", [(7,), (1, 7), (2, 3, 7), (2, 1, 3, 7), (0, 7), (2, 0, 7)])
@pytest.mark.parametrize(
    "finish", [torch.sin, torch.relu_, torch.sum, lambda y: y.transpose(0, -1).cumsum(-1)]
)
def test_any_shape_layout_and_in_place_use(config, shape, finish):
    plain, layer = pair(config, bias=len(shape) != 3)
    x = torch.randn(*shape, 2, dtype=torch.float64)[..., 0]
    torch.testing.assert_close(outcome(layer, x, finish), outcome(plain, x, finish))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.complex128])
def test_every_dtype(dtype):
    plain, layer = pair(LOSSLESS, dtype)
    x = torch.randn(6, 7, dtype=dtype)
    torch.testing.assert_close(outcome(layer, x), outcome(plain, x))
    for fields in ({}, {"partition": "cxr"}, {"scheme": "weighted"}, {"backend": "coded"}, *IMPORTANCE):
        layer.config = uep.UEPConfig(tmax=5, rescale=True, **fields)
        assert all(grad.dtype == dtype and grad.isfinite().all() for grad in outcome(layer, x)[1])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_with_the_backward_pass_outside(dtype):
    x, results = torch.randn(2, 3, 7), []
    for layer in pair(LOSSLESS, torch.float32):
        inputs = x.clone().requires_grad_()
        with torch.autocast("cpu", dtype):
            output = layer(inputs)
        results.append(
            (output, torch.autograd.grad(output.float().sin().sum(), (inputs, *layer.parameters())))
        )
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("of_input", "of_weight", "kinds"),
    [
        (True, True, ["input_grad", "weight_grad"]),
        (True, False, ["input_grad"]),
        (False, True, ["weight_grad"]),
        (False, False, []),
    ],
)
def test_only_needed_gradients_are_computed(of_input, of_weight, kinds):
    layer = uep.UEPLinear(7, 5)
    layer.weight.requires_grad_(of_weight)
    with uep.observe() as products:
        layer(torch.randn(3, 7, requires_grad=of_input)).sum().backward()
    assert [(product.layer, product.kind) for product in products] == [(layer, kind) for kind in kinds]


def test_each_product_has_its_own_draw_and_may_have_its_own_config():
    layer, x = (
        uep.UEPLinear(9, 9, config=uep.UEPConfig(scheme="uncoded", tmax=1)),
        torch.randn(9, 9, requires_grad=True),
    )
    with uep.observe() as products:
        layer(layer(x)).sum().backward()
        layer.weight_grad_config = uep.UEPConfig(scheme="exact")
        layer(x).sum().backward()
    assert len({product.blocks for product in products[:4]}) == 4
    assert [product.workers for product in products[4:]] == [9, 0]


def test_several_calls_and_a_retained_graph():
    plain, layer = pair(LOSSLESS)
    x = torch.randn(3, 7, dtype=torch.float64)
    for each in (plain, layer):
        (each(x).sin() * each(2 * x)).sum().backward()
    torch.testing.assert_close(layer.weight.grad, plain.weight.grad)
    layer.config = LOSSY
    loss = layer(x).sin().sum()
    torch.testing.assert_close(
        *(torch.autograd.grad(loss, layer.weight, retain_graph=True) for _ in range(2))
    )


def test_the_forward_pass_and_the_bias_are_exact_and_so_is_eval_mode():
    plain, layer = pair(uep.UEPConfig(tmax=0))
    x = torch.randn(3, 7, dtype=torch.float64)
    (output, grads), (wanted, wanted_grads) = outcome(layer, x), outcome(plain, x)
    torch.testing.assert_close((output, grads[2]), (wanted, wanted_grads[2]))
    assert not grads[0].any() and not grads[1].any()
    state = torch.get_rng_state()
    torch.testing.assert_close(outcome(layer.eval(), x), outcome(plain, x))
    assert torch.equal(state, torch.get_rng_state())


def test_each_operand_has_its_threshold():
    _, layer = pair(uep.UEPConfig(scheme="exact", grad_threshold=1.0, value_threshold=0.2))
    x, grad = (
        torch.randn(6, 7, dtype=torch.float64, requires_grad=True),
        torch.randn(6, 5, dtype=torch.float64),
    )
    layer(x).backward(grad)
    kept = grad * (grad.abs() > 1)
    torch.testing.assert_close(x.grad, kept @ (layer.weight * (layer.weight.abs() > 0.2)))
    torch.testing.assert_close(layer.weight.grad, kept.T @ (x * (x.abs() > 0.2)))


LOSSY_FIELDS = [{}, {"partition": "cxr"}, {"scheme": "weighted"}, {"scheme": "uncoded"}, IMPORTANCE[0]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("fields", LOSSY_FIELDS, ids=str)
class TestExtremeValues:
    def test_zero_operands_give_zeros(self, fields, dtype, backend):
        layer = uep.UEPLinear(
            7, 5, dtype=dtype, config=uep.UEPConfig(tmax=3, rescale=True, backend=backend, **fields)
        )
        nn.init.zeros_(layer.weight)
        x = torch.zeros(4, 7, dtype=dtype, requires_grad=True)
        for scale in (0, 1, 1):
            (scale * layer(x)).sum().backward()
        assert not x.grad.any() and not layer.weight.grad.any()

    @pytest.mark.parametrize("bad", [math.inf, math.nan])
    def test_an_overflow_is_never_lost_with_its_block(self, fields, dtype, backend, bad):
        for tmax in (0, 0.5, 0.5, 2, 2):
            config = uep.UEPConfig(tmax=tmax, backend=backend, **fields)
            layer, grad = (
                uep.UEPLinear(7, 5, False, dtype=dtype, config=config),
                torch.randn(4, 5, dtype=dtype),
            )
            grad[3, 4] = bad
            x = torch.randn(4, 7, dtype=dtype, requires_grad=True)
            layer(x).backward(grad)
            assert not layer.weight.grad.isfinite().all() and not x.grad.isfinite().all()


def test_grad_scaler_sees_an_overflow_in_a_lost_block():
    layer, scaler = (
        uep.UEPLinear(7, 5, False, config=uep.UEPConfig(tmax=0)),
        torch.amp.GradScaler("cpu", 2.0**20),
    )
    with torch.autocast("cpu", torch.float16):
        loss = layer(torch.randn(4, 7)).float().sum()
    scaler.scale(loss).backward()
    scaler.step(torch.optim.SGD(layer.parameters()))
    scaler.update()
    assert scaler.get_scale() == 2**19


@pytest.mark.parametrize("partition", ["rxc", "cxr"])
@pytest.mark.parametrize("batch", [1, 16])
def test_one_output_trains_and_so_does_a_batch_of_one(partition, batch):
    layer, truth = uep.UEPLinear(4, 1, config=uep.UEPConfig(partition=partition)), torch.randn(4, 1)
    optimizer = torch.optim.SGD(layer.parameters(), 0.05)
    for x in torch.randn(600, batch, 4):
        optimizer.zero_grad()
        (layer(x) - x @ truth).square().mean().backward()
        optimizer.step()
    torch.testing.assert_close(layer.weight, truth.T, atol=0.02, rtol=0)


def test_state_dicts_load_strictly_both_ways():
    plain, layer = nn.Linear(7, 5), uep.UEPLinear(7, 5)
    layer.load_state_dict(plain.state_dict())
    (other := nn.Linear(7, 5)).load_state_dict(layer.state_dict())
    assert torch.equal(other.weight, plain.weight)


def saved_and_loaded(layer):
    torch.save(layer, file := io.BytesIO())
    file.seek(0)
    with torch.serialization.safe_globals([uep.UEPLinear, uep.UEPConfig, uep.Exponential]):
        return torch.load(file)


def parametrised_and_copied(layer):
    return copy.deepcopy(nn.utils.parametrizations.weight_norm(layer))


@pytest.mark.parametrize("clone", [copy.deepcopy, saved_and_loaded, parametrised_and_copied])
def test_a_copy_keeps_its_config_and_is_a_layer_of_its_own(clone):
    twin = clone(uep.UEPLinear(7, 5, config=LOSSY, weight_grad_config=LOSSLESS)).to(torch.float64)
    with uep.observe() as products:
        twin(torch.randn(2, 7, dtype=torch.float64)).sum().backward()
    assert (twin.config, twin.weight_grad_config, products[0].layer) == (LOSSY, LOSSLESS, twin)


def test_the_meta_device():
    with torch.device("meta"):
        layer = uep.UEPLinear(7, 5)
        layer(torch.empty(3, 7)).sum().backward()
    assert layer.weight.grad.is_meta
    layer.zero_grad()
    layer.to_empty(device="cpu").reset_parameters()
    layer(torch.ones(3, 7)).sum().backward()
    assert layer.weight.grad.isfinite().all()


def test_observing_changes_no_gradient_and_sees_the_products_of_a_zero_gradient():
    model = uep.convert(nn.Sequential(nn.Linear(7, 9), nn.Linear(9, 6), nn.Linear(6, 3)), uep.UEPConfig())
    x = torch.randn(6, 7)

    def gradients():
        torch.manual_seed(0)
        return [torch.autograd.grad(model(x).sin().sum(), model[0].weight)[0] for _ in range(40)]

    with uep.observe() as products:
        watched = gradients()
    assert len(products) == 40 * 5
    assert {bool(grad.any()) for grad in watched} == {True, False}
    torch.testing.assert_close(gradients(), watched, rtol=0, atol=0)
