"""Seeing what coding does: `observe` records each product, and `exact_gradients` gives the true gradient."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from torch import nn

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
        replied: The workers that `replies` counts, in the order of their arrival, and numbered as their tasks
            are. The first `needed` of them were in when the wait ended.
        reply_times: The time at which each of those replied.
        blocks: The recovered blocks, numbered from 0, class by class. A scheme that estimates the whole
            product, such as `importance`, has none.
        recovered: The fraction of the blocks that were recovered. For `weighted` and `importance`, it is the
            fraction of workers that replied. For a `GradientCode`, it is the fraction of the parts that some
            decoded reply holds, and 1 only if the result is exact. Under `keep_pace`, it is the fraction of
            the batch used.
        time: How long the server waited, in the units of `tmax`.
        error: ‖Ĉ − C‖ / ‖C‖ in the Frobenius norm, with `observe(error=True)`, and otherwise None. C is the
            exact product of the operands that arrived, which the layers above may have damaged already. For
            the error of a whole gradient, see `exact_gradients`.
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
    #: The exact product was zero, so `error` says nothing, and means leave it out.
    _exact_is_zero: bool = field(default=False, repr=False, compare=False)
    replied: tuple[int, ...] = ()
    reply_times: tuple[float, ...] = ()

    def __setstate__(self, state: tuple[None, dict[str, object]]) -> None:
        # A field that an earlier release did not have takes its default.
        for each in fields(self):
            setattr(self, each.name, state[1].get(each.name, each.default))


#: The norms ‖Ĉ − C‖ and ‖C‖ of one product.
Error = Sequence[float]
#: Takes a finished product, a function that measures its error, and what `sample` drew for it.
Report = Callable[[Product, Callable[[], Error], Draw | None], None]
#: What is logged of each layer.
QUANTITIES = ("replies", "recovered", "waited", "error", "sampled")
# These are global and not thread-local, because autograd runs a GPU's backward pass on a thread of its own.
observers: dict[object, tuple[list[Product], bool]] = {}
#: The observers that are told who replied, which the logs do not need.
wants_detail: set[object] = set()
#: It has an entry for each open block of `exact_gradients`.
exact_blocks: list[None] = []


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
    with Observer(error) as products:
        wants_detail.add(token := object())
        try:
            yield products
        finally:
            wants_detail.remove(token)


class Observer:
    """`observe`, without `replied` and `reply_times`. A run enters one in every step, so it is kept quick."""

    def __init__(self, error: bool) -> None:
        self._error = error

    def __enter__(self) -> list[Product]:
        observers[self] = [], self._error
        return observers[self][0]

    def __exit__(self, *_: object) -> None:
        del observers[self]


@contextlib.contextmanager
def exact_gradients() -> Iterator[None]:
    """Make every backward pass inside a `with` block exact, through our layers and through `coded_mean`.

    The forward pass may have run before the block, so one batch can give both its true gradient and its coded
    one. The exact pass samples nothing, uses no worker and is not seen by `observe`. It leaves a later coded
    pass as it would have been. The block holds for all threads, and does not affect `matmul`.

    Yields:
        Nothing.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> layer = uep.UEPLinear(3, 1, config=uep.UEPConfig(tmax=0))  # no worker replies in time
        >>> loss = layer(torch.ones(2, 3)).sum()
        >>> with uep.exact_gradients():
        ...     (true,) = torch.autograd.grad(loss, layer.weight, retain_graph=True)
        >>> loss.backward()
        >>> true.tolist(), layer.weight.grad.tolist()
        ([[2.0, 2.0, 2.0]], [[0.0, 0.0, 0.0]])
    """
    exact_blocks.append(None)
    try:
        yield
    finally:
        exact_blocks.pop()


def mean_error(products: Sequence[Product]) -> float | None:
    """The mean `error` of the products whose exact value is not zero, or None if there is none."""
    errors = [each.error for each in products if each.error is not None and not each._exact_is_zero]
    return sum(errors) / len(errors) if errors else None


def by_layer(products: Sequence[Product], names: Mapping[Any, str]) -> dict[str, dict[str, float]]:
    """The `QUANTITIES` of each named layer that has products: their total wait, and their means otherwise."""
    groups: dict[nn.Module | None, list[Product]] = {}
    for product in products:
        groups.setdefault(product.layer, []).append(product)
    found = {}
    for layer, name in names.items():
        if own := groups.get(layer):
            replies = recovered = waited = sampled = 0.0
            for product in own:  # one loop, since every step of a run comes here
                replies, recovered = replies + product.replies, recovered + product.recovered
                waited, sampled = waited + product.time, sampled + product.sampled
            found[name] = {
                "replies": replies / len(own),
                "recovered": recovered / len(own),
                "waited": waited,
                "sampled": sampled / len(own),
            }
            if own[0].error is not None and (error := mean_error(own)) is not None:
                found[name]["error"] = error
    return found


def tag_of(quantity: str, layer: str) -> str:
    """A layer's tag in TensorBoard, where `all` stands for the whole model."""
    return f"{quantity}/{'all_(layer)' if layer == 'all' else layer}"


def without_workers(layer: nn.Module | None, kind: str) -> Product:
    """The record of a product that torch computed by itself."""
    return Product(layer, kind, 0, 0, (), 1.0, 0.0, None)


def report(product: Product, error: Callable[[], Error], drawn: Draw | None = None) -> None:
    """Tell every open `observe` block of a product. `error()` is called for those that ask for it."""
    for products, wants_error in tuple(observers.values()):
        if wants_error:
            lost, (missing, exact) = drawn is not None and drawn.loses_something(), error()
            relative = missing / exact if exact else missing and missing * math.inf
            products.append(replace(product, error=relative, _sample_lost=lost, _exact_is_zero=not exact))
        else:
            products.append(product)
