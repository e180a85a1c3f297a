"""What each of the two ranks runs. Rank 0 saves what they measured."""

from __future__ import annotations

import argparse
import json
import os
import random
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, distributed

from examples import sentences
from uep_torch.files import write_text

from .remedies import BATCH, REMEDIES, Paced, Plain
from .stragglers import busy_process

FORMAT_VERSION = 1
TOKENS, WARM_UP, SPELL, EVALUATE_EVERY, TARGET_LOSS = 40, 5, 8, 18, 0.42
#: `keep_pace` with `least_share=1`, which shows its overhead with no saving to hide it.
NEVER_SAMPLING = "never sampling"


class Scenario(NamedTuple):
    """Without `uneven`, every sentence is cut or padded to `TOKENS`. `places` is the busy rank by spell."""

    niceness: int = 0
    places: tuple[int | None, ...] = (None,)
    uneven: bool = False
    spells: int = 2


SCENARIOS = {
    "no straggler": Scenario(spells=15),
    "busy process, light": Scenario(4, (1,)),
    "busy process, heavy": Scenario(2, (1,)),
    "busy process, moving": Scenario(2, (1, None, 0, 1), spells=4),
    "uneven lengths": Scenario(uneven=True, spells=3),
}
#: The straggler of the whole epochs, whose batches keep their own lengths.
EPOCH_NICENESS = 2
#: These run the whole epoch. The others stop at the target.
TO_THE_END = ("plain DDP", "keep_pace")


def path_of(out: Path, task: str | int) -> Path:
    return out / (f"{task}.json" if isinstance(task, str) else f"epoch, {task}.json")


def in_turn(remedies: dict[str, Plain], step: int) -> list[tuple[str, Plain]]:
    """In an order that changes with the step, since each leaves the caches and the allocator to the next."""
    return random.Random(step).sample(list(remedies.items()), len(remedies))


class Rank:
    def __init__(self, rank: int, arguments: argparse.Namespace, cores: list[int]) -> None:
        self.rank, self.cores, self.collate = rank, cores, sentences.Collate()
        self.train, self.dev = (sentences.read(arguments.folder / f"{name}.tsv") for name in ("train", "dev"))

    def batches(self, seed: int) -> list[list[sentences.Example]]:
        mixed = random.Random(seed).sample(self.train, len(self.train))
        return [mixed[start : start + 2 * BATCH] for start in range(0, len(mixed) - 2 * BATCH + 1, 2 * BATCH)]

    def even(self, examples: list[sentences.Example]) -> dict[str, Tensor]:
        batch = self.collate(examples)
        return {k: v if k == "labels" else F.pad(v, (0, TOKENS - v.shape[1])) for k, v in batch.items()}

    def timed(self, remedy: Plain, examples: list[sentences.Example], *, uneven: bool) -> dict[str, Any]:
        """One step, until both ranks have ended it."""
        distributed.barrier()
        start = time.perf_counter()
        remedy.step(examples, self.collate if uneven else self.even)
        distributed.barrier()
        seconds, both = time.perf_counter() - start, [dict[str, float]()] * 2
        distributed.all_gather_object(
            both, {key: getattr(remedy, key) for key in ("share", "forward", "backward")}
        )
        return {"seconds": seconds, "ranks": both}

    def steps(self, scenario: Scenario) -> dict[str, list[dict[str, Any]]]:
        """The remedies take turns on each batch. So does plain DDP with no busy process, as "calm"."""
        count, busy = WARM_UP + SPELL * scenario.spells, scenario.places != (None,)
        if busy or scenario.uneven:
            remedies = {name: kind(0, count) for name, kind in REMEDIES.items()}
        else:  # an overhead of a few per cent takes many steps to measure, so the rivals sit out
            remedies = {name: REMEDIES[name](0, count) for name in TO_THE_END}
            remedies[NEVER_SAMPLING] = Paced(0, count, least_share=1)
        turns = {**remedies, **({"calm": remedies["plain DDP"]} if busy else {})}
        found: dict[str, list[dict[str, Any]]] = {name: [] for name in turns}
        with busy_process(scenario.niceness) as process:
            for step, examples in zip(range(-WARM_UP, count - WARM_UP), self.batches(0), strict=False):
                place = scenario.places[max(step, 0) // SPELL % len(scenario.places)]
                for name, remedy in in_turn(turns if step >= 0 else remedies, step):
                    process.move_to(self.cores[self.rank] if place == self.rank and name != "calm" else None)
                    taken = self.timed(remedy, examples, uneven=scenario.uneven)
                    if step >= 0:
                        found[name].append(taken)
        return found

    def scores(self, remedy: Plain) -> dict[str, float]:
        own = self.dev[self.rank :: 2]
        totals = torch.tensor(sentences.evaluate(remedy.model, own, self.collate)) * len(own)
        distributed.all_reduce(totals)
        return dict(zip(("accuracy", "loss"), (totals / len(self.dev)).tolist(), strict=True))

    def epoch(self, seed: int) -> dict[str, list[dict[str, float]]]:
        """One epoch in turns, with rank 1 slowed. Each is evaluated up to the target, and at the end."""
        batches = self.batches(seed)
        remedies = {name: kind(seed, len(batches)) for name, kind in REMEDIES.items()}
        seconds, shares, arrived = dict.fromkeys(remedies, 0.0), dict.fromkeys(remedies, 0.0), set()
        curves: dict[str, list[dict[str, float]]] = {name: [] for name in remedies}
        with busy_process(EPOCH_NICENESS) as process:
            for step, examples in enumerate(batches, 1):
                for name, remedy in in_turn(remedies, step):
                    process.move_to(self.cores[1] if self.rank else None)
                    torch.manual_seed(
                        2 * (seed * len(batches) + step) + self.rank
                    )  # the same dropout for all
                    taken = self.timed(remedy, examples, uneven=True)
                    seconds[name] += taken["seconds"]
                    shares[name] += taken["ranks"][1]["share"]
                    if step == len(batches) or (step % EVALUATE_EVERY == 0 and name not in arrived):
                        process.move_to(None)
                        so_far = {"step": step, "seconds": seconds[name], "share": shares[name] / step}
                        curves[name].append({**so_far, **self.scores(remedy)})
                        if curves[name][-1]["loss"] <= TARGET_LOSS:
                            arrived.add(name)
                remedies = {
                    name: r for name, r in remedies.items() if name in TO_THE_END or name not in arrived
                }
        return curves


def run(rank: int, task: str | int, arguments: argparse.Namespace, cores: list[int], store: str) -> None:
    """Measure a scenario, or the epoch of a seed."""
    os.sched_setaffinity(0, {cores[rank]})
    os.environ.update(GLOO_SOCKET_IFNAME="lo", TOKENIZERS_PARALLELISM="false")
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    own = Rank(rank, arguments, cores)
    found = own.steps(SCENARIOS[task]) if isinstance(task, str) else own.epoch(task)
    if rank == 0:
        text = json.dumps({"format_version": FORMAT_VERSION, "found": found})
        write_text(path_of(arguments.out, task), text)
    distributed.destroy_process_group()
