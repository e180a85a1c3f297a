"""`observe`: recording what happened to each product."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from .kernels import full_precision
from .sampling import Draw


@dataclass(slots=True)
class Product:
    """What happened to one matrix product. `observe` collects these.

    Attributes:
        layer: The layer whose gradient it was, or None for `matmul` and `coded_mean`.
        kind: `"matmul"`, `"input_grad"`, `"weight_grad"`, or `"step"` for `coded_mean`.
        workers: The number of tasks that were sent.
        replies: The number of replies that met the deadline and the quorum. In a simulation this includes
            those that came after the server had enough.
        needed: The number of replies that were in when the wait ended. For `mds` with no deadline it is K,
            unless those replies were ill-conditioned. It is None if it was not recorded.
        blocks: The recovered blocks, numbered from 0, class by class. A scheme that estimates the whole
            product, such as `importance`, has none.
        recovered: The fraction of the blocks that were recovered. For `weighted` and `importance`, it is the
            fraction of workers that replied. Under `keep_pace`, it is the fraction of the batch used.
        time: How long the server waited, in the units of `tmax`.
        error: ‖Ĉ − C‖ / ‖C‖ in the Frobenius norm, with `observe(error=True)`, and otherwise None.
        sampled: The fraction of the batch that `sample` kept. `recovered` is measured on that part.
        rank: Under `keep_pace`, this process's rank, and otherwise None.
        slowness: Under `keep_pace`, this rank's `Pace.slowness`, and otherwise None.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> config = uep.UEPConfig(scheme="mds", tmax=float("inf"))
        >>> with uep.observe() as products:
        ...     c = uep.matmul(torch.ones(9, 9).double(), torch.ones(9, 9).double(), config)
        >>> products[0].needed, products[0].replies, products[0].recovered
        (9, 15, 1.0)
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
    sampled: float = 1.0
    needed: int | None = None
    #: For `audit`: sampling left out something that was not zero. It is set together with `error`.
    _sample_lost: bool = field(default=False, repr=False, compare=False)

    def __setstate__(self, state: tuple[None, dict[str, object]]) -> None:
        added_since_first_release = {
            "rank": None,
            "slowness": None,
            "sampled": 1.0,
            "needed": None,
            "_sample_lost": False,
        }
        for name, value in {**added_since_first_release, **state[1]}.items():
            setattr(self, name, value)


#: Takes a finished product, a function that measures its error, and what `sample` drew for it.
Report = Callable[[Product, Callable[[], float], Draw | None], None]
#: What is logged of each layer.
QUANTITIES = ("replies", "recovered", "waited", "error", "sampled")
# Global and not thread-local, because autograd runs a GPU's backward pass on a thread of its own.
observers: dict[object, tuple[list[Product], bool]] = {}


@contextlib.contextmanager
def observe(*, error: bool = False) -> Iterator[list[Product]]:
    """Record what happens to every coded product that is computed inside a `with` block.

    A layer's products are computed in the backward pass, so call `backward()` inside the block.

    Args:
        error: Also measure each product's relative error. That costs an exact product, and waits for the GPU.

    Yields:
        A list, to which a `Product` is added as each product finishes.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> layer = uep.UEPLinear(20, 2, config=uep.UEPConfig(scheme="importance", quorum=5))
        >>> with uep.observe() as products:
        ...     layer(torch.randn(8, 20, requires_grad=True)).sum().backward()
        >>> [(product.kind, product.replies) for product in products]
        [('input_grad', 5), ('weight_grad', 5)]
    """
    token, products = object(), list[Product]()
    observers[token] = (products, error)
    try:
        yield products
    finally:
        del observers[token]


def by_layer(products: Sequence[Product], names: Mapping[Any, str]) -> dict[str, dict[str, float]]:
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
                "sampled": sum([product.sampled for product in own]) / len(own),
            }
            if own[0].error is not None:
                found[name]["error"] = sum([product.error or 0.0 for product in own]) / len(own)
    return found


def without_workers(kind: str, blocks: int, sampled: float) -> Product:
    """The record of a product that torch computed by itself."""
    return Product(None, kind, 0, 0, tuple(range(blocks)), 1.0, 0.0, None, sampled=sampled)


def report(product: Product, error: Callable[[], float], drawn: Draw | None = None) -> None:
    """Tell every open `observe` block of a product. `error()` is called for those that ask for it."""
    for products, wants_error in tuple(observers.values()):
        if wants_error:
            lost = drawn is not None and drawn.loses_something()
            products.append(replace(product, error=error(), _sample_lost=lost))
        else:
            products.append(product)


def relative_error(a: Tensor, b: Tensor, result: Tensor) -> float:
    """‖result − a @ b‖ / ‖a @ b‖."""
    return error_against(torch.mm, (a, b), result)


def error_against(function: Callable[..., Tensor], operands: Sequence[Tensor], result: Tensor) -> float:
    """The error of `result` relative to `function(*operands)`. Only a CPU uses float64, which MPS lacks."""
    dtype = torch.promote_types(result.dtype, torch.float64 if result.is_cpu else torch.float32)
    with full_precision():
        exact = function(*(each.to(dtype) for each in operands))
    missing = torch.linalg.norm(result - exact)
    return float(missing / torch.linalg.norm(exact)) if missing else 0.0
