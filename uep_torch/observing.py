"""`observe`: the one way to see what happened to products."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .coding import Plan


@dataclass(slots=True)
class Product:
    """One finished product.

    Attributes:
        layer: The layer whose gradient it was, or None for `matmul`.
        kind: `"matmul"`, `"input_grad"` or `"weight_grad"`.
        workers: Tasks handed out.
        replies: Tasks that met the deadline.
        blocks: The recovered blocks, numbered from 0 and class by class.
        recovered: Their share of all blocks. For `weighted`, the share of workers that replied.
        time: How long the server waited, in the units of `tmax`.
        error: ‖Ĉ − C‖ / ‖C‖ in the Frobenius norm, if it was asked for.
    """

    layer: nn.Module | None
    kind: str
    workers: int
    replies: int
    blocks: tuple[int, ...]
    recovered: float
    time: float
    error: float | None


# Global and not thread-local, because autograd runs a GPU's backward pass on a thread of its own.
watchers: dict[object, tuple[list[Product], bool]] = {}


@contextlib.contextmanager
def observe(*, error: bool = False) -> Iterator[list[Product]]:
    """Collect a `Product` for every product computed inside the block, so put `backward()` in it.

    Args:
        error: Also measure each relative error. That costs an exact product, and a wait for the device.
    """
    token, products = object(), list[Product]()
    watchers[token] = (products, error)
    try:
        yield products
    finally:
        del watchers[token]


def report(plan: Plan, layer: nn.Module | None, kind: str, a: Tensor, b: Tensor, result: Tensor) -> None:
    """Tell every open `observe` block of a product of `a` and `b`."""
    blocks = plan.blocks if plan.scheme.blockwise else ()
    facts = (layer, kind, plan.scheme.workers, len(plan.replies), blocks, plan.share, plan.end_time())
    for products, wants_error in tuple(watchers.values()):
        products.append(Product(*facts, _relative_error(a, b, result) if wants_error else None))


def _relative_error(a: Tensor, b: Tensor, result: Tensor) -> float:
    dtype = torch.promote_types(a.dtype, torch.float64)
    exact = a.to(dtype).mm(b.to(dtype))
    missing = torch.linalg.norm(result - exact)
    return float(missing / torch.linalg.norm(exact)) if missing else 0.0
