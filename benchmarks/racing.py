"""The flags that the tuned benchmarks share, and running their comparisons."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from uep_torch.experiments import plugins
from uep_torch.experiments.errors import UserError
from uep_torch.experiments.output import usual_jobs
from uep_torch.experiments.sweeps import races


class Flags:
    def __init__(self, about: str, name: str) -> None:
        parser = argparse.ArgumentParser(description=about)
        parser.add_argument("trace", type=Path, help="times of at least 16 workers")
        parser.add_argument(
            "--overhead", type=float, default=0.67, help="of the trace (default: %(default)s)"
        )
        parser.add_argument("--data-dir", help="a folder with MNIST")
        parser.add_argument("--offline", action="store_true")
        parser.add_argument("--seeds", type=int, default=5)
        parser.add_argument("--jobs", type=int, default=usual_jobs())
        parser.add_argument("--out", type=Path, default=Path("runs", name))
        self._name, self._given = name, (given := parser.parse_args())
        self.out: Path = given.out
        self.on_the_trace = {
            "latency": f"trace:{given.trace}",
            "charge_work": True,
            "overhead": given.overhead,
        }

    def race(self, settings: Mapping[str, Mapping[str, Any]], *, target: float, plugin: str) -> None:
        """Run a comparison for each kind of worker, with a plugin from the examples."""
        given = self._given
        common = {"seeds": list(range(given.seeds)), "offline": given.offline}
        common |= {"data_dir": given.data_dir} if given.data_dir else {}
        try:
            plugins.load([str(Path(__file__).parents[1] / "examples" / plugin)])
            rows = races.run(
                {name: {**each, **common} for name, each in settings.items()}, target, self.out, given.jobs
            )
        except UserError as error:
            sys.exit(f"error: {error}")
        text = races.save(rows, target, self.out / f"{self._name}.csv")
        print(f"\n{text}\nThe CSV and a picture are in {self.out}")
