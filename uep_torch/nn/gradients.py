"""A layer's backward pass: each gradient is one product, under its config or its policy."""

from __future__ import annotations

import dataclasses
import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import observing, sampling
from .._support.checks import is_capturing
from .._support.torch_internals import in_transform, is_batched_gradient
from ..config import UEPConfig
from ..kernels.matrices import Matrices
from ..kernels.operands import INPUT_GRAD, KINDS, WEIGHT_GRAD, Incoming, Operands
from ..kernels.precision import without_autocast
from ..product import approximate, on_this_rank
from ..product.record import Record
from .operation import Operation, Saved
from .policy import Policy, PolicyError, decide

_UNSAMPLED: dict[str, Any] = {"sample": 1.0, "grad_threshold": 0.0, "value_threshold": 0.0}


class Gradients:
    """Computes the gradients that a layer's configs describe. A forward pass keeps the current one."""

    _product: Any = staticmethod(approximate)

    def __init__(self, layer: nn.Module, config: UEPConfig, weight_grad_config: UEPConfig | None) -> None:
        self.layer = weakref.ref(layer)
        self.configs = {INPUT_GRAD: config, WEIGHT_GRAD: weight_grad_config or config}
        self._may_be_plain = all(
            each.tmax == math.inf or each.scheme == "exact" for each in self.configs.values()
        )

    def __call__(
        self, operation: Operation, saved: Saved, kinds: Sequence[str], draw: Tensor
    ) -> list[Tensor]:
        """One gradient for each of `kinds`, in the operands' own dtype even inside autocast."""
        if observing.exact_blocks:
            with without_autocast(saved.grad):
                return operation.exact(saved, kinds)
        if not saved.grad.is_cpu or torch.is_autocast_enabled("cpu"):
            with without_autocast(saved.grad):
                return self._compute(operation, saved, kinds, on_this_rank(draw))
        return self._compute(operation, saved, kinds, on_this_rank(draw))  # the usual case, kept quick

    def _compute(self, operation: Operation, saved: Saved, kinds: Sequence[str], seed: int) -> list[Tensor]:
        configs = self.configs
        if self._may_be_plain and not observing.observers and all(configs[kind].is_plain for kind in kinds):
            return operation.exact(saved, kinds)  # both at once, which a convolution does more quickly
        incoming, seed, found = Incoming(saved.grad), 2 * (seed << operation.seed_shift), []
        for kind in kinds:
            operands = operation.operands(saved, kind, incoming)
            found.append(self._product(operands, configs[kind], seed + (kind == WEIGHT_GRAD), self._report))
        return found

    def _report(
        self, product: observing.Product, error: Callable[[], observing.Error], drawn: sampling.Draw | None
    ) -> None:
        product.layer = self.layer()
        observing.report(product, error, drawn)

    @property
    def allows_exact(self) -> bool:
        """Whether torch's own gradients may be used where ours cannot."""
        return all(config.lossless for config in self.configs.values())

    def require_exact(self, what: str) -> None:
        """Raise unless plain autograd may compute the gradients, which `what` needs."""
        if not self.allows_exact:
            raise RuntimeError(
                f"{what} cannot pass through a UEP layer that samples or may lose blocks: its gradients are "
                f"random approximations. For exact derivatives, call model.eval(), or {self._remedy()}."
            )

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

    def _remedy(self) -> str:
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
        """What the layer's `repr` shows."""

        def fields(config: UEPConfig) -> str:
            shown = ["scheme", "partition", "tmax"]
            shown += ["quorum"] * bool(config.quorum) + ["sample"] * (config.sample < 1)
            return ", ".join(f"{name}={getattr(config, name)}" for name in shown)

        of_input, of_weight = self.configs.values()
        return fields(of_input) + ("" if of_weight is of_input else f", weight_grad=({fields(of_weight)})")


class PolicyGradients(Gradients):
    """The gradients that a layer's two policies decide. Torch's own never stand in for them."""

    def __init__(self, policies: Sequence[Policy], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.policies, self._may_be_plain = dict(zip(KINDS, policies, strict=True)), False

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

    def _product(self, operands: Operands, config: UEPConfig, seed: int, _: observing.Report) -> Tensor:
        if is_capturing(operands.other):
            raise RuntimeError(
                "a layer with a policy cannot be captured in a CUDA graph, which would never call the "
                "policy again. Leave it out of the capture, or use torch.compile(mode='reduce-overhead'), "
                "which does"
            )
        (a, b), kind = operands.matrices(), operands.kind
        a = a.detach() if a.requires_grad else a
        coded = functools.partial(self._coded, operands, a, seed)
        result = operands.folded(decide(self.policies[kind], a, b.detach(), config, coded))
        # A new tensor, since autograd and optimizers write into gradients, and a policy may keep its results.
        return result.clone() if (overflow := operands.overflow()) is None else result + overflow

    def _coded(
        self, layers: Operands, given: Tensor, seed: int, a: Tensor, b: Tensor, config: UEPConfig, call: int
    ) -> tuple[Tensor, Record]:
        """A policy's `multiply`. What is known of the layer's operands holds if it passes them on."""
        operands = Matrices(a, b, layers.kind)
        if isinstance(layers, Matrices) and len(a) == len(given):
            operands.examples, operands.incoming = (
                layers.examples,
                (layers if a is given else operands).incoming,
            )
        record = Record(operands)
        return approximate(operands, config, seed + (call << 128), self._report, record), record


def explain_unusual_tensor(error: Exception, *tensors: Tensor | None) -> None:
    """Replace `error` by a clearer one if a tensor's unusual type or layout is its likely cause."""
    for x in () if isinstance(error, PolicyError) else tensors:
        if x is not None and (type(x) not in (Tensor, nn.Parameter) or x.layout is not torch.strided):
            raise TypeError(
                f"a UEP layer could not code its gradients with a {type(x).__name__} of layout {x.layout}; "
                "pass ordinary tensors, or leave this layer unconverted"
            ) from error
