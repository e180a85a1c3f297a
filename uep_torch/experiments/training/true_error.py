"""How far a step's coded gradient is from the true gradient of the same batch."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from ..._support.checks import is_out_of_memory
from ..._support.generators import generators_kept
from ..._support.torch_internals import gradient_hooks
from ...observing import exact_blocks, exact_gradients

QUANTITIES = ("gradient_error", "gradient_cosine")


class TrueError:
    """Measures `QUANTITIES` over all of a model's parameters, and over each of some named weights."""

    def __init__(self, model: nn.Module, weights: Mapping[str, Tensor]) -> None:
        self._model, self._weights, self.is_possible = model, weights, True
        if computed := [name for name, weight in weights.items() if not isinstance(weight, nn.Parameter)]:
            warnings.warn(
                f"gradient_error and gradient_cosine are left empty for {', '.join(computed)}, whose weight "
                "is computed from other parameters. The columns of the whole model include those.",
                stacklevel=2,
            )

    def give_up(self, reason: str) -> None:
        self.is_possible = False
        warnings.warn(f"gradient_error and gradient_cosine are left empty, since {reason}.", stacklevel=2)

    @contextlib.contextmanager
    def hooks_only_once(self) -> Iterator[None]:
        """For the forward pass. The exact pass then skips the gradient hooks, which may have state."""
        for hooks in gradient_hooks(self._model):
            hooks.update(
                {key: _Skipped(hook) for key, hook in hooks.items() if not isinstance(hook, _Skipped)}
            )
        register: Any = Tensor.register_hook
        with mock.patch.object(
            Tensor, "register_hook", lambda tensor, hook: register(tensor, _Skipped(hook))
        ):
            yield

    def measure(self, loss: Tensor) -> dict[str, float]:
        """The values by column. Call it after `loss.backward(retain_graph=True)`, and before the update."""
        parameters = [each for each in self._model.parameters() if each.requires_grad]
        try:
            with exact_gradients(), _leaving_no_trace(self._model, loss.device):
                exact = torch.autograd.grad(loss, parameters, allow_unused=True)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return self._impossible(str(error).partition("\n")[0].partition(". ")[0])
        pairs = list(zip(parameters, exact, strict=True))
        if any(true is None and each.grad is not None for each, true in pairs):
            return self._impossible("it does not reach every parameter")
        sums: dict[Tensor, Tensor] = {
            each: _sums(each.grad, true) for each, true in pairs if true is not None
        }
        rows = torch.stack([*sums.values()]).cpu().double() if sums else torch.zeros(0, 4)
        found, row_of = _compare("", *rows.sum(0).tolist()), dict(zip(sums, rows.tolist(), strict=True))
        for name, weight in self._weights.items():
            found.update(_compare(f"{name}_", *row_of[weight]) if weight in row_of else {})
        return found

    def _impossible(self, cause: str) -> dict[str, float]:
        self.give_up(
            f"this model allows no second backward pass ({cause}). If it uses activation checkpointing, "
            "pass use_reentrant=False"
        )
        return {}


class _Skipped:
    """A gradient hook that does nothing in an exact pass."""

    def __init__(self, hook: Callable[..., Any]) -> None:
        self.hook = hook

    def __call__(self, *arguments: Any) -> Any:
        return None if exact_blocks else self.hook(*arguments)


@contextlib.contextmanager
def _leaving_no_trace(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Checkpointing repeats a forward pass, which updates BatchNorm's statistics and may draw numbers."""
    saved = [
        (module, name, buffer, buffer.clone())
        for module in model.modules()
        for name, buffer in module.named_buffers(recurse=False)
    ]
    try:
        with generators_kept(device):
            yield
    finally:
        for module, name, buffer, values in saved:
            setattr(module, name, buffer)
            buffer.data.copy_(values)


def _sums(coded: Tensor | None, true: Tensor) -> Tensor:
    """(4,) ‖ĝ − g‖², ‖g‖², ‖ĝ‖² and ⟨ĝ, g⟩. Only a CPU uses float64, which MPS lacks."""

    def flat(gradient: Tensor) -> Tensor:
        dense = gradient.to_dense()
        real = torch.view_as_real(dense.resolve_conj()) if dense.is_complex() else dense
        return real.flatten().to(
            torch.float64 if real.is_cpu else torch.promote_types(real.dtype, torch.float32)
        )

    true = flat(true)
    coded = torch.zeros_like(true) if coded is None else flat(coded)
    missing = coded - true
    return torch.stack([missing.dot(missing), true.dot(true), coded.dot(coded), coded.dot(true)])


def _compare(prefix: str, missing: float, true: float, coded: float, inner: float) -> dict[str, float]:
    if true == 0:
        return {}
    cosine = inner / math.sqrt(true) / math.sqrt(coded) if coded else 0.0
    values = math.sqrt(missing / true), math.copysign(1, cosine) if abs(cosine) > 1 else cosine
    return {prefix + what: value for what, value in zip(QUANTITIES, values, strict=True)}
