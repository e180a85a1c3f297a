"""Models of the time that a worker takes. A new one is a file here and a line below."""

from pathlib import Path

from ..registry import LATENCIES, unknown
from .base import Latency
from .empirical import Empirical
from .exponential import Exponential
from .pareto import Pareto
from .shifted import ShiftedExponential

LATENCIES["exponential"] = Exponential
LATENCIES["shifted-exponential"] = ShiftedExponential
LATENCIES["pareto"] = Pareto
LATENCIES["empirical"] = Empirical

__all__ = ["Empirical", "Exponential", "Latency", "Pareto", "ShiftedExponential"]


def _split(spec: str) -> tuple[str, str]:
    name, _, arguments = spec.partition(":")
    name = name.strip().lower().replace("_", "-")
    if name not in LATENCIES:
        raise ValueError(unknown("latency", name, LATENCIES))
    return name, arguments.strip()


def parse_latency(spec: str) -> Latency:
    """The model that a flag or a TOML key names, as in `pareto:scale=1,index=2`."""
    name, arguments = _split(spec)
    return LATENCIES[name].parse(arguments)


def anchor_latency(spec: str, folder: Path) -> str:
    """The spec in its usual spelling, with any file in it found from `folder`."""
    name, arguments = _split(spec)
    if arguments and LATENCIES[name].reads_file:
        arguments = str(folder / Path(arguments).expanduser())
    return f"{name}:{arguments}" if arguments else name
