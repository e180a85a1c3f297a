"""The policies of a run: giving them to its layers, and keeping their state in its checkpoints."""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import torch

from ...nn.base import require_room_for_policy
from ...nn.policy import POLICIES, blaming, fault, make_policies, seat_of
from ..errors import UserError
from ..settings import Settings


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
                    f"a policy cannot decide the convolution {name}, which has groups or samples; drop "
                    "--coded-conv, --sample or --policy"
                ) from None
        # A policy that the model brought would run in the warm-up, and no checkpoint would hold its state.
        for layer in layers.keys() - {None}:
            layer.configure(layer.config, layer.weight_grad_config, ())

    def attach(self) -> None:
        for layer, name in () if self.are_attached else self._layers.items():
            layer.configure(layer.config, layer.weight_grad_config, make_policies(self._make, layer, name))
        self.are_attached = True

    def state_dict(self) -> dict[str, list[Any]]:
        """The states of each layer's two policies, and then their last products.

        A state that could not be loaded again is refused.
        """
        return {
            name: [*map(_loadable_state, layer.policies), *(seat_of(p).last_fields() for p in layer.policies)]
            for layer, name in self._layers.items()
        }

    def load_state_dict(self, saved: Mapping[str, list[Any]]) -> None:
        for layer, name in self._layers.items():
            for policy, state, last in zip(layer.policies, saved[name][:2], saved[name][2:], strict=True):
                seat_of(policy).earlier = last
                with blaming(policy):
                    policy.load_state_dict(state)


def _loadable_state(policy: Any) -> Any:
    with blaming(policy):
        state = policy.state_dict()
    for name, value in state.items() if isinstance(state, Mapping) else [("its state_dict", state)]:
        if any(value is parameter for parameter in policy.layer.parameters()):
            raise fault(
                policy,
                f"keeps a parameter of its layer as {name}, which a resumed run would no longer update. Read "
                "it from self.layer each time",
            )
        try:
            torch.save(value, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), "cpu", weights_only=True)
        except Exception:  # an object that cannot be pickled may raise anything
            raise fault(
                policy,
                f"keeps {name}, a {type(value).__name__} that a checkpoint cannot hold. Use tensors, "
                "Python's numbers, lists and dictionaries, or write state_dict and load_state_dict",
            ) from None
    return state
