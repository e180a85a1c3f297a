"""Each private part of torch must still tell the two cases apart."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from uep_torch import torch_internals


def test_a_dispatch_mode_is_seen():
    with FlopCounterMode(display=False):
        assert torch_internals.is_recording()
    assert not torch_internals.is_recording()


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_a_trace_is_seen():
    seen = []
    torch.jit.trace(
        lambda x: seen.append(torch_internals.is_recording()) or x + 1, torch.ones(2), check_trace=False
    )
    assert seen == [True]


def test_transforms_and_forward_mode_are_seen():
    seen = []
    torch.func.grad(lambda x: seen.append(torch_internals.in_transform()) or x.sum())(torch.ones(2))
    with forward_ad.dual_level():
        seen.append(torch_internals.in_transform())
    assert [*seen, torch_internals.in_transform()] == [True, True, False]


def test_a_batched_gradient_is_seen():
    x, seen = torch.ones(2, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda grad: seen.append(torch_internals.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(y, x, torch.ones(2))
    assert seen == [True, False]


def test_padding_is_given_by_side_from_the_last_dimension():
    assert list(torch_internals.padding_by_side(torch.nn.Conv2d(1, 1, 3, padding=(1, 2)))) == [2, 2, 1, 1]
    assert list(torch_internals.padding_by_side(torch.nn.Conv2d(1, 1, (2, 5), padding="same"))) == [
        2,
        2,
        0,
        1,
    ]
