"""Noticing contenders to which the same task would take different times."""

from __future__ import annotations

from collections.abc import Mapping

from ..settings import STEP_LEVEL, Settings


def notice(contenders: Mapping[str, Settings]) -> str | None:
    """A warning, if gradient codes are compared on different clocks. The paper's own comparison has them."""
    groups: dict[object, dict[tuple[str, ...], str]] = {}
    servers = {title: run.config().server for title, run in contenders.items()}
    if not any(
        run.level == STEP_LEVEL or servers[title].coder.weighs_on_host for title, run in contenders.items()
    ):
        return None
    for title, run in contenders.items():
        if (server := servers[title]).coder.workers:
            # A task's time is a draw times the first of these, plus the second times its share of the batch.
            fixed = run.overhead if run.charge_work else 1
            terms = fixed, (1 - fixed) * server.coder.settings.blocks
            clock = tuple(f"{each / server.waiting.arrivals.omega:.9g}" for each in terms)
            chosen = run.level, run.latency, run.omega, run.charge_work, run.overhead
            groups.setdefault(chosen, {}).setdefault(clock, title)
    for first, second, *_ in (list(clocks.values()) for clocks in groups.values() if len(clocks) > 1):
        return (
            f"Warning: equal work takes {first} and {second} different times, since their units of work or "
            "their omega differ. For one clock, give all the same --workers, and --class-sizes that add up "
            "to it."
        )
    return None
