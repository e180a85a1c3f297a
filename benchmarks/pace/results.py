"""Tables and a picture from the saved measurements, and the gain to expect on more ranks."""

from __future__ import annotations

import json
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from uep_torch.experiments import report
from uep_torch.experiments.report import Record
from uep_torch.pacing.controller import Controller, Timing

from .measure import NEVER_SAMPLING, SCENARIOS, SPELL, TARGET_LOSS, TO_THE_END, path_of
from .remedies import REMEDIES


def _load(path: Path) -> Any:
    return json.loads(path.read_text())["found"] if path.exists() else None


def _seconds(steps: list[dict[str, Any]]) -> np.ndarray:
    return np.array([step["seconds"] for step in steps])


def step_times(out: Path) -> list[Record]:
    """Each remedy's step over plain DDP's with no busy process, ± its standard error."""
    records: list[Record] = []
    for scenario in SCENARIOS:
        if found := _load(path_of(out, scenario)):
            calm = _seconds(found.get("calm", found["plain DDP"]))
            ratios = {name: _seconds(steps).sum() / calm.sum() for name, steps in found.items()}
            record = {"straggler": scenario, "calm step": f"{calm.mean() * 1e3:.0f} ms"}
            record |= dict.fromkeys([*REMEDIES, NEVER_SAMPLING], "-")
            for name in record.keys() & found.keys():
                misfit = _seconds(found[name]) - ratios[name] * calm
                record[name] = (
                    f"{ratios[name]:.2f} ± {misfit.std(ddof=1) / calm.mean() / len(calm) ** 0.5:.2f}"
                )
            plain, paced = ratios["plain DDP"], ratios["keep_pace"]
            record["slowdown removed"] = f"{(plain - paced) / (plain - 1):.0%}" if "calm" in found else "-"
            sampled = [min(rank["share"] for rank in step["ranks"]) < 1 for step in found["keep_pace"]]
            records.append({**record, "steps sampled": f"{sum(sampled)} of {len(sampled)}"})
    return records


def epochs(out: Path, seeds: list[int]) -> list[Record]:
    """One epoch with a busy process beside rank 1."""
    found = [each for seed in seeds if (each := _load(path_of(out, seed)))]
    records: list[Record] = []
    for name in REMEDIES if found else ():
        curves = [each[name] for each in found]
        record = {"remedy": name, "seeds": len(curves)}
        for title, key in ((f"seconds to a loss of {TARGET_LOSS}", "seconds"), ("steps to it", "step")):
            record[title] = report.time_to([_at_target(curve, key) for curve in curves])
        record["slow rank's share"] = f"{statistics.fmean(curve[-1]['share'] for curve in curves):.2f}"
        for title, key, form in (("epoch, s", "seconds", ".0f"), ("accuracy", "accuracy", ".3f")):
            ends = [curve[-1][key] for curve in curves]
            record[title] = report.spread(ends, form) if name in TO_THE_END else "-"
        records.append(record)
    return records


def _at_target(curve: list[dict[str, float]], key: str) -> float | None:
    """Interpolated between the evaluations on either side."""
    for before, after in zip([None, *curve], curve, strict=False):
        if after["loss"] <= TARGET_LOSS:
            ends = (after, before or after)
            return float(np.interp(TARGET_LOSS, [end["loss"] for end in ends], [end[key] for end in ends]))
    return None


def at_scale(out: Path) -> list[Record]:
    """Simulated from the measured costs: plain DDP's step and keep_pace's, over a step with no straggler."""
    found, uneven = _load(path_of(out, "busy process, heavy")), _load(path_of(out, "uneven lengths"))
    if not (found and uneven):
        return []

    def mean(name: str, key: str) -> float:
        return statistics.fmean(step["ranks"][1][key] for step in found[name])

    forward, backward = mean("calm", "forward"), mean("calm", "backward")
    rest = _seconds(found["calm"]).mean() - forward - backward  # the all-reduce and the optimizer
    controller = Controller(1 / 3)
    for timing in [Timing(forward, backward, 1)] * 3:
        controller.learn(timing)
    for step in found["keep_pace"]:
        controller.learn(Timing(**step["ranks"][1]))
    lengths = np.array([rank["forward"] for step in uneven["plain DDP"] for rank in step["ranks"]])
    rng = np.random.default_rng(0)
    kinds = {  # each rank's slowness in each step, and whether it slows the rest of the step too
        "1 % of ranks 1.5 times slower": (lambda size: np.where(rng.random(size) < 0.01, 1.5, 1), True),
        "10 % of ranks 1.5 times slower": (lambda size: np.where(rng.random(size) < 0.1, 1.5, 1), True),
        "1 % of ranks 3 times slower": (lambda size: np.where(rng.random(size) < 0.01, 3, 1), True),
        "uneven lengths, as measured": (lambda size: rng.choice(lengths / np.median(lengths), size), False),
    }
    records: list[Record] = []
    for kind, (draw, whole_step) in kinds.items():
        record = {"stragglers": kind}
        for ranks in (8, 64, 1024):
            slowest = draw((2000, ranks)).max(1)
            shares = np.array([controller.decide(s * forward, forward + backward).share for s in slowest])
            passes = slowest * (forward + backward * (1 - controller.saving * (1 - shares)))
            after = rest * (slowest if whole_step else 1)
            plain, paced = (
                np.mean(each + after) / (forward + backward + rest)
                for each in (slowest * (forward + backward), np.maximum(passes, forward + backward))
            )
            record[f"{ranks:,} ranks"] = f"{plain:.2f} → {paced:.2f}"
        records.append(record)
    return records


def plot(out: Path) -> None:
    scenario = "busy process, moving"
    if not (found := _load(path_of(out, scenario))):
        return
    figure, (times, shares) = report.panels(2, 1, sharex=True, height_ratios=(2, 1))
    figure.set_size_inches(8, 5)
    for name, colour in (("plain DDP", "C3"), ("keep_pace", "C0"), ("calm", "grey")):
        times.plot(_seconds(found[name]), ".-", color=colour, label=name.replace("calm", "no straggler"))
    for rank in (0, 1):
        own = [step["ranks"][rank]["share"] for step in found["keep_pace"]]
        shares.plot(own, ".-", color=("C2", "C1")[rank], label=f"rank {rank}'s share")
    for spell, place in enumerate(SCENARIOS[scenario].places):
        if place is not None:
            times.axvspan(
                spell * SPELL - 0.5, (spell + 1) * SPELL - 0.5, color=("C2", "C1")[place], alpha=0.1
            )
            times.text((spell + 0.5) * SPELL - 0.5, 0.03, f"rank {place} is slowed", ha="center")
    times.set(ylabel="seconds a step", ylim=(0, None))
    shares.set(xlabel="step", ylabel="share", ylim=(0, 1.1))
    report.save(figure, out / "pace.png")
