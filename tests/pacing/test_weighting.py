"""A gradient gets its batch's weight exactly once, whether in place or as a copy."""

import pytest
import torch
from torch import nn

from uep_torch.pacing.balancing import weighting


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch):
    monkeypatch.setattr(weighting, "LEAST_IN_PLACE", 3)


class Weighted:
    """A parameter of ones whose gradients get `weight`, and how many of them were copied for that."""

    def __init__(self, size=3, under_ddp=True):
        self.parameter, self.weighter = nn.Parameter(torch.ones(size)), weighting.Weighter()
        self.weight, self.copies = 0.5, 0

        def hook(grad):
            copy = self.weighter.weighted(self.parameter, grad, self.weight, under_ddp=under_ddp)
            self.copies += copy is not None
            return copy

        self.parameter.register_hook(hook)

    def backward(self, weight):
        self.weight = weight
        (4 * self.parameter).sum().backward()
        return self.parameter.grad[0].item()


@pytest.mark.parametrize(("size", "copies"), [(2, 1), (3, 0)])
def test_only_a_small_gradient_is_copied(size, copies):
    own = Weighted(size)
    assert (own.backward(0.5), own.copies) == (2, copies)


def test_each_accumulated_gradient_gets_its_own_weight():
    own = Weighted()
    assert [own.backward(weight) for weight in (0.5, 1, 1.5)] == [2, 6, 12]


def test_a_gradient_that_autograd_shares_with_another_tensor_is_left_alone_there():
    own, other = Weighted(), nn.Parameter(torch.ones(3))
    (4 * (own.parameter + other)).sum().backward()
    assert (own.parameter.grad.tolist(), other.grad.tolist()) == ([2] * 3, [4] * 3)


def test_a_hook_that_reads_the_accumulated_gradient_finds_it_weighted():
    own, seen = Weighted(), []
    own.parameter.register_post_accumulate_grad_hook(lambda each: seen.append(each.grad[0].item()))
    assert (own.backward(0.5), seen) == (2, [2])


def test_autograd_grad_leaves_no_weight_for_a_later_pass_and_outside_ddp_is_weighted():
    own, alone = Weighted(), Weighted(under_ddp=False)
    torch.autograd.grad(own.parameter.sum(), own.parameter)
    assert own.backward(1) == 4
    assert torch.autograd.grad(alone.parameter.sum(), alone.parameter)[0].tolist() == [0.5] * 3


def test_a_sparse_gradient_is_weighted():
    own = Weighted((3, 1))
    nn.functional.embedding(torch.tensor([1, 1]), own.parameter, sparse=True).sum().backward()
    assert own.parameter.grad.to_dense().flatten().tolist() == [0, 1, 0]
