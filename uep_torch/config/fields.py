"""The fields that a `UEPConfig` and a run's settings share. `UEPConfig` describes them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

from .._support.checks import is_count, is_non_negative, is_number, is_positive
from .._support.declaring import CODE, TRUE_OR_FALSE, WAITING, Rule, setting, tuple_of
from ..coding.scheme_settings import WORKER_COUNT, CodeFields
from ..latency import Exponential, Latency


def _is_device(value: Any) -> bool:
    try:
        return isinstance(value, str | torch.device) and torch.device(value) is not None
    except RuntimeError:
        return False


DEVICE: Rule = "a device such as 'cpu' or 'cuda:0'", _is_device
FRACTION: Rule = "a fraction from 0 to 1", lambda value: is_number(value) and 0 <= value <= 1
_SAMPLE: Rule = (
    "a fraction of the batch, above 0 and up to 1",
    lambda value: is_number(value) and 0 < value <= 1,
)
_THRESHOLD: Rule = "zero or a positive number", is_non_negative
_DEADLINE: Rule = "a deadline from 0 to inf", lambda value: is_number(value) and value >= 0
_QUORUM: Rule = "a whole number of replies, from 1 up", is_count
_LATENCY: Rule = "a latency model, such as Exponential(rate=0.5)", lambda value: isinstance(value, Latency)
_SLOWDOWNS: Rule = (
    "positive factors, with inf for a dead worker",
    lambda each: tuple_of(lambda factor: is_number(factor) and factor > 0, each),
)


@dataclass(frozen=True, kw_only=True)
class ProductFields(CodeFields):
    sample: float = setting(
        1.0, CODE, "first shrink each product to this fraction of the batch, such as 0.25 or 1/3", _SAMPLE
    )
    rescale: bool = setting(
        False, CODE, "divide each recovered block by its chance of recovery", TRUE_OR_FALSE
    )
    grad_threshold: float = setting(
        0.0, CODE, "zero the gradient entries that are no larger than this", _THRESHOLD
    )
    value_threshold: float = setting(0.0, CODE, "the same for weights and inputs", _THRESHOLD)
    tmax: float = setting(
        None,
        WAITING,
        "the deadline of a product, from 0 to inf; with --quorum, and for mds and matdot, inf unless given",
        _DEADLINE,
    )
    quorum: int | None = setting(None, WAITING, "also stop waiting at this many replies", _QUORUM)
    machines: int | None = setting(
        None, WAITING, "each does its share of the tasks in turn (default: one a task)", WORKER_COUNT
    )
    latency: Latency = setting(Exponential(rate=0.5), WAITING, "a run keeps it as text", _LATENCY)
    omega: float | None = setting(
        None,
        WAITING,
        "times follow F(omega*t) (default: blocks / machines)",
        ("a positive number", is_positive),
    )
    slowdowns: tuple[float, ...] = setting(
        (), WAITING, "a time factor for each slow machine; inf is a dead one", _SLOWDOWNS
    )
    charge_work: bool = setting(
        False, WAITING, "make a task's time grow with its real multiply-adds", TRUE_OR_FALSE
    )
    overhead: float = setting(
        0.0, WAITING, "with --charge-work, the fraction of a task's time that is fixed", FRACTION
    )
