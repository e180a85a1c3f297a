"""A rateless LT code over the rows of A, after Mallick, Chaudhari and Joshi (arXiv 1804.10331).

A task multiplies the sum of a few random bands of A by B. The server peels: a reply with one unknown band
gives that band, which may leave other replies with only one.
"""

import collections
import functools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import uep_torch as uep


@functools.lru_cache(1)
def bands_of(plan: uep.Plan, workers: int, k: int) -> list[np.ndarray]:
    """Each task's bands. Their number is drawn from Luby's robust soliton, with c = 0.1 and δ = 0.5."""
    rng, d, r = plan.rng(), np.arange(1, k + 1), 0.1 * np.log(2 * k) * k**0.5
    odds = 1 / np.maximum(d * (d - 1), k * (d == 1)) + r / (d * k) * (d < round(k / r))
    odds += r * max(np.log(2 * r), 0) / k * (d == round(k / r))
    return [rng.choice(k, int(count), replace=False) for count in rng.choice(d, workers, p=odds / odds.sum())]


def peel(bands: list[np.ndarray], replied: Iterable[int]) -> Iterator[tuple[int, int]]:
    """Yields a reply and the band that it gives, whose other bands have come before."""
    unknown, holders = {each: set(bands[each].tolist()) for each in replied}, collections.defaultdict(list)
    for worker, own in unknown.items():
        for band in own:
            holders[band].append(worker)
    for worker in (ready := [each for each, own in unknown.items() if len(own) == 1]):
        for band in list(unknown[worker]):  # it has one, or none if another reply gave it
            yield worker, band
            for other in holders[band]:
                unknown[other].remove(band)
                ready += [other] * (len(unknown[other]) == 1)


class LT(uep.Scheme):
    working_dtype = torch.float64  # rounding errors grow along a chain of peeled bands

    def encode(self, a: Tensor, b: Tensor, plan: uep.Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        bands = bands_of(plan, self.workers, self.blocks)
        stack = F.pad(a, (0, 0, 0, -len(a) % self.blocks)).unflatten(0, (self.blocks, -1))
        return [(stack[own].sum(0), b) for own in bands], (bands, len(a))

    def share(self, replied: list[int], plan: uep.Plan) -> float:
        return len([*peel(bands_of(plan, self.workers, self.blocks), replied)]) / self.blocks

    def enough(self, replied: list[int], plan: uep.Plan) -> bool:
        return self.share(replied, plan) == 1

    def decode(self, replies: Mapping[int, Tensor], state: tuple[list[np.ndarray], int]) -> Tensor:
        (bands, rows), first = state, next(iter(replies.values()))
        result = first.new_zeros(self.blocks, *first.shape)
        for worker, band in peel(bands, replies):
            result[band] = replies[worker] - result[bands[worker]].sum(0)
        return result.flatten(0, 1)[:rows]


uep.register_scheme("lt", LT)
