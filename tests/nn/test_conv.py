import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import uep_torch as uep
from uep_torch.nn import conv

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
    piece=st.sampled_from([100, 2000, conv.PIECE_ELEMENTS]),
    bias=st.booleans(),
)
def test_with_nothing_lost_it_equals_conv2d(
    kernel, stride, dilation, padding, mode, groups, batch, piece, bias
):
    torch.manual_seed(0)
    arguments = (4, 8, kernel, 1 if padding == "same" else stride, padding, dilation, groups, bias, mode)
    plain = nn.Conv2d(*arguments, dtype=torch.float64)
    layer = uep.UEPConv2d(
        *arguments, dtype=torch.float64, config=DECODED if groups < 4 else uep.UEPConfig(scheme="exact")
    )
    layer.load_state_dict(plain.state_dict())
    x = torch.randn(*batch, 4, 8, 9, dtype=torch.float64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conv, "PIECE_ELEMENTS", piece)
        torch.testing.assert_close(outcome(layer, x), outcome(plain, x))


@pytest.mark.parametrize(
    "fields",
    [{}, {"partition": "cxr"}, {"scheme": "weighted", "rescale": True}, {"scheme": "importance"}],
    ids=str,
)
def test_under_stragglers_both_backends_agree(fields):
    found = []
    for backend in ("simulated", "coded", None):
        torch.manual_seed(0)
        config = (
            uep.UEPConfig(tmax=2, backend=backend, **fields) if backend else uep.UEPConfig(scheme="exact")
        )
        layer = uep.UEPConv2d(3, 6, 3, dtype=torch.float64, config=config)
        found.append(outcome(layer, torch.randn(2, 3, 7, 7, dtype=torch.float64))[1])
    torch.testing.assert_close(found[0], found[1])
    assert found[0][1].any() and not torch.allclose(found[0][1], found[2][1])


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


@pytest.mark.parametrize("shape", [(16, 2, 12, 12), (1, 2, 150, 16)])
def test_patches_are_never_unfolded_all_at_once(shape, monkeypatch):
    monkeypatch.setattr(conv, "PIECE_ELEMENTS", 4000)
    x = torch.randn(shape, requires_grad=True)
    loss = uep.UEPConv2d(2, 2, 5, config=uep.UEPConfig(tmax=5))(x).sum()
    with Largest() as largest:
        loss.backward()
    assert largest.elements == x.numel()
