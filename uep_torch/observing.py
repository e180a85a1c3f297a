"""`observe`: the one way to see what happened to products."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from .kernels import full_precision


@dataclass(slots=True)
class Product:
    """One finished product.

    Attributes:
        layer: The layer whose gradient it was, or None for `matmul`.
        kind: `"matmul"`, `"input_grad"` or `"weight_grad"`.
        workers: Tasks handed out.
        replies: Tasks that met the deadline.
        blocks: The recovered blocks, numbered from 0 and class by class.
        recovered: Their share of all blocks. For a sampler, the share of workers that replied.
        time: How long the server waited, in the units of `tmax`.
        error: ‖Ĉ − C‖ / ‖C‖ in the Frobenius norm, if it was asked for.
        rank, slowness: Under `keep_pace`, this rank and its `Pace.slowness`. `recovered` is then its share.
    """

    layer: nn.Module | None
    kind: str
    workers: int
    replies: int
    blocks: tuple[int, ...]
    recovered: float
    time: float
    error: float | None
    rank: int | None = None
    slowness: float | None = None

    def __setstate__(self, state: tuple[None, dict[str, object]]) -> None:
        for name, value in {
            "rank": None,
            "slowness": None,
            **state[1],
        }.items():  # the first release had neither
            setattr(self, name, value)


#: What is logged of each layer.
QUANTITIES = ("replies", "recovered", "waited", "error")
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


def by_layer(products: Sequence[Product], names: Mapping[nn.Module, str]) -> dict[str, dict[str, float]]:
    """The `QUANTITIES` of each named layer that has products: their total wait, and their means otherwise."""
    groups: dict[nn.Module | None, list[Product]] = {}
    for product in products:
        groups.setdefault(product.layer, []).append(product)
    found = {}
    for layer, name in names.items():
        if own := groups.get(layer):
            found[name] = {
                "replies": sum([product.replies for product in own]) / len(own),
                "recovered": sum([product.recovered for product in own]) / len(own),
                "waited": sum([product.time for product in own]),
            }
            if own[0].error is not None:
                found[name]["error"] = sum([product.error or 0.0 for product in own]) / len(own)
    return found


def report(product: Product, error: Callable[[], float]) -> None:
    """Tell every open `observe` block of a product. `error()` is called for those that ask for it."""
    for products, wants_error in tuple(observers.values()):
        products.append(replace(product, error=error()) if wants_error else product)


def relative_error(a: Tensor, b: Tensor, result: Tensor) -> float:
    """‖result − a @ b‖ / ‖a @ b‖. Only a CPU is asked for float64, which MPS lacks."""
    dtype = torch.promote_types(a.dtype, torch.float64 if a.is_cpu else torch.float32)
    with full_precision():
        exact = a.to(dtype).mm(b.to(dtype))
    missing = torch.linalg.norm(result - exact)
    return float(missing / torch.linalg.norm(exact)) if missing else 0.0
