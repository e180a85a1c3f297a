"""`audit`: run one step, and see which layers were really coded."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Container
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from .._support.tables import table
from ..kernels.operands import INPUT_GRAD
from ..observing import Product, mean_error, observe
from .base import CodedLayer
from .conversion import require_module
from .survey import Site, survey


class _Columns(NamedTuple):
    name: str
    shape: tuple[int, ...]
    coded: bool
    recovered: float | None
    error: float | None
    note: str


class AuditRow(_Columns):
    """What happened to one layer in the step that `audit` ran. It unpacks as its first six attributes.

    Attributes:
        name: The layer's name in the model.
        shape: The shape of its weight.
        coded: Whether workers computed any of its gradients.
        recovered: The mean fraction of blocks that were recovered, or None if it had no products.
        error: The mean relative error of its products whose exact value is not zero, or None if it had none.
        note: Why it was not coded, or that it had to sample again. Empty if there is nothing to say.
        sampled: The mean fraction of the batch that `sample` kept.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> layer = uep.UEPLinear(20, 2, config=uep.UEPConfig(scheme="exact", sample=0.5))
        >>> (row,) = uep.audit(layer, lambda: layer(torch.randn(8, 20)).sum())
        >>> row.shape, row.sampled
        ((2, 20), 0.5)
    """

    sampled: float = 1.0

    def _replace(self, **values: Any) -> AuditRow:
        sampled = values.pop("sampled", self.sampled)
        (row := super()._replace(**values)).sampled = sampled
        return row


class Audit(list[AuditRow]):
    """What `audit` returns: a list of `AuditRow` that prints as a table.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> layer = torch.nn.Linear(20, 2)
        >>> uep.audit(layer, lambda: layer(torch.randn(8, 20)).sum())
        | name     | shape   | coded | recovered | error | note          |
        | -------- | ------- | ----- | --------- | ----- | ------------- |
        | the root | (2, 20) | no    | -         | -     | not converted |
    """

    def __repr__(self) -> str:
        samples, records = any(row.sampled < 1 for row in self), []
        for row in self:
            shown = {**row._asdict(), "coded": "yes" if row.coded else "no"}
            if samples:
                shown.update(sampled=row.sampled, note=shown.pop("note"))
            records.append({key: "-" if value is None else value for key, value in shown.items()})
        return table(records) if records else "The model has no matmul weights."


def audit(model: nn.Module, loss: Callable[[], Tensor]) -> Audit:
    """Run one forward and backward pass, and list what happened to every layer and matmul weight.

    Some parents read a child's weight and never call the child, and only a real step can show that. It also
    names the layers that had to sample again, which adds noise. The parameters' gradients and the CPU's
    random state are put back afterwards. Buffers and the state of policies are not.

    Args:
        model: The model, converted or not.
        loss: Takes no arguments, runs the model and returns a scalar loss, as `lambda: model(**batch).loss`
            does. It must not call `backward`.

    Returns:
        One row for each layer. Print it to see a table.

    Raises:
        TypeError: If `loss` is not a function that returns a scalar with a gradient.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model = torch.nn.Sequential(torch.nn.Linear(20, 20), uep.UEPLinear(20, 2))
        >>> rows = uep.audit(model, lambda: model(torch.randn(8, 20)).sum())
        >>> [(row.name, row.coded, row.note) for row in rows]
        [('0', False, 'not converted'), ('1', True, '')]
    """
    require_module(model, "audit")
    if not callable(loss):
        raise TypeError("audit takes a function that returns the loss, as in `lambda: model(x).sum()`")
    sites, called = survey(model, None, convolutions=True), set[nn.Module]()
    with torch.random.fork_rng([]), contextlib.ExitStack() as stack:
        for parameter in model.parameters():
            stack.callback(setattr, parameter, "grad", parameter.grad)
        model.zero_grad()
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
    rows, again = Audit(), _sampled_again(products)
    for site in sites:
        own = [each for each in products if each.layer is site.module]
        note = "had to sample again" if site.module in again else _note(site, own, called, used)
        rows.append(_row(site, own, note))
    return rows


def _sampled_again(products: list[Product]) -> set[nn.Module | None]:
    """The layers that dropped part of their gradient after an earlier layer had already dropped examples."""
    lossy = [each for each in products if each._sample_lost]
    first = next((at for at, each in enumerate(lossy) if each.kind == INPUT_GRAD), len(lossy))
    return {each.layer for each in lossy[first + 1 :] if each.layer is not lossy[first].layer}


def _note(
    site: Site, products: list[Product], called: Container[nn.Module], used: Container[nn.Module]
) -> str:
    layer, coded = site.module, [each for each in products if each.workers]
    if not isinstance(layer, CodedLayer):
        return site.obstacle or "not converted"
    if products:
        return "" if len(coded) == len(products) else f"only its {coded[0].kind}" if coded else "no workers"
    if layer not in called:
        return "its parent reads its weight, and never calls it" if layer in used else "not used in this step"
    if layer in used and layer.training and getattr(layer, "policies", None):
        return "its policy asked no worker"
    if not layer.training:
        return "in eval mode"
    return "left to torch, for an unusual tensor type" if layer in used else "no gradient was asked of it"


def _row(site: Site, products: list[Product], note: str) -> AuditRow:
    coded = [each for each in products if each.workers]
    counted = [each for each in products if each.workers or each.sampled < 1] or products

    def mean(name: str) -> Any:
        return sum(getattr(each, name) for each in counted) / len(counted) if counted else None

    shape = next((tuple(each.shape) for each in site.weights if not is_lazy(each)), ())
    row = AuditRow(site.name, shape, bool(coded), mean("recovered"), mean_error(counted), note)
    row.sampled = mean("sampled") or 1.0
    return row
