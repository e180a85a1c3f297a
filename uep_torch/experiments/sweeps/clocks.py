"""Noticing contenders whose simulated times cannot be compared."""

from __future__ import annotations

from collections.abc import Mapping

from ...coding.gradient_code import GradientCode
from ..settings import STEP_LEVEL, Settings


def why_no_times(contenders: Mapping[str, Settings]) -> str | None:
    return (problem := difference(contenders)) and f"No times are shown, since {problem}"


def difference(contenders: Mapping[str, Settings]) -> str | None:
    """Words on why they have no common clock, with the flags that give them one; or None if they have.

    Among the paper's codes, Ω = K / M gives each the same total speed, unless times are measured. A gradient
    code has another unit of work, and so has every scheme at the level of a step.
    """
    waiting = {title: run for title, run in contenders.items() if run.waits}
    servers = {title: run.config().server for title, run in waiting.items()}
    levels = {run.level for run in waiting.values()}
    if len(levels) > 1:
        return "the levels' tasks differ in size and number. Give one --level."
    if STEP_LEVEL not in levels and not any(
        isinstance(server.scheme, GradientCode) for server in servers.values()
    ):
        sizes: dict[str, dict[int, str]] = {}
        for title, run in waiting.items():
            if run.omega is None and run.config().latency.measured and servers[title].scheme.workers:
                sizes.setdefault(run.latency, {}).setdefault(servers[title].scheme.blocks, title)
        for first, second, *_ in (list(each.values()) for each in sizes.values() if len(each) > 1):
            return (
                f"a measured time is that of one block, and {first} and {second} have blocks of different "
                "sizes. For one clock, give each an omega in proportion to its number of blocks."
                + " With an overhead, the manual's page on latency gives both values."
                * bool(waiting[first].overhead)
            )
        return None
    groups: dict[object, dict[tuple[str, ...], str]] = {}
    for title, run in waiting.items():
        if (server := servers[title]).scheme.workers:
            # A task's time is a draw times the first of these, plus the second times its share of the batch.
            fixed = run.overhead if run.charge_work else 1
            terms = fixed, (1 - fixed) * server.scheme._settings.blocks
            clock = tuple(f"{each / server.waiting.arrivals.omega:.9g}" for each in terms)
            groups.setdefault((run.latency, run.omega, run.charge_work, run.overhead), {}).setdefault(
                clock, title
            )
    for first, second, *_ in (list(clocks.values()) for clocks in groups.values() if len(clocks) > 1):
        flags = (
            "the same --workers, and --class-sizes that add up to it"
            if waiting[first].charge_work
            else "--omega 1"
        )
        return f"equal work takes {first} and {second} different times. For one clock, give all {flags}."
    return None
