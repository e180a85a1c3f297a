"""What the layers share: their configs, and the road from `forward` to the two gradient products."""

from __future__ import annotations

import cmath
import copy
import itertools
import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..coding.partitions import host
from ..config import UEPConfig
from ..product import approximate, checked


class Glance(NamedTuple):
    """What one sum tells of an incoming gradient. Only on the CPU is it read, for there that costs no wait.

    Attributes:
        alarm: A scalar that is NaN if the gradient holds an inf or a NaN, and else zero or None.
            It is added to the results, because losing a block must not hide an overflow.
        zero: The gradient is known to be all zero, as it is behind a layer that recovered nothing.
    """

    alarm: Tensor | None
    zero: bool


_ORDINARY, _ZERO = Glance(None, False), Glance(None, True)


class Gradients:
    """A layer's configs at one moment. A forward pass keeps them for its backward pass."""

    __slots__ = ("input_config", "layer", "weight_config")

    def __init__(self, layer: nn.Module, config: UEPConfig, weight_grad_config: UEPConfig | None) -> None:
        self.layer = weakref.ref(layer)
        self.input_config = config
        self.weight_config = weight_grad_config or config

    def product(self, kind: str, grad: Tensor, other: Tensor, seed: int, glance: Glance) -> Tensor:
        """`grad @ other` for the input's gradient or the weight's, with the alarm if any of it is lost."""
        of_weight = kind == "weight_grad"
        config = self.weight_config if of_weight else self.input_config
        # torch stores a weight as (out, in), so the product Xᵀ·G is wanted transposed.
        result, whole = approximate(
            grad,
            other,
            config,
            2 * seed + of_weight,
            config.grad_threshold,
            kind,
            self.layer(),
            of_weight,
            glance.zero,
        )
        return result if whole or glance.alarm is None else result.add_(glance.alarm)

    def require_lossless(self, what: str) -> None:
        """Allow `what` only if the gradients are exact, for then plain autograd gives the right answer."""
        if not (self.input_config._scheme.lossless and self.weight_config._scheme.lossless):
            raise RuntimeError(
                f"{what} cannot pass through a UEP layer that may lose blocks: its gradients are random "
                "approximations. Call model.eval(), or use UEPConfig(scheme='exact'), for exact derivatives."
            )


def glance_at(grad: Tensor) -> Glance:
    if (size := host.total(grad)) is not None and math.isfinite(size):
        return _ORDINARY if size else _ZERO
    total = grad.sum(dtype=torch.float32) if grad.dtype == torch.float16 else grad.sum()
    if not (total.is_cpu and type(total) is Tensor and cmath.isfinite(value := total.item())):
        return Glance(total.mul_(0), False)
    return _ORDINARY if value or grad.count_nonzero() else _ZERO


def under_transform() -> bool:
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def needs_autograd(gradients: Gradients, grad: Tensor) -> bool:
    """Whether this backward pass is itself differentiated or batched. Raises if that cannot be right."""
    if torch.is_grad_enabled():
        gradients.require_lossless("A second derivative (create_graph=True)")
    elif under_transform() or torch._C._functorch.is_legacy_batchedtensor(grad):
        gradients.require_lossless("A batched backward pass (vmap, is_grads_batched)")
    else:
        return False
    return True


def refuse_compiled_second_derivative() -> None:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "a compiled UEP layer has no second derivative; run the model without torch.compile"
        )


def autocast_operands(x: Tensor, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Cast as autocast would, but outside the Function, so that its backward pass sees one dtype."""
    device = "cpu" if x.is_cpu else x.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return x, weight, bias
    dtype = torch.get_autocast_dtype(device)

    def cast(tensor: Tensor) -> Tensor:
        return tensor.to(dtype) if tensor.is_floating_point() and tensor.dtype != torch.float64 else tensor

    return cast(x), cast(weight), None if bias is None else cast(bias)


# A custom op cannot take a Python object. A compiled graph gets a ticket instead: a tensor that holds a
# number to look up. Being an input and no constant, it lets a config change without a recompilation.
_by_ticket: dict[int, Gradients] = {}
_numbers = itertools.count()


def _issue_ticket(gradients: Gradients) -> Tensor:
    number = next(_numbers)
    with torch.inference_mode(False):
        ticket = torch.full((), number, device="cpu")
    _by_ticket[number] = gradients
    weakref.finalize(ticket.untyped_storage(), _by_ticket.pop, number, None)
    return ticket


def redeem(ticket: Tensor) -> Gradients:
    return _by_ticket[int(ticket)]


class CodedLayer(nn.Module):
    """Gives a layer its two configs. It adds no parameter, buffer or random state."""

    _config: UEPConfig
    _weight_grad_config: UEPConfig | None
    _gradients: Gradients
    _ticket: Tensor

    def _configure(self, config: UEPConfig | None, weight_grad_config: UEPConfig | None) -> None:
        config = checked(config)
        self._weight_grad_config = None if weight_grad_config is None else checked(weight_grad_config)
        self._config = config
        self._gradients = Gradients(self, config, weight_grad_config)
        self._ticket = _issue_ticket(self._gradients)

    @property
    def config(self) -> UEPConfig:
        """How both gradients are coded. Assign a new one at any time; the next forward pass uses it."""
        return self._config

    @config.setter
    def config(self, config: UEPConfig) -> None:
        self._configure(config, self._weight_grad_config)

    @property
    def weight_grad_config(self) -> UEPConfig | None:
        """If set, this replaces `config` for the weight's gradient."""
        return self._weight_grad_config

    @weight_grad_config.setter
    def weight_grad_config(self, config: UEPConfig | None) -> None:
        self._configure(self._config, config)

    def _is_plain(self, compiling: bool) -> bool:
        """Whether this call is left to torch's own layer. Raises if that would give a wrong derivative."""
        if not self.training:
            return True
        if compiling or not under_transform():
            return False
        self._gradients.require_lossless("A torch.func transform or forward-mode AD")
        return True

    def extra_repr(self) -> str:
        shown = (f"{name}={getattr(self._config, name)}" for name in ("scheme", "partition", "tmax"))
        return ", ".join([super().extra_repr(), *shown])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_gradients", "_ticket")}

    def __deepcopy__(self, memo: dict[int, Any]) -> CodedLayer:
        # Without this, a parametrisation adds one that would leave the copy with the original's ticket.
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(CodedLayer.__getstate__(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._configure(self._config, self._weight_grad_config)
