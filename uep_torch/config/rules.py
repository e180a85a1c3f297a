"""What makes a config valid, whatever its scheme. A scheme checks the settings of its own code."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

from .._support.checks import unknown
from .._support.declaring import broken_rules
from ..backends import IN_PROCESS, Backend
from ..coding.options import Options
from ..coding.partitions import PARTITIONS
from ..coding.scheme_settings import CODE_FIELDS, code_of
from ..latency import Trace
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
    settings = scheme._settings_for(fields)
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
    settings = scheme._settings_for(code_of(c))
    return scheme.gradient_code and settings.is_tiled and "class_sizes" not in scheme._reads(settings)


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
    return problems | broken_rules(c)
