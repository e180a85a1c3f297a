"""`sample` in layers and whole models."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from transformers.pytorch_utils import Conv1D

import uep_torch as uep

THIRD, QUARTER = (uep.UEPConfig(scheme="exact", sample=each) for each in (1 / 3, 1 / 4))
CODED = uep.UEPConfig(scheme="mds", encoding="factored", tmax=math.inf, sample=1 / 3)
LAYOUTS = {
    "rows": (lambda: nn.Linear(3, 2), (9, 3)),
    "batch first": (lambda: nn.Linear(3, 2), (6, 2, 3)),
    "too few examples": (lambda: nn.Linear(3, 2), (2, 5, 3)),
    "four dimensions": (lambda: nn.Linear(3, 2), (3, 2, 2, 3)),
    "complex": (lambda: nn.Linear(2, 2, dtype=torch.complex128), (6, 2)),
    "Conv1D": (lambda: Conv1D(2, 3), (6, 2, 3)),
    "convolution": (lambda: nn.Conv2d(2, 2, 2, padding=1, groups=2), (6, 2, 2, 2)),
    "one image": (lambda: nn.Conv2d(1, 2, 2), (1, 4, 4)),
}


def case(name):
    make, shape = LAYOUTS[name]
    layer = make()
    layer = layer if layer.weight.is_complex() else layer.double()
    x = torch.randn(shape, dtype=layer.weight.dtype, requires_grad=True)
    return layer, x, torch.randn_like(layer(x))


def flat_gradient(layer, x, grad):
    found = torch.cat([each.flatten() for each in torch.autograd.grad(layer(x), (x, layer.weight), grad)])
    return torch.view_as_real(found) if found.is_complex() else found


def model_gradient(model, loss):
    return torch.cat([each.flatten() for each in torch.autograd.grad(loss, [*model.parameters()])])


@pytest.mark.parametrize("name", LAYOUTS)
def test_it_is_unbiased_in_every_layout(name):
    layer, x, grad = case(name)
    exact = flat_gradient(layer, x, grad)
    uep.convert(layer, THIRD, convolutions=True)
    draws = torch.stack([flat_gradient(layer, x, grad) for _ in range(500)])
    assert not torch.allclose(draws[0], exact)
    assert ((draws.mean(0) - exact).abs() <= 4.5 * draws.std(0) / 500**0.5 + 1e-12).all()


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_code_that_loses_nothing_gives_the_sample_and_its_error(name):
    (layer, x, grad), found = case(name), []
    exact = torch.autograd.grad(layer(x), (x, layer.weight), grad)
    for config in (THIRD, CODED):
        torch.manual_seed(1)
        with uep.observe(error=True) as seen:
            found.append(
                torch.autograd.grad(uep.convert(layer, config, convolutions=True)(x), (x, layer.weight), grad)
            )
        assert all(each.layer is layer and 0.25 < each.sampled <= 1 / 3 for each in seen)
        assert seen[-1].error == pytest.approx(float((found[-1][1] - exact[1]).norm() / exact[1].norm()))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("config", [THIRD, CODED], ids=["exact", "mds"])
@pytest.mark.parametrize("name", ["rows", "batch first", "Conv1D", "convolution"])
def test_it_is_exact_when_few_examples_are_live(name, config):
    layer, x, grad = case(name)
    grad[[0, 2, 3, *range(5, len(grad))]] = 0
    exact = flat_gradient(layer, x, grad)
    torch.testing.assert_close(flat_gradient(uep.convert(layer, config, convolutions=True), x, grad), exact)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.project, self.mix = nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 24)), nn.Linear(8, 8)
        self.mlp = nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 16), nn.GELU(), nn.Linear(16, 8))

    def forward(self, x):
        x = x + self.mix(nn.functional.scaled_dot_product_attention(*self.project(x).chunk(3, -1)))
        return x + self.mlp(x.flatten(0, 1)).view_as(x)  # as some models flatten their tokens into rows


def transformer(depth):
    model = nn.Sequential(*(Block() for _ in range(depth)), nn.Linear(8, 4))
    x, y = torch.randn(16, 4, 8), torch.randn(16, 4, 4)
    return model, lambda some=slice(None): (model(x[some]) - y[some]).square().mean()


def test_24_transformer_layers_are_no_noisier_than_a_smaller_batch():
    model, loss = transformer(24)
    exact = model_gradient(model, loss())
    each = torch.stack([model_gradient(model, loss([example])) for example in range(16)])
    smaller = (each - exact).square().sum(1).mean() / 4 * (16 - 4) / (16 - 1)  # the variance of 4 of 16
    uep.convert(model, QUARTER)
    sampled = torch.stack([(model_gradient(model, loss()) - exact).square().sum() for _ in range(20)])
    assert 0 < sampled.mean() <= smaller


def test_only_the_top_layer_adds_noise_and_audit_names_any_other():
    model, loss = transformer(2)
    rows = uep.audit(uep.convert(model, QUARTER), loss)
    assert [row.name for row in rows if row.error > 1e-5] == ["2"]
    assert {row.sampled for row in rows} == {0.25} and "sampled" in repr(rows) and "again" not in repr(rows)
    uep.revert(model[-1])  # skip connections now keep every example live
    again = [row.name for row in uep.audit(model, loss) if row.note == "had to sample again"]
    assert again == ["0.mix", "0.mlp.3", "1.mix"]


@pytest.mark.parametrize("name", ["batch first", "convolution"])
def test_it_saves_the_multiply_adds_that_it_skips(name):
    def count(layer):
        output = layer(x)
        with FlopCounterMode(display=False) as counter:
            output.backward(grad)
        return counter.get_flop_counts()["Global"]

    layer, x, grad = case(name)
    plain, sampled = count(layer), count(uep.convert(layer, THIRD, convolutions=True))
    assert plain.keys() == sampled.keys()  # so a convolution runs torch's own kernel
    assert sum(plain.values()) == 3 * sum(sampled.values()) > 0


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("config", [THIRD, uep.UEPConfig(sample=1 / 3, tmax=0)], ids=["exact", "all lost"])
@pytest.mark.parametrize("name", ["batch first", "convolution", "one image"])
def test_an_overflow_is_never_sampled_away(name, config, bad):
    layer, x, grad = case(name)
    grad.view(-1)[-1] = bad
    uep.convert(layer, config, convolutions=True)
    for _ in range(5):
        assert not any(
            each.isfinite().all() for each in torch.autograd.grad(layer(x), (x, layer.weight), grad)
        )


def test_in_float16_rows_with_a_zero_input_cause_no_overflow():
    layer, x = uep.UEPLinear(2, 2, dtype=torch.float16, config=QUARTER), torch.zeros(400, 2).half()
    x[:99] = 0.01
    layer(x).backward(torch.full((400, 2), 1000.0).half())
    torch.testing.assert_close(layer.weight.grad, torch.full((2, 2), 990.0).half())


@pytest.mark.parametrize("mode", ["autocast", "reentrant", "checkpoint", "compile"])
def test_it_draws_the_same_sample_in_every_mode(mode):
    layers = [nn.Conv2d(1, 2, 2, padding=1), nn.Flatten(2), nn.Linear(9, 4), nn.Tanh(), nn.Linear(4, 2)]
    model = uep.convert(nn.Sequential(*layers), THIRD, convolutions=True)
    x, grad = torch.randn(6, 1, 2, 2, requires_grad=True), torch.randn(6, 2, 2)
    other = {
        "autocast": torch.autocast("cpu", torch.bfloat16)(lambda x: model(x).float()),
        "reentrant": lambda x: checkpoint(model, x, use_reentrant=True),
        "checkpoint": lambda x: checkpoint(model, x, use_reentrant=False),
        "compile": torch.compile(model, backend="aot_eager", fullgraph=True),
    }[mode]
    found = []
    for call in (model, other):
        torch.manual_seed(1)
        x.grad = None
        call(x).backward(grad)
        found.append(x.grad)
    assert found[0].flatten(1).any(1).sum() == 2
    torch.testing.assert_close(*found, **({"atol": 0.01, "rtol": 0.05} if mode == "autocast" else {}))


@pytest.mark.parametrize(
    "config", [THIRD, uep.UEPConfig(scheme="importance", quorum=5)], ids=["sample", "importance"]
)
def test_batch_norm_gets_a_warning_whose_call_ends_it(config):
    model = nn.Sequential(nn.Conv2d(1, 2, 1), nn.BatchNorm2d(2), nn.Conv2d(2, 2, 1))
    with pytest.warns(UserWarning, match=r"has BatchNorm \(1\)") as caught:
        uep.convert(model, config, convolutions=True)
    with warnings.catch_warnings(action="error"):
        eval(str(caught[0].message).splitlines()[-1].strip())
        uep.convert(copy.deepcopy(model), uep.UEPConfig(scheme="ew"), convolutions=True)
    assert model[0].config.lossless and model[0].weight_grad_config is config


@pytest.mark.parametrize("fields", [{"sample": 0.1}, {"scheme": "importance", "quorum": 1}], ids=str)
@pytest.mark.parametrize("kind", ["dense", "convolution"])
def test_in_float16_a_large_gradient_on_a_small_chance_does_not_overflow(kind, fields):
    config = uep.UEPConfig(**{"scheme": "exact", **fields})
    layer, shape = (nn.Linear(12, 7), ()) if kind == "dense" else (nn.Conv2d(12, 7, 1), (1, 1))
    layer = uep.convert(layer, config, convolutions=True)
    layer.weight.data.mul_(0.01)
    x, grad = torch.randn(64, 12, *shape) * 0.01, torch.randn(64, 7, *shape) * 8000
    for seed in range(20):
        found = []
        for dtype in (torch.float16, torch.float32):
            torch.manual_seed(seed)
            own, given = copy.deepcopy(layer).half().to(dtype), x.half().to(dtype).requires_grad_()
            found.append(torch.autograd.grad(own(given), (given, own.weight), grad.half().to(dtype)))
        for half, wide in zip(*found, strict=True):
            assert (half - wide).norm() < 0.01 * wide.norm()


def test_on_a_cpu_rows_of_padding_are_not_multiplied():
    layer, x = uep.UEPLinear(5, 3, config=THIRD), torch.randn(6, 8, 5, requires_grad=True)
    output, grad = layer(x), torch.zeros(6, 8, 3)
    grad[:2, :3] = torch.randn(2, 3, 3)
    with FlopCounterMode(display=False) as counter:
        found = torch.autograd.grad(output, (x, layer.weight), grad)
    assert counter.get_total_flops() == 2 * (2 * 6 * 5 * 3)
    torch.testing.assert_close(found, (grad @ layer.weight, grad.flatten(0, 1).T @ x.flatten(0, 1)))
