"""`observe`: the one way to see what happened to products."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from .coding.plan import Outcome
from .coding.scheme import Scheme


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
observers: dict[object, tuple[list[Product], bool]] = {}


@contextlib.contextmanager
def observe(*, error: bool = False) -> Iterator[list[Product]]:
    """Collect a `Product` for every product computed inside the block, so put `backward()` in it.

    Args:
        error: Also measure each relative error. That costs an exact product, and a wait for the device.
    """
    token, products = object(), list[Product]()
    observers[token] = (products, error)
    try:
        yield products
    finally:
        del observers[token]


def report(
    outcome: Outcome,
    scheme: Scheme,
    *,
    layer: nn.Module | None,
    operands: tuple[Tensor, Tensor],
    result: Tensor,
) -> None:
    """Tell every open `observe` block of a product."""
    for products, wants_error in tuple(observers.values()):
        product = Product(
            layer=layer,
            kind=outcome.plan.kind,
            workers=scheme.workers,
            replies=len(outcome.replies),
            blocks=scheme.recovered_blocks(outcome.parts),
            recovered=outcome.share,
            time=outcome.time or 0.0,
            error=_relative_error(*operands, result) if wants_error else None,
        )
        products.append(product)


def _relative_error(a: Tensor, b: Tensor, result: Tensor) -> float:
    dtype = torch.promote_types(a.dtype, torch.float64)
    exact = a.to(dtype).mm(b.to(dtype))
    missing = torch.linalg.norm(result - exact)
    return float(missing / torch.linalg.norm(exact)) if missing else 0.0
