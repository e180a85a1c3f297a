"""Tuning against a grid, for `ew` and `mds` on MNIST: `python -m benchmarks.tuning`."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import pandas as pd

import uep_torch as uep

TARGET, RATES = 0.95, [0.1, 0.2, 0.4, 0.8, 1.6]
MDS = {"scheme": "mds", "encoding": "factored", "label": "mds"}
EW = {"scheme": "ew", "quorum": [1, 3], "window_probs": [[0.45, 0.35, 0.2], [1, 0, 0]], "label": "ew"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", help="a folder with MNIST")
    parser.add_argument("--out", type=Path, default=Path("runs/tuning"))
    arguments = parser.parse_args()
    common: dict[str, Any] = {"charge_work": True, "shuffle": True, "epochs": 10, "stop_accuracy": TARGET}
    common |= {"targets": [TARGET], **({"data_dir": arguments.data_dir} if arguments.data_dir else {})}
    tune, out = ["lr", "quorum", "window_probs"], arguments.out / "tuned"
    print(uep.compare(schemes=[MDS, EW], lr=0.2, tune=tune, seeds=[0], out=out, **common))
    # The grid has the trials' seeds and examples, and each of its runs stops at the target too.
    out = arguments.out / "grid"
    grid = uep.compare(
        schemes=[MDS, EW], lr=RATES, seeds=[1000, 1001, 1002], validation=6000, out=out, **common
    )
    summary, time = grid.summary, f"time_to_{TARGET}"
    summary.loc[summary[f"{time}_count"] < 3, f"{time}_mean"] = math.inf
    trials = pd.read_csv(arguments.out / "tuned" / "tuning.csv")
    print(f"Steps: {trials['steps'].sum():,} in trials, {grid.runs['steps'].sum():,} in the grid. It chose")
    print(
        summary.loc[
            summary.groupby("scheme")[f"{time}_mean"].idxmin(), ["scheme", "lr", "quorum", "window_probs"]
        ]
    )


if __name__ == "__main__":
    main()
