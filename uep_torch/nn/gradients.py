"""What decides how a layer's gradients are computed: its configs, its policies, or `keep_pace`."""

from __future__ import annotations

import dataclasses
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import observing, sampling
from .._support.torch_internals import in_transform, is_batched_gradient
from ..config import UEPConfig
from .backward import BackwardPass, PolicyPass
from .operation import INPUT_GRAD, KINDS, WEIGHT_GRAD, Operands, Operation
from .policy import Policy, PolicyError

_UNSAMPLED: dict[str, Any] = {"sample": 1.0, "grad_threshold": 0.0, "value_threshold": 0.0}


class Gradients(ABC):
    """Computes a layer's gradients. A forward pass keeps the current one for its backward pass."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = weakref.ref(layer)

    @property
    @abstractmethod
    def allows_exact(self) -> bool:
        """Whether torch's own gradients may be used where ours cannot."""

    @abstractmethod
    def compute(
        self, operation: Operation, operands: Operands, kinds: Sequence[str], seed: int
    ) -> list[Tensor]:
        """One gradient for each of `kinds`. `seed` is the layer's draw in the forward pass."""

    @abstractmethod
    def describe(self) -> str:
        """What the layer's `repr` shows."""

    def require_exact(self, what: str) -> None:
        """Raise unless plain autograd may compute the gradients, which `what` needs."""
        if not self.allows_exact:
            raise RuntimeError(
                f"{what} cannot pass through a UEP layer that samples or may lose blocks: its gradients are "
                f"random approximations. For exact derivatives, call model.eval(), or {self.remedy()}."
            )

    def remedy(self) -> str:
        """How to make these gradients exact."""
        return "call uep.revert(model)"

    def needs_autograd(self, grad: Tensor) -> bool:
        """Whether this backward pass is itself differentiated or batched. Raises if that is not allowed."""
        if observing.exact_blocks:
            return torch.is_grad_enabled() or in_transform() or is_batched_gradient(grad)
        if torch.is_grad_enabled():
            self.require_exact("A second derivative (create_graph=True)")
        elif in_transform() or is_batched_gradient(grad):
            self.require_exact("A batched backward pass (vmap, is_grads_batched)")
        else:
            return False
        return True


class CodedGradients(Gradients):
    """The gradients that a layer's two configs describe."""

    def __init__(self, layer: nn.Module, config: UEPConfig, weight_grad_config: UEPConfig | None) -> None:
        super().__init__(layer)
        self.configs = {INPUT_GRAD: config, WEIGHT_GRAD: weight_grad_config or config}

    @property
    def allows_exact(self) -> bool:
        return all(config.lossless for config in self.configs.values())

    def remedy(self) -> str:
        changes: dict[UEPConfig, str] = {}
        for name, config in zip(("config", "weight_grad_config"), self.configs.values(), strict=True):
            wanted = {
                "sample=1": config.sample < 1,
                "no thresholds": config.grad_threshold or config.value_threshold,
                "scheme='exact'": not dataclasses.replace(config, **_UNSAMPLED).lossless,
            }
            if not config.lossless:
                changes.setdefault(config, f"its {name} {' and '.join(filter(wanted.get, wanted))}")
        return f"give {', and '.join(changes.values())}"

    def describe(self) -> str:
        def fields(config: UEPConfig) -> str:
            shown = ["scheme", "partition", "tmax"]
            shown += ["quorum"] * bool(config.quorum) + ["sample"] * (config.sample < 1)
            return ", ".join(f"{name}={getattr(config, name)}" for name in shown)

        of_input, of_weight = self.configs.values()
        return fields(of_input) + ("" if of_weight is of_input else f", weight_grad=({fields(of_weight)})")

    def compute(
        self, operation: Operation, operands: Operands, kinds: Sequence[str], seed: int
    ) -> list[Tensor]:
        return BackwardPass(operation, operands, self.configs, seed=seed, report=self._report).gradients(
            kinds
        )

    def _report(
        self, product: observing.Product, error: Callable[[], observing.Error], drawn: sampling.Draw | None
    ) -> None:
        product.layer = self.layer()
        observing.report(product, error, drawn)


class PolicyGradients(CodedGradients):
    """The gradients that a layer's two policies decide. Torch's own never stand in for them."""

    def __init__(self, policies: Sequence[Policy], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.policies = dict(zip(KINDS, policies, strict=True))

    @property
    def allows_exact(self) -> bool:
        return False

    def require_exact(self, what: str) -> None:
        raise RuntimeError(
            f"{what} cannot pass through a UEP layer that has a policy. For exact derivatives, call "
            "model.eval(), or remove the policy with uep.convert(model, config, policy=None)."
        )

    def describe(self) -> str:
        return f"{super().describe()}, policy={type(self.policies[WEIGHT_GRAD]).__name__}"

    def compute(
        self, operation: Operation, operands: Operands, kinds: Sequence[str], seed: int
    ) -> list[Tensor]:
        backward = PolicyPass(
            self.policies, operation, operands, self.configs, seed=seed, report=self._report
        )
        return backward.gradients(kinds)


def explain_unusual_tensor(error: Exception, *tensors: Tensor | None) -> None:
    """Replace `error` by a clearer one if a tensor's unusual type or layout is its likely cause."""
    for x in () if isinstance(error, PolicyError) else tensors:
        if x is not None and (type(x) not in (Tensor, nn.Parameter) or x.layout is not torch.strided):
            raise TypeError(
                f"a UEP layer could not code its gradients with a {type(x).__name__} of layout {x.layout}; "
                "pass ordinary tensors, or leave this layer unconverted"
            ) from error
