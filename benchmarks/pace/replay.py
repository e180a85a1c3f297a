"""Replay a real job's times through the controller: `python -m benchmarks.pace.replay FILE.csv ...`.

A file has the columns step, rank, forward_s and backward_s; or, for `steps`, a row for each micro-batch with
step, rank and seconds. A step ends when its slowest rank does. A rank's time is taken to be proportional to
its batch, and the all-reduce, the claims and the optimizer to be free.
"""

from __future__ import annotations

import argparse
import collections
import csv
import heapq
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from uep_torch._support.tables import table
from uep_torch.pacing.balancing.planning import Estimate, Meter, SplitPlan, revised
from uep_torch.pacing.balancing.splitting import Cost, Problem
from uep_torch.pacing.sampling.controller import LASTING, Controller
from uep_torch.pacing.timing.timeline import Arrival, Standing, StepTimes, Timing

#: Each rank's usual batch, and how often the recorded steps are played. The warm-up counts too.
BATCH, REPEATS = 32, 10


class Setting(NamedTuple):
    """
    Attributes:
        cost: A sampled backward pass over an exact one, at each share. None samples nothing.
        same_step: A rank can read its own step's forward pass, as on a CPU or in a long step on a GPU.
    """

    cost: Callable[[float], float] | None = None
    same_step: bool = True
    balance: bool = False


def _on_cpu(share: float) -> float:
    return 0.2 + 0.8 * share


def _large_layers_on_gpu(share: float) -> float:
    return 0.45 + 0.7 * share


SETTINGS = {
    "plain DDP": Setting(),
    "balance": Setting(balance=True),
    "CPU: sampling": Setting(_on_cpu),
    "CPU: both": Setting(_on_cpu, balance=True),
    "GPU, large layers: sampling": Setting(_large_layers_on_gpu),
    "GPU, large layers: both": Setting(_large_layers_on_gpu, balance=True),
    "GPU, large layers, steps too short to wait for: sampling": Setting(
        _large_layers_on_gpu, same_step=False
    ),
    "GPU, sampling costs five times more": Setting(lambda share: 5.0),
}


def read(path: Path) -> np.ndarray:
    """(steps, ranks, rows, columns) the seconds of each micro-batch, or of both passes of each step."""
    steps = collections.defaultdict[str, dict[int, list[list[float]]]](dict)
    with path.open(encoding="utf-8-sig", newline="") as file:
        for row in csv.DictReader(file):
            own = steps[row["step"]].setdefault(int(row["rank"]), [])
            columns = ["seconds"] if "seconds" in row else ["forward_s", "backward_s"]
            own.append([float(row[name]) for name in columns])
    return np.array([[step[rank] for rank in range(len(step))] for step in steps.values()])


def slowdown_with_steps(times: np.ndarray) -> float:
    """As `slowdown`, for what `read` gives, if the rank that is free first takes the next micro-batch.

    A rank that takes more than its own goes through its recorded times again.
    """
    total = 0.0
    for step in times.sum(3):
        ranks, own = step.shape
        ends = sorted((step[rank, 0], rank, 1) for rank in range(ranks))
        for _ in range(ranks * (own - 1)):
            end, rank, done = ends[0]
            heapq.heapreplace(ends, (end + step[rank, done % own], rank, done + 1))
        total += max(ends)[0]
    return total / np.median(times.sum((2, 3)), 1).sum()


def slowdown(times: np.ndarray, setting: Setting) -> float:
    """The job's time over that of its median rank's exact steps."""
    ranks = range(times.shape[1])
    controllers, meters = [Controller(1 / 3 if setting.cost else 1) for _ in ranks], [Meter() for _ in ranks]
    recent = [collections.deque[Standing](maxlen=LASTING) for _ in ranks]
    problem, plan = (
        Problem(BATCH * len(ranks), [BATCH * 3 // 2] * len(ranks)),
        SplitPlan([Cost()] * len(ranks)),
    )
    estimates: list[Estimate | None] = [None] * len(ranks)
    total = 0.0
    for step in np.tile(times, (REPEATS, 1, 1)):
        plan = revised(plan, estimates, problem) if setting.balance else plan
        sizes, ends = problem.solve(plan.costs).sizes, []
        scaled = (step * np.array(sizes)[:, None] / BATCH).tolist()
        arrivals = [Arrival(forward, forward) for forward, _ in scaled]
        for rank, (forward, backward) in enumerate(scaled):
            now = Standing(arrivals[rank], arrivals[:rank] + arrivals[rank + 1 :])
            share = controllers[rank].decide(now if setting.same_step else None, list(recent[rank])).share
            timing = Timing(
                forward, backward * (setting.cost(share) if setting.cost and share < 1 else 1), share
            )
            exact = controllers[rank].exact_backward(timing)
            own = StepTimes("", forward=forward, exact_backward=exact, examples=sizes[rank], work=sizes[rank])
            estimates[rank] = meters[rank].learn(plan.version, own, 1)
            controllers[rank].learn(timing)
            recent[rank].append(now)
            ends.append(forward + timing.backward)
        total += max(ends)
        latest_pause = max(controller.pause for controller in controllers)
        for controller in controllers:
            controller.join_pause(*latest_pause)
    return total / REPEATS / np.median(times.sum(2), 1).sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+")
    try:
        jobs = {path.stem: read(path) for path in parser.parse_args().files}
    except (OSError, KeyError, ValueError, TypeError) as error:
        parser.error(f"cannot read a file ({error!r}); each step needs a row for every rank, numbered from 0")
    for job, times in jobs.items():
        if times.shape[3] == 1:
            plain = times.sum((2, 3))
            found = {
                "plain DDP": plain.max(1).sum() / np.median(plain, 1).sum(),
                "steps": slowdown_with_steps(times),
            }
        else:
            found = {name: slowdown(times.sum(2), setting) for name, setting in SETTINGS.items()}
        print(table([{"setting": name, job: f"{value:.2f}"} for name, value in found.items()]), end="\n\n")
