"""The picture, the CSV and the table of `uep loss`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib import ticker
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from .. import naming, report
from ..output import Output
from ..report import Record
from ..settings import STEP_LEVEL, Settings
from ..sweeps import clocks, combinations
from . import weights
from .costs import Costs, measure_costs
from .curves import Curve, default_deadlines, measure_curves

#: Of the CSV, which repeats it in every row.
FORMAT_VERSION = 2
#: The most reply counts in a curve. With more workers than this, some counts are left out.
_MOST_COUNTS = 41
#: The loss axis is linear up to here, so that it can show zero, and logarithmic above.
_LINEAR_BELOW = 0.01
#: Losses below this get a second row of panels, with a logarithmic axis. They may be only rounding errors.
_ROUNDING = 1e-3
#: A plain float32 product's own loss is below this, so smaller ones call for no second row.
_NEGLIGIBLE = 1e-12


class Result(NamedTuple):
    """One scheme's measurements. `label` is its name without the settings that all results have in common."""

    label: str
    settings: Settings
    costs: Costs
    curves: tuple[Curve, Curve]


def run(
    matrices: tuple[Tensor, Tensor] | None,
    contenders: Sequence[Settings],
    *,
    labels: Sequence[str | None],
    swept: Sequence[str],
    deadlines: Sequence[float] | None,
    trials: int,
    about: str,
    output: Output,
) -> list[Record]:
    """Measure every contender, write the CSV and the picture, and return the lines of the table of costs.

    Args:
        matrices: A and B, or None for the weights of the examples at the level of a step.
        labels: What the user calls each contender, if anything.
        swept: The settings that were given several values.
        about: What the matrices are, for the picture's title and the CSV.
    """
    named, titles = _distinct(contenders, labels, swept)
    short, common = report.legend_labels(
        [naming.spoken(s, w) for w, s in named], [naming.ignored(s) for _, s in named]
    )
    short = [title or label for title, label in zip(titles, short, strict=True)]
    configs = [settings.config() for _, settings in named]
    deadlines = sorted(
        set(deadlines or default_deadlines(lambda config: matrices or weights.operands(config), configs))
    )
    most_workers, results = max(1, *(config.server.scheme.workers for config in configs)), []
    with tqdm(desc="trials", total=trials * len(named), smoothing=0) as bar, torch.random.fork_rng([]):
        for label, (_, settings), config in zip(short, named, configs, strict=True):
            torch.default_generator.manual_seed(settings.seed + 1)  # the matrices were drawn from the seed
            with torch.random.fork_rng([]):
                costs = (
                    measure_costs(*matrices, config, trials)
                    if matrices
                    else weights.measure_costs(config, trials)
                )
            counts = _counts(costs.workers or most_workers, costs.replies_needed)
            curves = measure_curves(
                matrices, config, counts=counts, deadlines=deadlines, trials=trials, after_each=bar.update
            )
            results.append(Result(label, settings, costs, curves))
    figure = plot(results)
    report.set_title(
        figure,
        f"{about}. {common and f'Common settings: {common}.'}",
        f"Points: means of {trials:,} {'products' if matrices else 'steps'}, with standard errors. Thick "
        "lines: closed forms.",
    )
    names = [title or "-".join(words.values()) for title, (words, _) in zip(titles, named, strict=True)]
    rows = [row for name, result in zip(names, results, strict=True) for row in _rows(name, result, trials)]
    rows = [{**row, "matrices": about} for row in rows]
    report.save_results({output.table("loss"): rows}, {output.picture("loss"): figure})
    if any(r.curves[1].closed_form is not None and c.server.scheme._part_count > 1 and c.partition == "cxr"
           for r, c in zip(results, configs, strict=True)):  # fmt: skip
        print("The closed forms for cxr take the blocks as uncorrelated, so they may miss the points.")
    notices = (
        (problem := clocks.difference({each.label: each.settings for each in results}))
        and f"The deadlines cannot be compared, since {problem}",
        matrices and _hidden_rounding(results),
    )
    for notice in filter(None, notices):
        print(notice)
    return [_line(result) for result in results]


def _counts(workers: int, needed: float) -> list[int]:
    """The numbers of replies in a curve. They include those around the number that a code needs."""
    around = np.arange(math.floor(needed) - 1, math.ceil(needed) + 1).clip(0, workers)
    return np.union1d(np.linspace(0, workers, _MOST_COUNTS).round().astype(int), around).tolist()


