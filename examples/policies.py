"""Policies that try the paper's open questions.

uep compare --plugin examples/policies.py --schemes ew --partition cxr --policy none together --lr 0.4
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

import uep_torch as uep
from uep_torch import UEPConfig


@functools.lru_cache(256)
def changed(config: UEPConfig, **fields: Any) -> UEPConfig:
    """`dataclasses.replace`, cached, since building a config costs more than a small product."""
    return dataclasses.replace(config, **fields)


class SkipZeros(uep.Policy):
    """Do not wait for a product whose incoming gradient is zero, as it is when the layer above lost all."""

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        return super().product(a, b, config) if a.any() else a.new_zeros(len(a), b.shape[1])


class InputsFirst(uep.Policy):
    """Wait longer for the inputs' gradients, on which all layers below depend, and less for the weights'."""

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        factor = 1.6 if self.kind == "input_grad" else 0.6
        return self.multiply(a, b, changed(config, tmax=factor * config.tmax))


class Retry(uep.Policy):
    """Error feedback: lost examples compete, by their norms, for the places of the next weight gradient."""

    lost: tuple[Tensor, Tensor] | None = None

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        if self.kind == "input_grad":
            return super().product(a, b, config)
        if self.lost is not None:
            places, a, b = len(b), torch.cat([a, self.lost[0]], 1), torch.cat([b, self.lost[1]])
            best = (a.norm(dim=0) * b.norm(dim=1)).topk(places).indices
            a, b = a[:, best], b[best]
        result = super().product(a, b, config)
        is_lost = (self.inner_weights() == 0) & a.isfinite().all(0)  # an overflow must not be tried again
        self.lost = a[:, is_lost], b[is_lost]
        return result


@functools.lru_cache(1024)
def best_windows(config: UEPConfig, shares: tuple[float, ...]) -> tuple[float, ...]:
    if isinstance(config.latency, uep.Trace):  # the formula needs independent times
        config = changed(config, latency=uep.Empirical(np.ravel(config.latency.times).tolist()))
    return uep.analysis.optimal_window_probs(config, shares)


class Windows(uep.Policy):
    """Choose the window probabilities that lose least of this layer's operands, every 100 steps."""

    probs: tuple[float, ...] | None = None
    due = 0

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        if self.step >= self.due:
            energies = uep.analysis.class_energies(a, b, config)
            if 0 < energies.sum() < np.inf:
                shares = tuple((energies / energies.sum()).round(1).tolist())  # rounded, for the cache
                self.probs, self.due = best_windows(config, shares), self.step + 100
        return super().product(a, b, changed(config, window_probs=self.probs or config.window_probs))


class Together(SkipZeros, Retry, Windows):
    """All three. Each hands its product on to the next, through `super()`."""


class Memory(uep.Policy):
    """Mem-AOP-GD (Hernandez, Rini and Duman, arXiv 2110.09164): lost rows are added to the next operands."""

    lost: tuple[Tensor, Tensor] | None = None

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        if self.kind == "input_grad":
            return self.multiply(a, b, config)
        if self.lost is not None and len(self.lost[1]) == len(b):
            a, b = a + self.lost[0], b + self.lost[1]
        result = self.multiply(a, b, config)
        is_lost = (self.inner_weights() == 0) & a.isfinite().all(0)  # an overflow must not be kept
        self.lost = a.where(is_lost, 0), b.where(is_lost[:, None], 0)
        return result


class Sparsify(uep.Policy):
    """The paper's thresholds on MNIST, which grow with the epoch and the depth. The factors are ours."""

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        epoch, depth = 1 + self.step // 937, int(self.name.removeprefix("dense"))
        thresholds = {"grad_threshold": 1e-5 * epoch * depth, "value_threshold": 1e-4 * epoch * depth}
        return self.multiply(a, b, changed(config, **thresholds))


uep.register_policy("skip-zeros", SkipZeros)
uep.register_policy("inputs-first", InputsFirst)
uep.register_policy("retry", Retry)
uep.register_policy("windows", Windows)
uep.register_policy("together", Together)
uep.register_policy("memory", Memory)
uep.register_policy("sparsify", Sparsify)
