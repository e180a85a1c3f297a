"""`PaceReport`: where each rank's time goes, and which ranks are slow and why."""

from __future__ import annotations

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._support.tables import table
from .timing.peers import Post
from .timing.summary import Summary
from .timing.timeline import StepTimes, is_late

_COLUMNS = ("data", "forward", "backward", "optimizer", "waiting")
_CAUSES = {
    "compute": "its compute is slow",
    "data": "it is slow between steps, in its loader or in other work before the model's forward pass",
    "optimizer": "its optimizer step is slow",
}
_STEPS = "uep.steps, with several micro-batches a step"


@dataclass(frozen=True)
class PaceReport:
    """What `Pace.report` returns. It prints as a table with a diagnosis below.

    Attributes:
        rows: One dictionary for each rank that was heard, with its `host` and the medians of its last eight
            steps. `data`, `forward`, `backward`, `optimizer` and `waiting` are in seconds. `data` is all the
            time between the optimizer and the forward pass. `batch` is in examples, and `share` is the
            fraction of the batch that the backward pass kept. `lost` is the mean of the seconds that the
            rank took longer than a quick one, over up to 48 steps.
        slowest: The first of `slow`, or None.
        cause: `"data"`, `"compute"` or `"optimizer"` for that rank; `"uneven steps"` if the slowest rank
            changes from step to step; or None.
        diagnosis: The same in words, with the remedy.
        slow: The ranks that are clearly slower than a quick one for the same batch, by the time that they
            cost the job.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model = torch.nn.Linear(20, 2)
        >>> pace = uep.keep_pace(model)
        >>> for step in range(3):
        ...     model(torch.randn(8, 20)).sum().backward()
        >>> report = pace.report()
        >>> report.rows[0]["batch"], report.slowest
        (8, None)
    """

    rows: list[dict[str, Any]]
    slowest: int | None
    cause: str | None
    diagnosis: str
    slow: tuple[int, ...] = ()

    def __repr__(self) -> str:
        shown = [
            {
                "rank": str(row["rank"]),
                **{f"{name}, s": f"{row[name]:.3f}" for name in (*_COLUMNS, "lost") if name in row},
                "batch": str(row["batch"]),
                "share": f"{row['share']:.2f}",
            }
            for row in self.rows
        ]
        return f"{table(shown)}\n{self.diagnosis}" if shown else self.diagnosis


def make_report(posts: Mapping[int, Post], ranks: int, balance: str | None = None) -> PaceReport:
    """The report on some of a group's `ranks`.

    Args:
        balance: None if no loader is balanced. Otherwise words on what limits its split, which may be empty.
    """
    summaries = {rank: summary for rank in sorted(posts) if (summary := posts[rank].summary)}
    if not summaries:
        return PaceReport([], None, None, "No step has been timed yet.")
    quick = _quick([each.seconds for each in summaries.values()])
    rows = [
        {
            "rank": rank,
            "host": own.host,
            **{
                name: statistics.median(getattr(step, name) for step in posts[rank].steps)
                for name in _COLUMNS
            },
            "lost": max(0.0, own.seconds - quick),
            "batch": statistics.median_low(step.examples for step in posts[rank].steps),
            "share": statistics.median(step.share for step in posts[rank].steps),
        }
        for rank, own in summaries.items()
    ]
    if len(rows) < 2:
        return PaceReport(rows, None, None, "No other rank has been heard.")
    if not all(each.in_step for each in summaries.values()):
        words = (
            "There is no diagnosis: no collective was seen in the process group, so waiting cannot be told "
            "from working. Wrap the model in DDP, or reduce the gradients in the default group."
        )
        return PaceReport(rows, None, None, words)
    steps = [step for rank in summaries for step in posts[rank].steps]
    slow, cause, words = _diagnose(summaries, steps, balance)
    if len(rows) < ranks:
        words += f" Only {len(rows)} of the {ranks} ranks were heard."
    if any(
        last.data_is_shared and last.data > last.own / 10 for r in summaries for last in posts[r].steps[-1:]
    ):
        words += " The loop has a collective between steps, so `data` may include waiting for other ranks."
    return PaceReport(rows, slow[0] if slow else None, cause, words, slow)


def _quick(seconds: Sequence[float]) -> float:
    """The lower quartile. The median would hide that most ranks are slow, and the least is noisy."""
    return sorted(seconds)[(len(seconds) - 1) // 4]


def _diagnose(
    summaries: Mapping[int, Summary], steps: Sequence[StepTimes], balance: str | None
) -> tuple[tuple[int, ...], str | None, str]:
    work = statistics.fmean(each.work for each in summaries.values())
    pause = min(each.data for each in summaries.values())
    parts = {rank: each.parts_for(work, pause) for rank, each in summaries.items()}
    totals = {rank: sum(each.values()) for rank, each in parts.items()}
    base = next(rank for rank, total in totals.items() if total == _quick(list(totals.values())))
    late = [rank for rank in totals if is_late(totals[rank], totals[base])]
    slow = tuple(sorted(late, key=lambda rank: -summaries[rank].seconds))
    if not slow:
        return (), *_uneven_steps(steps, any(each.reduced_apart for each in summaries.values()))
    own, other = summaries[slow[0]], summaries[base]
    cause = max(_CAUSES, key=lambda name: parts[slow[0]][name] - parts[base][name])
    stalls = not is_late(own.usual * work / (own.work or 1), other.usual * work / (other.work or 1))
    figures = " against ".join(
        f"{getattr(each, cause):.3g} s for {each.examples:.3g} examples" for each in (own, other)
    )
    words = f"Rank {slow[0]} on {own.host} is the slowest: {_CAUSES[cause]}"
    words += f"{', in some steps only' if stalls else ''}. The mean is {figures} on rank {base}."
    if slow[1:]:
        words += f" Also slow: {', '.join(f'rank {rank} on {summaries[rank].host}' for rank in slow[1:])}."
    return slow, cause, f"{words} {_advice(own, cause, stalls, balance)}"


def _advice(own: Summary, cause: str, stalls: bool, balance: str | None) -> str:
    if cause == "optimizer":
        return "Moving examples cannot help that; check its device."
    first = "If it is the loader, give it more workers or a quicker disk. " if cause == "data" else ""
    if own.reduced_apart:
        return f"{first}uep.steps already has the quicker ranks take over its micro-batches."
    if stalls:
        return f"{first}Find what stalls it. Stalls cannot be foreseen, so pace.balance would not help."
    if balance is not None:
        return first + (balance or "pace.balance already gives it fewer examples.")
    if cause == "data" and own.met:  # all ranks wait for it before the forward pass
        return f"{first}Otherwise use {_STEPS}."
    return f"{first}To give it less to do, use {_STEPS}" + (", or pace.balance." if own.examples > 1 else ".")


def _uneven_steps(steps: Sequence[StepTimes], reduced_apart: bool) -> tuple[str | None, str]:
    by_name: dict[str, list[float]] = {}
    for step in steps:
        by_name.setdefault(step.name, []).append(step.own)
    shared = [seconds for seconds in by_name.values() if len(seconds) > 1] or [[0.0]]
    longest, mean = (statistics.fmean(map(pick, shared)) for pick in (max, statistics.fmean))
    if not is_late(longest, mean):
        return None, "No rank is clearly slower than the others."
    advice = "Smaller micro-batches would even that out." if reduced_apart else f"Use {_STEPS}."
    return "uneven steps", (
        f"No rank is slow throughout, but in each step the slowest takes {longest / mean:.2f} times the "
        f"mean. {advice}"
    )
