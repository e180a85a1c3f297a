"""What makes a config valid, whatever its scheme. A scheme checks the settings of its own code."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

from .._support.checks import is_count, is_non_negative, is_number, is_positive, unknown
from ..backends import IN_PROCESS, Backend
from ..coding.options import Options
from ..coding.partitions import PARTITIONS
from ..coding.scheme_settings import CODE_FIELDS, MAX_WORKERS
from ..latency import Latency, Trace
from ..registry import SCHEMES

NORMS = ("l1", "l2", "none")
ENCODINGS = ("stacked", "factored")


def problems(c: Any) -> Iterator[str]:
    """All that is wrong with a `UEPConfig`. What rests on a field that is wrong by itself is not checked."""
    faulty = _field_problems(c)
    yield from faulty.values()
    if not faulty.keys() & {"overhead", "charge_work"} and c.overhead and not c.charge_work:
        yield "overhead needs charge_work, without which no task's time shrinks; set it, or drop overhead"
    if "partition" not in faulty and c.encoding == "factored" and PARTITIONS[c.partition].why_not_factored:
        yield str(PARTITIONS[c.partition].why_not_factored)
    if faulty.keys() & {"scheme", "grid", "class_sizes"}:
        return
    neutral = {"workers": None, "partition": "rxc", "options": Options()}
    fields = {name: neutral.get(name) if name in faulty else getattr(c, name) for name in CODE_FIELDS}
    scheme = vars(c).get("_scheme_class") or SCHEMES[c.scheme]  # a copy keeps that of its original
    if not faulty and is_for_examples_only(c, scheme):
        fields["partition"] = "cxr"
    settings = scheme._settings_for({**fields, "name": c.scheme})
    yield from scheme._problems(settings, {name for name in fields if fields[name] != getattr(type(c), name)})
    if faulty.keys() & {"workers", "machines"} or not (workers := settings.workers):
        return
    if c.machines and scheme._keeps_workers:
        yield f"the gradient code {c.scheme!r} keeps each part with its workers; drop machines"
    machines, word = (c.machines, "machines") if c.machines else (workers, "workers")
    if isinstance(c.latency, Trace) and (columns := c.latency.table.shape[1]) < machines:
        yield (
            f"the trace has {columns} workers, but {c.scheme!r} needs {machines}; "
            f"use a wider trace, fewer {word}, or fewer blocks in {settings.counted_by}"
        )
    if "quorum" not in faulty and (c.quorum or 0) > workers:
        yield f"a quorum of {c.quorum} cannot be met by {workers} workers; lower it, or add workers"
    if "slowdowns" not in faulty and len(c.slowdowns) > machines:
        yield f"slowdowns has {len(c.slowdowns)} entries, but there are only {machines} {word}"


def is_for_examples_only(c: Any, scheme: Any) -> bool:
    """Whether `class_sizes` gives a number of blocks that suits only `coded_mean`, which has no grid."""
    if c.partition != "rxc" or c.grid != type(c).grid or sum(c.class_sizes) == math.prod(c.grid):
        return False
    settings = scheme._settings_for({"name": c.scheme, **{name: getattr(c, name) for name in CODE_FIELDS}})
    return scheme.gradient_code and settings.is_tiled and "class_sizes" not in scheme._reads(settings)


def _each(values: Any, test: Callable[[Any], bool]) -> bool:
    return isinstance(values, tuple) and all(test(value) for value in values)


def _sums_to_one(values: Any, test: Callable[[Any], bool]) -> bool:
    return _each(values, test) and math.isclose(sum(values), 1, abs_tol=1e-6)


def _is_device(value: Any) -> bool:
    try:
        return isinstance(value, str | torch.device) and torch.device(value) is not None
    except RuntimeError:
        return False


def _field_problems(c: Any) -> dict[str, str]:
    """What is wrong with each field on its own."""
    problems = {}
    choices: dict[str, Iterable[str]] = {
        "scheme": SCHEMES, "partition": PARTITIONS, "norm": NORMS, "encoding": ENCODINGS,
        "backend": IN_PROCESS,
    }  # fmt: skip
    if isinstance(c.backend, Backend):
        del choices["backend"]
    for name, names in choices.items():
        if getattr(c, name) not in list(names):
            problems[name] = unknown(name, getattr(c, name), names)
    if "scheme" in problems:
        problems["scheme"] += ", or add your own with register_scheme (on the command line, --plugin FILE.py)"
    if "backend" in problems:
        problems["backend"] += ", or pass DaskBackend(client)"
    rules = {
        "options": (isinstance(c.options, Options), "a dictionary, such as {'delta': 0.1}"),
        "sample": (is_number(c.sample) and 0 < c.sample <= 1, "a fraction of the batch, above 0 and up to 1"),
        "tmax": (is_number(c.tmax) and c.tmax >= 0, "a deadline from 0 to inf"),
        "quorum": (c.quorum is None or is_count(c.quorum), "a whole number of replies, from 1 up"),
        **{
            name: (
                count is None or (is_count(count) and count <= MAX_WORKERS),
                f"a whole number from 1 to the limit of {MAX_WORKERS}",
            )
            for name, count in (("workers", c.workers), ("machines", c.machines))
        },
        "grid": (_each(c.grid, is_count) and len(c.grid) == 2, "two positive whole numbers"),
        "class_sizes": (_each(c.class_sizes, is_count) and c.class_sizes != (), "positive whole numbers"),
        "window_probs": (_sums_to_one(c.window_probs, is_non_negative), "probabilities that sum to 1"),
        "class_shares": (
            c.class_shares is None or _sums_to_one(c.class_shares, is_positive),
            "positive fractions that sum to 1",
        ),
        "latency": (isinstance(c.latency, Latency), "a latency model, such as Exponential(rate=0.5)"),
        "omega": (c.omega is None or is_positive(c.omega), "a positive number"),
        "slowdowns": (
            _each(c.slowdowns, lambda factor: is_number(factor) and factor > 0),
            "positive factors, with inf for a dead worker",
        ),
        "charge_work": (isinstance(c.charge_work, bool), "True or False"),
        "overhead": (is_number(c.overhead) and 0 <= c.overhead <= 1, "a fraction from 0 to 1"),
        "rescale": (isinstance(c.rescale, bool), "True or False"),
        "grad_threshold": (is_non_negative(c.grad_threshold), "zero or a positive number"),
        "value_threshold": (is_non_negative(c.value_threshold), "zero or a positive number"),
        "device": (c.device is None or _is_device(c.device), "a device such as 'cpu' or 'cuda:0'"),
    }
    for name, (holds, wanted) in rules.items():
        if not holds:
            problems[name] = f"{name} must be {wanted}, not {getattr(c, name)!r}"
    return problems
