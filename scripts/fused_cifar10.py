"""`uep`, with the CIFAR-10 network's exact convolutions in C: `python scripts/fused_cifar10.py ARGS`.

It is for CPUs without bfloat16, and needs gcc. The dense layers, and so every coded product, are untouched.
"""

from __future__ import annotations

import ctypes
import functools
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from uep_torch.cli import main
from uep_torch.experiments import plugins
from uep_torch.experiments.errors import UserError
from uep_torch.experiments.models import Features

#: Takes a 3×3 kernel to the six points of Winograd's F(4×4, 3×3), along one axis.
TO_POINTS = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
#: The axes of the first kernel and bias and the second kernel and bias, in the order that the C code reads.
ORDERS = ((2, 3, 1, 0), (0, 2, 3, 1), (0, 2, 3, 1), (0, 2, 3, 1))


@functools.cache
def library() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name("fused_features.c"), Path(folder, "features.so")
        try:
            flags = ["-O3", "-march=native", "-shared", "-fPIC"]
            subprocess.run(["gcc", *flags, source, "-o", built], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise UserError(f"cannot compile {source} ({error}); install gcc, or run plain `uep`") from None
        return ctypes.CDLL(str(built))


def call(name: str, images: Tensor, *tensors: Tensor) -> None:
    pointers = [ctypes.c_void_p(tensor.data_ptr()) for tensor in (images, *tensors)]
    getattr(library(), name)(len(images), *pointers)


class Fused(torch.autograd.Function):
    """`Features.plain`, on contiguous tensors whose axes are in the C code's order."""

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, kernel1: Tensor, bias1: Tensor, kernel2: Tensor, bias2: Tensor
    ) -> Tensor:
        points = torch.einsum("ay,oyxi,bx->abio", TO_POINTS, kernel2, TO_POINTS).contiguous()
        pooled = images.new_empty(len(images), 32, 15, 15)
        winners = torch.empty(len(images), 15, 15, 32, dtype=torch.int32)
        call("forward", images, kernel1, bias1, points, bias2, pooled, winners)
        ctx.save_for_backward(images, winners, kernel1, bias1, kernel2, bias2)
        return pooled

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        images, winners, *parameters = ctx.saved_tensors
        grads = [torch.zeros_like(parameter) for parameter in parameters]
        call("backward", images, *parameters[:3], grad.contiguous(), winners, *grads)
        return None, *grads


def forward(self: Features, images: Tensor) -> Tensor:
    single = images.is_cpu and images.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    if not single or images.shape[1:] != (3, 32, 32) or type(self.conv1) is not torch.nn.Conv2d:
        raise UserError("the C code does exact float32 convolutions on a CPU alone; run plain `uep`")
    parameters = (self.conv1.weight, self.bias1, self.conv2.weight, self.bias2)
    ordered = [tensor.permute(order).contiguous() for tensor, order in zip(parameters, ORDERS, strict=True)]
    return Fused.apply(images.permute(0, 2, 3, 1).contiguous(), *ordered)


if __name__ == "__main__":
    plugins.load([__file__])  # so that the process of each run in a sweep loads it too
    sys.exit(main())
if __name__.startswith("uep_plugin"):
    Features.forward = forward  # type: ignore[method-assign]
