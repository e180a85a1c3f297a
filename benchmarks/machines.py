"""The loss against the deadline on 15 machines, with and without queues: `python -m benchmarks.machines`."""

from __future__ import annotations

import argparse
import math
import runpy
from pathlib import Path
from typing import Any

import torch

import uep_torch as uep
from uep_torch.experiments import report
from uep_torch.experiments.loss import curves, matrices

DEADLINES = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6)
SCHEMES = ("uncoded", "mds", "ew", "lt")
#: Each panel's fields for the codes, and for `uncoded`, which has as many blocks as tasks.
PANELS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "one task each": ({}, {"grid": (3, 5)}),
    "queues": ({"grid": (6, 6), "class_sizes": (4, 8, 24), "workers": 120}, {"grid": (10, 12)}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--out", type=Path, default=Path("machines.png"))
    arguments = parser.parse_args()
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "lt.py"))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    (a, b), (figure, panels), lines = matrices.synthetic("rxc", 180), report.panels(2, 2, sharey=True), []
    for axes, (title, (of_codes, of_uncoded)) in zip(panels, PANELS.items(), strict=True):
        for scheme, style in zip(SCHEMES, report.styles(SCHEMES), strict=True):
            fields = of_uncoded if scheme == "uncoded" else of_codes
            config = uep.UEPConfig(
                scheme=scheme, machines=15, charge_work=True, encoding="factored", tmax=math.inf, **fields
            )
            curve = curves.measure_curves(
                (a, b), config, counts=[0], deadlines=DEADLINES, trials=arguments.trials
            )[1]
            axes.errorbar(curve.x, curve.loss, curve.error, label=scheme, capsize=2, **style)
            shown = (DEADLINES.index(each) for each in (0.5, 1, 2, 4))
            lines.append(
                {
                    "": f"{scheme}, {title}",
                    **{f"{DEADLINES[at]}": f"{curve.loss[at]:.3f} ± {curve.error[at]:.3f}" for at in shown},
                }
            )
        axes.set(title=title, xlabel="deadline")
    panels[0].set_yscale("symlog", linthresh=0.01, linscale=0.5)
    panels[0].set(ylabel="loss, ‖Ĉ − C‖² / ‖C‖²", ylim=(-0.001, 1.3))
    report.save_results({arguments.out.with_suffix(".csv"): lines}, {arguments.out: figure})
    print(report.table(lines))


if __name__ == "__main__":
    main()
