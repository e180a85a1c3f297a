"""The policies of a run: giving them to its layers, and keeping their state in its checkpoints."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from ..._support.nested import moved, tensors_in
from ...nn.base import require_room_for_policy
from ...nn.policy import POLICIES, blaming, fault
from ..errors import UserError
from ..settings import Settings
from .checkpoints import what_cannot_load


class RunPolicies:
    """
    Args:
        layers: The name of each coded layer.
    """

    def __init__(self, settings: Settings, layers: Mapping[Any, str]) -> None:
        self._make, self._layers = POLICIES.get(settings.policy), layers if settings.has_policy else {}
        self.are_attached = False
        for layer, name in self._layers.items():
            try:
                require_room_for_policy(layer, settings.config())
            except ValueError:
                raise UserError(
                    f"a policy cannot decide the convolution {name}, which samples; drop "
                    "--coded-conv, --sample or --policy"
                ) from None

    def attach(self) -> None:
        for layer, name in () if self.are_attached else self._layers.items():
            layer.take_policy(self._make, name)
        self.are_attached = True

    def state_dict(self) -> dict[str, list[Any]]:
        """The states of each layer's two policies, and then their last products.

        A state that could not be loaded again is refused.
        """
        return {
            name: [*map(_loadable_state, layer.policies), *(p._seat.last_fields() for p in layer.policies)]
            for layer, name in self._layers.items()
        }

    def load_state_dict(self, saved: Mapping[str, list[Any]], device: str | None) -> None:
        """`device` is where their tensors go, if the run has left the CPU."""
        for layer, name in self._layers.items():
            for policy, state, last in zip(layer.policies, saved[name][:2], saved[name][2:], strict=True):
                policy._seat.earlier = last
                with blaming(policy):
                    policy.load_state_dict(moved(state, device) if device else state)


def _loadable_state(policy: Any) -> Any:
    with blaming(policy):
        state = policy.state_dict()
    parameters = [each.untyped_storage() for each in policy.layer.parameters()]
    for name, value in state.items() if isinstance(state, Mapping) else [("its state_dict", state)]:
        kept = [each.untyped_storage() for each in tensors_in(value) if each.layout is torch.strided]
        if any(one is other for one in kept for other in parameters):
            raise fault(
                policy,
                f"keeps a parameter of its layer as {name}, or a view of one, which a resumed run would no "
                "longer update. Read it from self.layer each time, or clone it",
            )
    if found := what_cannot_load(state):
        raise fault(
            policy,
            f"keeps {found}. Use tensors, Python's numbers, lists and dictionaries, or write state_dict and "
            "load_state_dict",
        )
    return state
