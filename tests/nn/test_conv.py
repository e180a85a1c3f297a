import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import uep_torch as uep
from tests.nn.unfolded import assert_is_the_dense_layer_on_its_patches
from uep_torch.registry import BUILT_IN

DECODED = uep.UEPConfig(scheme="mds", tmax=math.inf, backend="coded")
pairs = st.tuples(st.integers(1, 3), st.integers(1, 3))


def outcome(layer, x):
    x = x.detach().requires_grad_()
    output = layer(x).relu_()
    return output, torch.autograd.grad(output.sin().sum(), (x, *layer.parameters()))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@given(
    kernel=pairs,
    stride=pairs,
    dilation=pairs,
    padding=st.sampled_from([0, 1, (2, 1), "same", "valid"]),
    mode=st.sampled_from(["zeros", "reflect", "replicate", "circular"]),
    groups=st.sampled_from([1, 2, 4]),
    batch=st.sampled_from([(), (0,), (1,), (3,)]),
    bias=st.booleans(),
)
def test_with_nothing_lost_it_equals_conv2d(kernel, stride, dilation, padding, mode, groups, batch, bias):
    torch.manual_seed(0)
    arguments = (4, 8, kernel, 1 if padding == "same" else stride, padding, dilation, groups, bias, mode)
    plain = nn.Conv2d(*arguments, dtype=torch.float64)
    layer = uep.UEPConv2d(
        *arguments, dtype=torch.float64, config=DECODED if groups < 4 else uep.UEPConfig(scheme="exact")
    )
    layer.load_state_dict(plain.state_dict())
    x = torch.randn(*batch, 4, 8, 9, dtype=torch.float64)
    torch.testing.assert_close(outcome(layer, x), outcome(plain, x))


@settings(max_examples=400)
@given(
    geometry=st.tuples(pairs, pairs, st.sampled_from([0, 1, (2, 1)]), pairs, st.sampled_from([1, 2, 4])),
    scheme=st.sampled_from([*BUILT_IN, *["ew", "now", "importance"] * 3]),
    fields=st.sampled_from(
        [{}, {"partition": "cxr"}, {"norm": "l2"}, {"norm": "none"}, {"grad_threshold": 0.3}]
    ),
    rescale=st.booleans(),
    tmax=st.sampled_from([1, 2, 6]),
    route=st.sampled_from([{}, {}, {}, {"backend": "coded"}, {"policy": uep.Policy}]),
    seed=st.integers(0, 2**32),
)
def test_it_is_the_dense_layer_on_its_patches(geometry, scheme, fields, rescale, tmax, route, seed):
    rescale, backend = rescale and scheme not in ("cyclic", "fractional"), route.get("backend", "simulated")
    config = uep.UEPConfig(scheme=scheme, tmax=tmax, rescale=rescale, backend=backend, **fields)
    assert_is_the_dense_layer_on_its_patches(geometry, config, seed, route.get("policy"))


@pytest.mark.parametrize("shape", [(2, 8, 6, 6), (40, 8, 64, 64)])
@pytest.mark.parametrize("groups", [1, 8])
def test_each_gradient_is_one_product_whatever_the_groups_and_the_batch(shape, groups):
    with uep.observe() as seen:
        outcome(uep.UEPConv2d(8, 8, 3, groups=groups), torch.randn(shape))
    assert [each.kind for each in seen] == ["input_grad", "weight_grad"]


@pytest.mark.parametrize("dtype", [torch.float16, torch.complex64])
@pytest.mark.parametrize(
    "fields", [{}, {"partition": "cxr", "rescale": True}, {"scheme": "importance"}], ids=str
)
def test_in_other_dtypes_both_backends_agree(dtype, fields):
    found = []
    for backend in ("simulated", "coded"):
        torch.manual_seed(1)
        layer = uep.UEPConv2d(
            4, 6, 3, groups=2, dtype=dtype, config=uep.UEPConfig(tmax=2, backend=backend, **fields)
        )
        output = layer(x := torch.randn(2, 4, 6, 6, dtype=dtype, requires_grad=True))
        found.append(torch.autograd.grad(output, (x, layer.weight), torch.randn_like(output)))
    for ours, theirs in zip(*found, strict=True):
        assert (
            ours.dtype == dtype
            and (ours - theirs).norm() < 10 * torch.finfo(dtype).eps ** 0.75 * theirs.norm()
        )


def test_channels_last_under_autocast():
    plain = nn.Conv2d(3, 4, 3).to(memory_format=torch.channels_last)
    x = torch.randn(2, 3, 6, 6).contiguous(memory_format=torch.channels_last)
    with torch.autocast("cpu", torch.bfloat16):
        wanted = outcome(plain, x)
        found = outcome(uep.convert(plain, DECODED, convolutions=True), x)
    assert found[0].dtype == torch.bfloat16
    for ours, theirs in zip(found[1], wanted[1], strict=True):
        assert (ours - theirs).norm() < 2 * torch.finfo(torch.bfloat16).eps * theirs.norm()


def test_an_overflow_is_never_lost():
    layer = uep.UEPConv2d(1, 2, 2, bias=False, config=uep.UEPConfig(tmax=0))
    (layer(torch.ones(1, 1, 3, 3)).sum() * math.inf).backward()
    assert layer.weight.grad.isnan().all()


class Largest(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.elements = max(self.elements, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result


@pytest.mark.parametrize("partition", ["rxc", "cxr"])
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_the_simulation_unfolds_nothing(scheme, partition):
    x = torch.randn(16, 8, 12, 12, requires_grad=True)
    loss = uep.UEPConv2d(8, 8, 5, config=uep.UEPConfig(scheme=scheme, partition=partition, tmax=3))(x).sum()
    with Largest() as largest:
        loss.backward()
    assert 0 < largest.elements <= x.numel()


def test_skip_init_builds_a_coded_convolution():
    layer = torch.nn.utils.skip_init(uep.UEPConv2d, 3, 2, 1, config=uep.UEPConfig(scheme="now"))
    assert layer.weight.is_cpu and layer.config.scheme == "now"
