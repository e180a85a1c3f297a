"""Gradient codes on MNIST, each tuned alike: `python -m benchmarks.gradient_coding TRACE`. It resumes.

Work is charged under the default latency, and under the trace with its overhead. It is not charged on workers
that differ, since `song-choi` sizes its tasks by chances that the charge would change.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

import uep_torch as uep

from .racing import Flags

#: Every contender has 16 workers, and the block schemes 16 blocks, which puts them all on one clock.
COMMON = {"level": "step", "workers": 16, "class_sizes": [1, 3, 12], "tmax": math.inf}
_WAITS, _TOLERATED = {"quorum": [14, 8, 4, 2, 1]}, {"quorum": ["none", 8, 4, 2, 1], "stragglers": [1, 3]}
CONTENDERS: list[dict[str, Any]] = [
    {"label": "K-sync", "scheme": "fractional", "stragglers": 0, "decoder": "one-step", **_WAITS},
    {"label": "wait for all", "scheme": "fractional", "stragglers": 0},
    {"label": "fractional", "scheme": "fractional", **_TOLERATED},
    {"label": "cyclic", "scheme": "cyclic", **_TOLERATED},
    {"label": "ew", "scheme": "ew", **_WAITS},
    {"label": "importance", "scheme": "importance", **_WAITS},
]
#: The mean times of a third of the workers each, where they differ.
MEANS = (0.5, 2, 8)


def main() -> None:
    flags = Flags(__doc__, "gradient-coding")
    flags.out.mkdir(parents=True, exist_ok=True)
    if not (unequal := flags.out / "workers-that-differ.npy").exists():
        uep.Trace(np.random.default_rng(0).exponential(np.resize(MEANS, 16), (5000, 16))).save(unequal)
    song_choi = {"label": "song-choi", "scheme": "song-choi", "tmax": [4, 1, 0.25, 0.1]}
    races: dict[str, dict[str, Any]] = {
        "work charged": {"schemes": CONTENDERS, "charge_work": True},
        "trace with its overhead": {"schemes": CONTENDERS, **flags.on_the_trace},
        "workers that differ": {"schemes": [*CONTENDERS, song_choi], "latency": f"trace:{unequal}"},
    }
    flags.race({name: COMMON | each for name, each in races.items()}, target=0.95, plugin="song_choi.py")


if __name__ == "__main__":
    main()
