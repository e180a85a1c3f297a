"""Latency models as flags and TOML files name them, as in `pareto:scale=1,index=2`."""

from pathlib import Path

import numpy as np

from .._support.checks import unknown
from .base import Latency
from .empirical import Empirical
from .exponential import Exponential
from .pareto import Pareto
from .shifted import ShiftedExponential
from .times_file import read_once, read_times
from .trace import Trace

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


def describe_latency(spec: str) -> str | None:
    """A sentence on what was read from the file in a spec, or None if it names no file."""
    name, arguments = _split(spec)
    if not LATENCIES[name].reads_file:
        return None
    file, model = Path(arguments.partition(",column=")[0]).name, LATENCIES[name].parse(arguments)
    times = np.array(model.times)  # type: ignore[attr-defined]
    replied = times[np.isfinite(times)]
    figures = f"{times.size - len(replied):,} failed, and the median of the rest is {np.median(replied):.4g}."
    if isinstance(model, Trace):
        return f"Read {len(times):,} rounds of {times.shape[1]:,} workers from {file}: {figures}"
    found = read_once(Empirical, read_times, arguments)[1]
    ignored = (
        f" Its rounds and workers are ignored, and times are drawn independently; trace:{file} replays them."
    )
    notice = f"Read {len(times):,} times from column {found.column} of {file}: {figures}"
    return notice + ignored if found.has_rounds else notice
