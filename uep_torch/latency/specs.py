"""Latency models as flags and TOML files name them, as in `pareto:scale=1,index=2`."""

from pathlib import Path
from typing import Any

import numpy as np

from .._support.checks import unknown
from .base import Latency
from .empirical import Empirical
from .exponential import Exponential
from .pareto import Pareto
from .shifted import ShiftedExponential
from .times_file import Source, Times, read_once, read_times
from .trace import Trace
from .trace_file import read_trace

LATENCIES: dict[str, type[Latency]] = {
    "exponential": Exponential,
    "shifted-exponential": ShiftedExponential,
    "pareto": Pareto,
    "empirical": Empirical,
    "trace": Trace,
}


def _split(spec: str) -> tuple[str, str]:
    name, _, arguments = spec.partition(":")
    name = name.strip().lower().replace("_", "-")
    if name not in LATENCIES:
        raise ValueError(unknown("latency", name, LATENCIES))
    return name, arguments.strip()


def parse_latency(spec: str) -> Latency:
    """Build the model from a spec such as `pareto:index=3`."""
    name, arguments = _split(spec)
    return LATENCIES[name].parse(arguments)


def anchor_latency(spec: str, folder: Path) -> str:
    """The spec in its standard spelling, with a relative path in it resolved from `folder`."""
    name, arguments = _split(spec)
    if arguments and LATENCIES[name].reads_file:
        arguments = str(folder / Path(arguments).expanduser())
    return f"{name}:{arguments}" if arguments else name


def source_of(spec: str) -> Source | None:
    """The file that a spec names, and how to read it."""
    name, arguments = _split(spec)
    return Source.parse(arguments) if LATENCIES[name].reads_file else None


def read_latency(spec: str) -> tuple[Any, Times]:
    """The model of a spec that names a file, and the rest of what was read."""
    name, arguments = _split(spec)
    return read_once(LATENCIES[name], read_trace if name == "trace" else read_times, arguments)


def describe_latency(spec: str) -> str | None:
    """Sentences on what was read from the file in a spec, or None if it names no file."""
    if not (source := source_of(spec)):
        return None
    (model, found), file = read_latency(spec), Path(source.path).name
    times = np.array(model.times)
    replied, notes = times[np.isfinite(times)], list(found.notes)
    what = (
        f"times from column {found.column} of"
        if times.ndim == 1
        else f"rounds of {times.shape[1]:,} workers from"
    )
    if found.has_rounds:
        notes.append(
            f"Its rounds and workers are ignored, so times are independent; trace:{file} replays them."
        )
    figures = f"{times.size - len(replied):,} failed, and the median of the rest is {np.median(replied):.4g}."
    return " ".join([f"Read {len(times):,} {what} {file}: {figures}", *notes])


def from_fields(values: dict[str, Any]) -> Latency | None:
    """The built-in model that `dataclasses.asdict` turns into these values, if there is one."""
    if values.keys() == {"times"}:
        return (Trace if np.ndim(values["times"]) > 1 else Empirical)(**values)
    kinds = (Exponential, ShiftedExponential, Pareto)
    return next((kind(**values) for kind in kinds if values.keys() == kind.__dataclass_fields__.keys()), None)
