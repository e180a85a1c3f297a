"""`convert` and `revert`: turn a model's layers into coded ones and back, in place."""

from __future__ import annotations

import warnings
from types import EllipsisType
from typing import TypeVar

from torch import nn

from ..config import UEPConfig, config_or_default
from .base import CodedLayer
from .survey import Filter, survey, warning_for

Model = TypeVar("Model", bound=nn.Module)


def convert(
    model: Model,
    config: UEPConfig | None = None,
    filter: Filter | None = None,
    *,
    convolutions: bool = False,
    weight_grad_config: UEPConfig | EllipsisType | None = ...,
) -> Model:
    """Code the gradients of every `nn.Linear` and transformers `Conv1D` in `model`, and return the model.

    Each layer stays the same object, so its parameters, hooks, mode and other names are kept. A layer
    that is already converted takes the new config, which is how to change it in mid-training.
    One warning names whatever stays exact: weights that cannot be served, and layers in eval mode.

    Args:
        model: Any module, a bare `nn.Linear` included.
        config: Defaults to `UEPConfig()`.
        filter: Called as `filter(layer, name)` on the types that we serve. A layer is converted if it passes
            under any of its names.
        convolutions: Also make every `nn.Conv2d` a `UEPConv2d`.
        weight_grad_config: Replaces `config` for the weights' gradients. None clears it. If it is left out,
            a converted layer keeps its own.
    """
    require_module(model, "convert")
    config = config_or_default(config)
    if not (weight_grad_config is ... or weight_grad_config is None):
        config_or_default(weight_grad_config)
    _require_unpaced(model)
    sites = survey(model, filter, convolutions=convolutions)
    warning = warning_for(sites, "convert")
    for site in sites:
        if site.coded_type:
            own = site.module.weight_grad_config if isinstance(site.module, CodedLayer) else None
            layer = site.coded_type.adopt(site.module)
            layer.configure(config, own if weight_grad_config is ... else weight_grad_config)
    if warning:
        warnings.warn(warning, stacklevel=2)
    return model


def revert(model: Model) -> Model:
    """Make every coded layer in `model` a plain one again, with the same parameters, and return the model."""
    require_module(model, "revert")
    _require_unpaced(model)
    layers = {name: each for name, each in model.named_modules() if isinstance(each, CodedLayer)}
    for name, layer in layers.items():
        if "plain_type" not in vars(type(layer)):
            raise TypeError(
                f"revert cannot make {name or 'the root'} plain: {type(layer).__name__} is a subclass, whose "
                "own behaviour would be lost. Remove its parametrisation or wrapping first, or load the "
                "state_dict into a plain model"
            )
    for layer in layers.values():
        layer.make_plain()
    return model


def require_module(model: object, caller: str) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"{caller} takes an nn.Module, not a {type(model).__name__}")


def _require_unpaced(model: nn.Module) -> None:
    if any(isinstance(each, CodedLayer) and each.paced for each in model.modules()):
        raise ValueError("keep_pace serves this model's layers; call remove() on what it returned first")
