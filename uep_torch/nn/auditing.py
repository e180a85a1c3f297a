"""`audit`: run one step, and see which layers were really coded."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..observing import Product, observe
from ..tables import table
from .base import CodedLayer
from .conversion import require_module
from .survey import Site, survey


class AuditRow(NamedTuple):
    """One layer in one step. `recovered` and `error` are means over its products, and None if it had none."""

    name: str
    shape: tuple[int, ...]
    coded: bool
    recovered: float | None
    error: float | None
    note: str


class Audit(list[AuditRow]):
    """A list of rows that prints as a table."""

    def __repr__(self) -> str:
        shown = [{**row._asdict(), "coded": "yes" if row.coded else "no"} for row in self]
        records = [{key: "-" if value is None else value for key, value in row.items()} for row in shown]
        return table(records) if records else "The model has no matmul weights."


def audit(model: nn.Module, loss: Callable[[], Tensor]) -> Audit:
    """Run one forward and backward pass, and list every layer and matmul weight with what happened to it.

    The parameters' gradients and the CPU's random state are put back afterwards. Buffers are not.

    Args:
        loss: Runs the model and returns a scalar loss, as in `lambda: model(**batch).loss`.
    """
    require_module(model, "audit")
    if not callable(loss):
        raise TypeError("audit takes a function that returns the loss, as in `lambda: model(x).sum()`")
    sites, called = survey(model, None, convolutions=True), set[nn.Module]()
    with _gradients_set_aside(model), torch.random.fork_rng([]), contextlib.ExitStack() as stack:
        for site in sites:
            stack.enter_context(site.module.register_forward_hook(lambda layer, *_: called.add(layer)))
        products = stack.enter_context(observe(error=True))
        value = loss()
        if not (isinstance(value, Tensor) and value.numel() == 1 and value.requires_grad):
            raise TypeError(
                "audit's function must return a scalar loss that requires grad, and not call backward"
            )
        value.backward()
        used = {site.module for site in sites if any(each.grad is not None for each in site.weights)}
    return Audit(
        _row(site, [each for each in products if each.layer is site.module], called, used) for site in sites
    )


@contextlib.contextmanager
def _gradients_set_aside(model: nn.Module) -> Iterator[None]:
    saved = {parameter: parameter.grad for parameter in model.parameters()}
    model.zero_grad()
    try:
        yield
    finally:
        for parameter, grad in saved.items():
            parameter.grad = grad


def _row(site: Site, products: list[Product], called: set[nn.Module], used: set[nn.Module]) -> AuditRow:
    layer, coded = site.module, [each for each in products if each.workers]
    if not isinstance(layer, CodedLayer):
        note = site.obstacle or "not converted"
    elif products:
        note = "" if len(coded) == len(products) else f"only its {coded[0].kind}" if coded else "no workers"
    elif layer not in called:
        note = "its parent reads its weight, and never calls it" if layer in used else "not used in this step"
    elif not layer.training:
        note = "in eval mode"
    else:
        note = "left to torch, for an unusual tensor type" if layer in used else "no gradient was asked of it"

    def mean(name: str) -> Any:
        return (
            sum(getattr(each, name) for each in coded or products) / len(coded or products)
            if products
            else None
        )

    shape = next((tuple(each.shape) for each in site.weights if not is_lazy(each)), ())
    return AuditRow(site.name, shape, bool(coded), mean("recovered"), mean("error"), note)
