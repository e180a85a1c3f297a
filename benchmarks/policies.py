"""The example policies on MNIST, each tuned alike: `python -m benchmarks.policies TRACE`. It resumes."""

from __future__ import annotations

from typing import Any

from .racing import Flags

POLICIES = ("none", "skip-zeros", "inputs-first", "retry", "windows", "together", "memory", "sparsify")


def contenders(*deadlines: float) -> list[dict[str, Any]]:
    """Give the deadlines from the longest down: it needs few steps, and then cuts the later trials short."""
    ew = {"scheme": "ew", "partition": "cxr", "tmax": list(deadlines)}
    mds = {"scheme": "mds", "encoding": "factored", "label": "mds"}
    return [*({**ew, "policy": name, "label": name} for name in POLICIES), mds]


def main() -> None:
    flags = Flags(__doc__, "policies")
    races: dict[str, dict[str, Any]] = {
        "work not charged": {"schemes": contenders(2, 1, 0.5, 0.25, 0.125)},
        "work charged": {"schemes": contenders(8, 4, 2, 1, 0.5), "charge_work": True},
        "trace with its overhead": {"schemes": contenders(4, 3, 2.2, 1.8, 1.6), **flags.on_the_trace},
    }
    flags.race(races, target=0.9, plugin="policies.py")


if __name__ == "__main__":
    main()
