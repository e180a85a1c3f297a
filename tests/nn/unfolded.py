"""A convolution written out as a dense layer."""

import dataclasses

import pytest
import torch
import torch.nn.functional as F

import uep_torch as uep
from uep_torch.nn.conv import Convolution


def assert_is_the_dense_layer_on_its_patches(geometry, config, seed, policy=None):
    """`geometry` is the kernel's size, the stride, the padding, the dilation and the groups."""
    torch.manual_seed(seed)
    kernel, stride, padding, dilation, groups = geometry
    layer = uep.UEPConv2d(4, 8, *geometry, bias=False, dtype=torch.float64, config=config, policy=policy)
    x = torch.randn(3, 4, 8, 9, dtype=torch.float64, requires_grad=True)
    dense = uep.UEPLinear(1, 1, bias=False, config=dataclasses.replace(config, backend="simulated"))
    del dense.weight
    dense.weight = torch.block_diag(*layer.weight.flatten(1).chunk(groups))

    def by_patches(x):
        return dense(F.unfold(x, kernel, dilation, padding, stride).transpose(1, 2)).transpose(1, 2)

    found = []
    for forward in (layer, by_patches):
        torch.manual_seed(seed)
        with pytest.MonkeyPatch.context() as patch, uep.observe() as seen:
            patch.setattr(Convolution, "seed_shift", 0)  # so that both have the same stragglers
            gradients = torch.autograd.grad(forward(x).sin().sum(), (x, layer.weight))
        found.append((gradients, [each.recovered for each in seen]))
    torch.testing.assert_close(*found)
    return found[0][1]
