"""TensorBoard for a user's own training loop."""

from __future__ import annotations

import contextlib
import statistics
from collections.abc import Iterator
from typing import Any

from torch import nn

from ._support.torch_internals import eager_name
from .observing import Observer, by_layer, tag_of
from .pacing.pace import paces_within


@contextlib.contextmanager
def log_to_tensorboard(writer: Any, model: nn.Module, step: int, *, error: bool = False) -> Iterator[None]:
    """Log what happens to a model's gradient products inside a `with` block. Put `backward()` in the block.

    Each layer gets `replies/NAME`, `recovered/NAME`, `waited/NAME` and `sampled/NAME`, as in `uep train`.
    A `coded_mean` is logged under the name `step`.
    Under `keep_pace` it also logs `pace/share/rankN` and `pace/slowness/rankN`, so give every rank a writer.

    Args:
        writer: A `SummaryWriter`, or anything with its `add_scalar`.
        model: The model, whose layers give the names.
        step: The step at which to log.
        error: Also log `error/NAME`, the mean `Product.error` of those products whose exact value is not
            zero. That costs an exact product, and a wait for the device.

    Yields:
        Nothing. The values are written as the block ends.

    Raises:
        TypeError: If `writer` or `model` is of the wrong type.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> from torch.utils.tensorboard import SummaryWriter
        >>> model = uep.UEPLinear(20, 2)
        >>> with SummaryWriter("runs/own") as writer, uep.log_to_tensorboard(writer, model, step=0):
        ...     model(torch.randn(8, 20)).sum().backward()
    """
    if not (hasattr(writer, "add_scalar") and isinstance(model, nn.Module)):
        raise TypeError("log_to_tensorboard takes a SummaryWriter, the model and the step, in that order")
    with Observer(error) as seen:
        yield
    names = {layer: eager_name(name) or "root" for name, layer in model.named_modules()}
    products = [product for product in seen if product.layer in names or product.kind == "step"]
    for name, values in by_layer(products, {**names, None: "step"}).items():
        for quantity, value in values.items():
            writer.add_scalar(tag_of(quantity, name), value, step)
    if products:
        writer.add_scalar("recovered/all", statistics.fmean(each.recovered for each in products), step)
    for rank, pace in paces_within(model)[:1]:
        writer.add_scalar(f"pace/share/rank{rank}", pace.share, step)
        writer.add_scalar(f"pace/slowness/rank{rank}", pace.slowness, step)
