"""The paper's two networks."""

from __future__ import annotations

import itertools
import math
from collections import OrderedDict
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..nn.base import CodedLayer

aten = torch.ops.aten
#: The widths of each task's dense layers.
WIDTHS = {"mnist": (784, 100, 200, 10), "cifar10": (7200, 512, 256, 10)}


def build(task: str) -> nn.Sequential:
    """The task's network of plain layers, with weights drawn from torch's global generator."""
    convolutional = task == "cifar10"
    layers: OrderedDict[str, nn.Module] = OrderedDict({"features": Features()} if convolutional else {})
    layers["flatten"] = nn.Flatten()
    widths = WIDTHS[task]
    for number, (fan_in, fan_out) in enumerate(itertools.pairwise(widths), 1):
        layers[f"dense{number}"] = dense = nn.Linear(fan_in, fan_out)
        nn.init.xavier_normal_(dense.weight)
        nn.init.zeros_(dense.bias)
        if number < len(widths) - 1:
            layers[f"relu{number}"] = nn.ReLU()
    return nn.Sequential(layers)


class Features(nn.Module):
    """Two 3×3 convolutions with one bias for every output position, and 2×2 max pooling."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 32, 3, padding=1, bias=False)
        self.conv2 = nn.Conv2d(32, 32, 3, bias=False)
        self.bias1 = nn.Parameter(torch.zeros(1, 32, 32, 32))
        self.bias2 = nn.Parameter(torch.zeros(1, 32, 30, 30))
        # Glorot's rule, with the fans taken over whole feature maps, as the published curves need.
        for conv, fans in ((self.conv1, (3 + 32) * 32 * 32), (self.conv2, 32 * (32 * 32 + 30 * 30))):
            nn.init.uniform_(conv.weight, -math.sqrt(6 / fans), math.sqrt(6 / fans))

    def forward(self, images: Tensor) -> Tensor:
        """(batch, 3, 32, 32) to (batch, 32, 15, 15)."""
        if not images.is_cpu or images.requires_grad or isinstance(self.conv1, CodedLayer):
            return self.plain(images)
        dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else images.dtype
        tensors = (images, self.conv1.weight, self.bias1, self.conv2.weight, self.bias2)
        return _SkipZeroSamples.apply(*(tensor.to(dtype) for tensor in tensors))

    def plain(self, images: Tensor) -> Tensor:
        hidden = F.relu(self.conv1(images) + self.bias1)
        return F.relu(F.max_pool2d(self.conv2(hidden) + self.bias2, 2))


class _SkipZeroSamples(torch.autograd.Function):
    """`Features.plain`, with a backward pass that skips the samples whose gradient is all zero.

    Stragglers zero most samples, and the convolutions' backward pass is half of a step on a CPU.
    The gradients are the same. Finding the samples would make a GPU wait, so there the plain route runs.
    """

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, kernel1: Tensor, bias1: Tensor, kernel2: Tensor, bias2: Tensor
    ) -> Tensor:
        hidden = F.conv2d(images, kernel1, padding=1).add_(bias1).relu_()
        maps = F.conv2d(hidden, kernel2).add_(bias2)
        pooled, where = F.max_pool2d(maps, 2, return_indices=True)
        ctx.save_for_backward(images, hidden, pooled.relu_(), where, maps, kernel1, kernel2)
        return pooled

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        *per_sample, maps, kernel1, kernel2 = ctx.saved_tensors
        nonzero = grad.flatten(1).abs().amax(1).nonzero().flatten()
        if not len(nonzero):
            return None, None, None, None, None
        if len(nonzero) < len(grad):
            grad, *per_sample = (_samples(tensor, nonzero) for tensor in (grad, *per_sample))
        images, hidden, pooled, where = per_sample
        grad = aten.threshold_backward(torch.empty_like(pooled).copy_(grad), pooled, 0)
        # It reads only the shape and layout of `maps`.
        grad = aten.max_pool2d_with_indices_backward(grad, maps[: len(nonzero)], 2, 2, 0, 1, False, where)
        of_hidden, of_kernel2 = _conv_backward(grad, hidden, kernel2, 0, of_input=True)
        of_hidden = aten.threshold_backward.grad_input(of_hidden, hidden, 0, grad_input=of_hidden)
        _, of_kernel1 = _conv_backward(of_hidden, images, kernel1, 1, of_input=False)
        return None, of_kernel1, _batch_sum(of_hidden), of_kernel2, _batch_sum(grad)


def _conv_backward(grad: Tensor, x: Tensor, kernel: Tensor, padding: int, *, of_input: bool) -> list[Tensor]:
    geometry = ([1, 1], [padding] * 2, [1, 1], False, [0, 0], 1)
    return aten.convolution_backward(grad, x, kernel, None, *geometry, [of_input, True, False])[:2]


def _samples(x: Tensor, index: Tensor) -> Tensor:
    """`x[index]` in the layout of `x`. Both this and the sum are far quicker on a contiguous view."""
    if x.is_contiguous():
        return x.index_select(0, index)
    return x.permute(0, 2, 3, 1).index_select(0, index).permute(0, 3, 1, 2)


def _batch_sum(x: Tensor) -> Tensor:
    if x.is_contiguous():
        return x.sum(0, keepdim=True)
    return x.permute(0, 2, 3, 1).sum(0, keepdim=True).permute(0, 3, 1, 2)