def _hidden_rounding(results: Sequence[Result]) -> str | None:
    """A notice, if losses that are only rounding errors are not measured alike."""
    nearly_exact = [each for each in results if each.costs.workers and each.curves[0].loss.min() < _ROUNDING]
    hidden = [
        each.label
        for each in nearly_exact
        if not each.settings.config().runner.decodes
        and {"_terms", "simulate"} & each.settings.config().server.scheme._shortcuts
        and each.settings.waits
    ]
    if not 0 < len(hidden) < len(nearly_exact):
        return None
    return (
        f"The simulated backend does not decode {' or '.join(hidden)}, so their least losses leave out "
        f"rounding errors that the other codes' include. To rank those, add --backend coded."
    )


def _distinct(
    runs: Sequence[Settings], labels: Sequence[str | None], swept: Sequence[str]
) -> tuple[list[tuple[dict[str, str], Settings]], list[str | None]]:
    """Each contender with the words of its name, and their titles. Ignored settings give no repeats."""
    named = [{key: word for key, word in naming.words(run, swept).items() if key != "tmax"} for run in runs]
    named, found = naming.told_apart(runs, named), dict[str, tuple[dict[str, str], Settings, str | None]]()
    for run, words, title in zip(runs, named, combinations.titles(labels, runs, named), strict=True):
        naming.require_same_latency(found.setdefault("-".join(words.values()), (words, run, title))[1], run)
    return [each[:2] for each in found.values()], [each[2] for each in found.values()]


def plot(results: Sequence[Result]) -> Figure:
    losses = np.concatenate([curve.loss for result in results for curve in result.curves])
    is_step = results[0].settings.level == STEP_LEVEL
    # The parts' weights are decoded in float64, so they have no rounding errors to show.
    small = not is_step and ((losses > _NEGLIGIBLE) & (losses < _ROUNDING)).any()
    figure, panels = report.panels(4 if small else 2, 2, sharey="row", sharex="col")
    figure.set_size_inches(10, 7.5 if small else 5)
    styles = report.styles([result.settings.scheme for result in results])
    for result, style in zip(results, styles, strict=True):
        for axes, curve in zip(panels[2:], result.curves, strict=False):
            axes.plot(
                curve.x, np.where(curve.loss > 0, curve.loss, np.nan), **style, linewidth=0.7, markersize=5
            )
        for axes, curve in zip(panels, result.curves, strict=False):
            thin = {**style, "linewidth": 0.7, "markersize": 5, "capsize": 2}
            axes.errorbar(curve.x, curve.loss, curve.error, label=report.in_legend(result.label), **thin)
            if curve.closed_form is not None:
                axes.plot(curve.x, curve.closed_form, **{**style, "marker": ""}, linewidth=3, alpha=0.35)
    if small:
        panels[2].set(
            yscale="log",
            ylabel="small losses; zero is not drawn",
            ylim=(losses[losses > 0].min() / 10, _LINEAR_BELOW),
        )
    panels[-2].set(xlabel="replies")
    panels[0].set(ylabel="mean squared error of the parts' weights" if is_step else "loss, ‖Ĉ − C‖² / ‖C‖²")
    panels[0].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    panels[0].set_yscale("symlog", linthresh=_LINEAR_BELOW, linscale=0.5)
    panels[0].yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    highest = max(np.nan_to_num(c.loss + c.error, posinf=0).max() for r in results for c in r.curves)
    panels[0].set_ylim(-_LINEAR_BELOW / 10, 1.5 * max(1, highest))
    panels[-1].set(xlabel="deadline, in the latency's units")
    return figure


def _rows(name: str, result: Result, trials: int) -> list[Record]:
    return [
        {
            "run": name,
            "scheme": result.settings.scheme,
            "against": against,
            "x": float(x),
            "loss": curve.loss[i],
            "standard_error": curve.error[i],
            "closed_form": None if curve.closed_form is None else curve.closed_form[i],
            "trials": trials,
            **result.costs._asdict(),
            "format_version": FORMAT_VERSION,
        }
        for against, curve in zip(("replies", "deadline"), result.curves, strict=True)
        for i, x in enumerate(curve.x)
    ]


def _line(result: Result) -> Record:
    costs = result.costs
    traffic = {"bytes sent": costs.bytes_sent, "bytes received": costs.bytes_received}
    return {
        "scheme": result.label,
        "workers": costs.workers,
        **({} if costs.bytes_sent is None else {"coded in": costs.dtype or "-"}),
        "task's work": f"{costs.task_work:.1%}",
        **{name: f"{size:,.0f}" for name, size in traffic.items() if size is not None},
        "replies needed": f"{costs.replies_needed:.1f}",
        "final loss": f"{result.curves[0].loss[-1]:.3g}",
    }
