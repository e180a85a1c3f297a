"""The saved measurements, and tables and a picture of them."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from uep_torch._support.files import write_text
from uep_torch.experiments import report
from uep_torch.experiments.report import Record

from .learning import TARGET_LOSS
from .steps import (
    BALANCE,
    CALM,
    CLAIMING,
    ONE_BATCH,
    PLAIN,
    REBALANCER,
    SAMPLING,
    SCENARIOS,
    STEPS,
    Round,
    best_fixed_split,
    paired_seconds,
)

FORMAT_VERSION = 5


def save(out: Path, name: str, found: Any) -> None:
    write_text(out / f"{name}.json", json.dumps({"format_version": FORMAT_VERSION, "found": found}))


def load(out: Path, name: str) -> Any:
    """What was measured under this name, or None."""
    if not (path := out / f"{name}.json").exists():
        return None
    saved = json.loads(path.read_text())
    # Version 5 changed only how micro-batches are measured.
    if saved["format_version"] not in (FORMAT_VERSION, None if name.startswith("micro-batches") else 4):
        raise SystemExit(f"error: {path} is from another version of this benchmark; choose another --out")
    return saved["found"]


def rounds_of(out: Path, scenario: str) -> list[Round]:
    """Those that have been measured so far."""
    return found["rounds"] if (found := load(out, scenario)) else []


def _ratio_and_error(seconds: np.ndarray, base: np.ndarray) -> tuple[float, float]:
    """The ratio of two totals and its standard error, from pairs that were measured side by side."""
    ratio = seconds.sum() / base.sum()
    return ratio, _standard_error(seconds - ratio * base) / base.mean()


def _standard_error(values: np.ndarray) -> float:
    return values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan


def _shown(value: float, error: float, form: str = ".2f") -> str:
    return f"{value:{form}}" if np.isnan(error) else f"{value:{form}} ± {error:{form}}"


def _ratio(seconds: np.ndarray, base: np.ndarray) -> str:
    return _shown(*_ratio_and_error(seconds, base))


def step_times(out: Path) -> list[list[Record]]:
    """Each remedy's step over plain DDP's with no straggler: a table with micro-batches, and one without."""
    measured = {scenario: rounds for scenario in SCENARIOS if (rounds := rounds_of(out, scenario))}
    return [
        [_row(scenario, rounds) for scenario, rounds in measured.items() if (STEPS in rounds[0]) == has_steps]
        for has_steps in (True, False)
    ]


def _row(scenario: str, rounds: list[Round]) -> Record:
    def over(name: str, base: str = CALM) -> str:
        return _ratio(*paired_seconds(rounds, name, base)) if {name, base} <= set(rounds[0]) else ""

    row = {
        "straggler": scenario,
        "a calm step": f"{np.mean([each[CALM]['seconds'] for each in rounds]):.2f} s",
        "steps timed": str(len(rounds) * SCENARIOS[scenario].turn),
        PLAIN: over(PLAIN),
        BALANCE: over(BALANCE),
    }
    if STEPS in rounds[0]:
        posted = np.mean([each[STEPS]["bytes"] for each in rounds]) / 1000
        ours = {STEPS: over(STEPS), "kB posted in a step": f"{posted:.1f}", CLAIMING: over(CLAIMING)}
        return {**row, **ours, ONE_BATCH: over(ONE_BATCH)}
    rival = best_fixed_split(rounds) or REBALANCER
    return {**row, SAMPLING: over(SAMPLING), "rival": f"{rival}: {over(rival)}" if rival in rounds[0] else ""}


def times_to_loss(out: Path, seeds: list[int]) -> list[Record]:
    """Means over the seeds, with their standard errors. A remedy that missed the loss gets no time."""
    found = [each for seed in seeds if (each := load(out, f"seed {seed}"))]
    names = [name for name in (found[0] if found else ()) if all(name in each for each in found)]
    seconds, steps = (
        {name: np.array([_at_target(each[name], key) for each in found]) for name in names}
        for key in ("seconds", "step")
    )
    records: list[Record] = []
    for name in names:
        record = {"remedy": name, f"seconds to a loss of {TARGET_LOSS}": _mean(seconds[name])}
        record["steps to it"] = _mean(steps[name])
        last = [each[name][-1] for each in found]
        record["seconds a step"] = _mean(np.array([each["seconds"] / each["step"] for each in last]), ".2f")
        comparable = name != BALANCE and np.isfinite(seconds[BALANCE] + seconds[name]).all()
        record["balance over it"] = _ratio(seconds[BALANCE], seconds[name]) if comparable else ""
        records.append(record)
    return records


def _mean(values: np.ndarray, form: str = ".0f") -> str:
    if missed := np.isnan(values).sum():
        return f"not reached by {missed} of {len(values)}"
    return _shown(values.mean(), _standard_error(values), form)


def _at_target(curve: list[dict[str, float]], key: str) -> float:
    """Interpolated between the evaluations on either side, or NaN if the loss was not reached."""
    for before, after in zip([None, *curve], curve, strict=False):
        if after["loss"] <= TARGET_LOSS:
            ends = (after, before or after)
            return float(np.interp(TARGET_LOSS, [end["loss"] for end in ends], [end[key] for end in ends]))
    return np.nan


def plot(out: Path) -> None:
    """A bar for each remedy under each slow rank with micro-batches, with its standard error."""
    measured = {name: rounds_of(out, name) for name in SCENARIOS}
    shown = {name: rounds for name, rounds in measured.items() if rounds and {PLAIN, STEPS} <= set(rounds[0])}
    if not shown:
        return
    figure, (panel,) = report.panels(1, 1)
    figure.set_size_inches(8, 4)
    colours = {PLAIN: "grey", BALANCE: "#E69F00", STEPS: "#0072B2", CLAIMING: "#56B4E9"}
    for place, (remedy, colour) in enumerate(colours.items()):
        bars = {
            row: _ratio_and_error(*paired_seconds(rounds, remedy, CALM))
            for row, rounds in enumerate(shown.values())
            if remedy in rounds[0]
        }
        if bars:
            rows, (ratios, errors) = np.array(list(bars)), zip(*bars.values(), strict=True)
            panel.barh(rows + 0.2 * (place - 1.5), ratios, 0.2, xerr=errors, color=colour, label=remedy)
    panel.axvline(1, color="black", linewidth=1)
    panel.set_yticks(range(len(shown)), [name.removeprefix("micro-batches, ") for name in shown])
    panel.set(xlabel="time of a step, over plain DDP's with no straggler", ylim=(len(shown) - 0.5, -0.5))
    report.save(figure, out / "pace.png")
