"""Layers whose gradients are exact while their rank is on time, and sampled when it is late."""

from __future__ import annotations

import copy
import copyreg
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ... import observing, sampling
from ...config import UEPConfig
from ...nn.base import CodedLayer
from ...nn.gradients import Gradients
from ...nn.operation import Operation, Saved
from .controller import Decision

_NO_SEED = torch.zeros((), dtype=torch.int64, device="cpu")


class ShareSource(Protocol):
    """What a layer asks of its pace."""

    decision: Decision

    @property
    def rank(self) -> int: ...

    def share_for_layer(self) -> float: ...

    def draw_seed(self) -> int: ...


@functools.lru_cache(64)
def _config(share: float) -> UEPConfig:
    return UEPConfig(scheme="exact", sample=share)


class PacedGradients(Gradients):
    """The `sample` stage, at a share that changes from step to step.

    Args:
        sampled_kinds: The gradients that may be sampled. Any other is always exact.
    """

    def __init__(self, layer: nn.Module, source: ShareSource, sampled_kinds: Sequence[str]) -> None:
        super().__init__(layer, _config(1.0), None)
        self._source, self._sampled_kinds = source, sampled_kinds

    @property
    def allows_exact(self) -> bool:
        return True

    def describe(self) -> str:
        return "keep_pace"

    def _compute(self, operation: Operation, saved: Saved, kinds: Sequence[str], seed: int) -> list[Tensor]:
        share, found = self._source.share_for_layer(), dict[str, Tensor]()
        sampled = [kind for kind in kinds if share < 1 and kind in self._sampled_kinds]
        if exact := [kind for kind in kinds if kind not in sampled]:
            found.update(zip(exact, operation.exact(saved, exact), strict=True))
            for kind in exact if observing.observers else ():
                self._report(observing.without_workers(None, kind), lambda: (0, 1), None)
        if sampled:
            self.configs, seed = dict.fromkeys(sampled, _config(share)), self._source.draw_seed()
            found.update(zip(sampled, super()._compute(operation, saved, sampled, seed), strict=True))
        return [found[kind] for kind in kinds]

    def _report(
        self, product: observing.Product, error: Callable[[], observing.Error], drawn: sampling.Draw | None
    ) -> None:
        decision = self._source.decision
        own: dict[str, Any] = {
            "rank": self._source.rank,
            "slowness": decision.slowness,
            "recovered": decision.share,
            "replied": (0,),
            "reply_times": (0.0,),
        }
        product = dataclasses.replace(product, layer=self.layer(), workers=1, replies=1, blocks=(), **own)
        observing.report(product, error, drawn)


class PacedLayer(CodedLayer):
    """It has no config, and leaves torch's generator alone. A copy or a pickle of it is a plain layer."""

    is_paced = True

    def follow(self, source: ShareSource, sampled_kinds: Sequence[str]) -> None:
        self._use(PacedGradients(self, source, sampled_kinds))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("config", "weight_grad_config"):
            raise ValueError(
                "keep_pace decides this layer's gradients, so it takes no config; call remove() first"
            )
        super().__setattr__(name, value)

    def _draw_seed(self) -> Tensor:
        return _NO_SEED

    def __reduce_ex__(self, protocol: Any) -> Any:
        return copyreg._reconstructor, (self.plain_type, object, None), self.__getstate__()  # type: ignore[attr-defined]

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = memo[id(self)] = object.__new__(self.plain_type)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


def make_paced(layer: nn.Module, coded: Any) -> PacedLayer:
    """Make a plain layer the paced counterpart of `UEPLinear`, `UEPConv2d` or `UEPConv1D`, in place."""
    return _paced_type(coded).adopt(layer)


@functools.cache
def _paced_type(coded: type[CodedLayer]) -> Any:
    return type(f"Paced{coded.plain_type.__name__}", (PacedLayer, coded), {"plain_type": coded.plain_type})
