"""`convert`: turn a model's layers into coded ones, in place."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TypeVar

from torch import nn
from torch.nn.utils import parametrize

from ..config import UEPConfig, config_or_default
from .base import CodedLayer
from .conv import UEPConv2d
from .linear import UEPLinear

Model = TypeVar("Model", bound=nn.Module)
_NAMES_SHOWN = 4


def convert(
    model: Model,
    config: UEPConfig | None = None,
    filter: Callable[[nn.Module, str], bool] | None = None,
    *,
    convolutions: bool = False,
) -> Model:
    """Make every `nn.Linear` in `model` a `UEPLinear`, in place, and return the model.

    Each layer stays the same object, so its parameters, hooks, mode and other names are kept. A layer
    that is already converted takes the new config, which is how to change it in mid-training.
    Layers that cannot be served are left alone, and named in one warning.

    Args:
        model: Any module, a bare `nn.Linear` included.
        config: Defaults to `UEPConfig()`.
        filter: Called as `filter(layer, name)`. A layer is converted if it passes under any of its names.
        convolutions: Also make every `nn.Conv2d` a `UEPConv2d`.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"convert takes an nn.Module, not a {type(model).__name__}")
    config = config_or_default(config)
    targets: dict[type[nn.Module], type[CodedLayer]] = {nn.Linear: UEPLinear}
    if convolutions:
        targets[nn.Conv2d] = UEPConv2d
    # Chosen before anything changes, so that a filter that raises leaves the model as it was.
    chosen: dict[nn.Module, str] = {}
    for name, module in model.named_modules(remove_duplicate=False):
        if issubclass(type(module), (*targets, CodedLayer)) and (filter is None or filter(module, name)):
            chosen.setdefault(module, name or "the root")
    never_called = {
        module.out_proj for module in model.modules() if isinstance(module, nn.MultiheadAttention)
    }
    left: dict[str, list[str]] = {}
    for module, name in chosen.items():
        if isinstance(module, CodedLayer):
            module.config = config
        elif reason := _obstacle(module, type(module) in targets, module in never_called):
            left.setdefault(reason, []).append(name)
        else:
            coded = targets[type(module)]
            module.__class__ = coded
            coded._configure(module, config, None)  # type: ignore[arg-type]
    if left:
        lines = "".join(f"\n  {_listed(names)}: {reason}" for reason, names in left.items())
        warnings.warn(
            f"convert left these layers exact (a filter that skips them stops this warning):{lines}",
            stacklevel=2,
        )
    return model


def _obstacle(module: nn.Module, exact_type: bool, never_called: bool) -> str | None:
    if never_called:
        return "attention reads out_proj's weight and never calls its forward"
    if parametrize.is_parametrized(module):
        return "parametrised; convert first, then register the parametrisation"
    if isinstance(module, nn.modules.lazy.LazyModuleMixin):
        return "lazy; run one forward pass, then convert"
    if not exact_type:
        return f"{type(module).__name__} is a subclass, whose own behaviour would be lost"
    if "forward" in vars(module):
        return "its forward has been replaced"
    return None


def _listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
