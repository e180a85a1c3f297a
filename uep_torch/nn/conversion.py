"""`convert` and `revert`: turn a model's layers into coded ones and back, in place."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from types import EllipsisType
from typing import TypeVar

from torch import nn

from .._support.torch_internals import eager_name
from ..config import UEPConfig, config_or_default
from .base import CodedLayer
from .late_layers import Watch
from .policy import Policy
from .survey import Filter, batch_norms, late_layers_warning, stays_exact_warning, survey

Model = TypeVar("Model", bound=nn.Module)


def convert(
    model: Model,
    config: UEPConfig | None = None,
    filter: Filter | None = None,
    *,
    convolutions: bool = False,
    weight_grad_config: UEPConfig | None = None,
    policy: Callable[[], Policy] | EllipsisType | None = ...,
) -> Model:
    """Code the gradients of every `nn.Linear`, and every `Conv1D` of transformers, in a model.

    It works in place. Each layer stays the same object, so its parameters, ties, hooks and mode are kept,
    and so is an optimizer that was built earlier. A layer that is already converted takes the new config
    for both gradients, which is how to change it during training.

    It warns if some weights will stay exact without your asking, and if the config samples the gradients of
    inputs in a model with BatchNorm. If you add layers later, it warns at the next training step.

    Args:
        model: Any module, a bare `nn.Linear` included.
        config: How the gradients are sampled, coded and waited for. Defaults to `UEPConfig()`.
        filter: Chooses the layers. It is called as `filter(layer, name)` for each layer of a supported type,
            with the name that `named_modules` gives it, and returns True to convert it. A layer with several
            names is converted if any passes. It may read `in_features` and `out_features` of a `Conv1D`.
        convolutions: Also convert every `nn.Conv2d`.
        weight_grad_config: If given, it replaces `config` for the weights' gradients.
        policy: A subclass of `Policy`, or a function that returns a new one. Each layer makes one for each of
            its gradients. None removes them. If it is left out, a converted layer keeps those that it has.

    Returns:
        The same model.

    Raises:
        TypeError: If `model` is not a module, or a config is not a `UEPConfig`.
        ValueError: If `keep_pace` has replaced some of the model's layers, or a convolution that samples
            would get a policy.

    Examples:
        >>> import uep_torch as uep
        >>> from torch import nn
        >>> model = nn.Sequential(nn.Linear(20, 50), nn.ReLU(), nn.Linear(50, 2))
        >>> model = uep.convert(model, uep.UEPConfig(scheme="ew"), filter=lambda layer, name: name != "0")
        >>> [type(layer).__name__ for layer in model]
        ['Linear', 'ReLU', 'UEPLinear']
    """
    require_module(model, "convert")
    (config := config_or_default(config)).require_products()
    if weight_grad_config is not None:
        config_or_default(weight_grad_config).require_products()
    _require_unpaced(model)
    sites = survey(model, filter, convolutions=convolutions)
    found = [stays_exact_warning(sites, "convert")]
    layers = []
    with contextlib.ExitStack() as undo:  # an error leaves the model as it was
        for site in sites:
            if not site.coded_type:
                continue
            undo.callback(setattr, site.module, "__dict__", dict(vars(site.module)))
            undo.callback(setattr, site.module, "__class__", type(site.module))
            layers.append(layer := site.coded_type.adopt(site.module))
            layer.configure(config, weight_grad_config, None if policy is ... else ())
            layer.take_policy(None if policy is ... else policy, eager_name(site.name))
            for each in layer.policies:
                each._seat.name = each.name or eager_name(site.name)
        undo.pop_all()
    remedy = "Call uep.convert again, with the same arguments, now that they are there."
    late = functools.partial(late_layers_warning, "convert", remedy, filter, convolutions)
    Watch(model, late).attach(layers)
    found.append(_batch_norm_warning(model, config, convolutions) if layers else None)
    for warning in found:
        if warning:
            warnings.warn(warning, stacklevel=2)
    return model


def _batch_norm_warning(model: nn.Module, config: UEPConfig, convolutions: bool) -> str | None:
    if not (config.sample < 1 or config.scheme == "importance") or not (names := batch_norms(model)):
        return None
    return (
        f"this config samples the gradients of inputs, and the model has BatchNorm ({names[0]}). BatchNorm "
        "gives dropped examples a gradient again, so every layer below samples anew, and the noise can grow "
        "to many times the gradient. Sample only the weights' gradients instead:\n"
        "  uep.convert(model, uep.UEPConfig(scheme='exact'), weight_grad_config=config"
        f"{', convolutions=True' if convolutions else ''})"
    )


def revert(model: Model) -> Model:
    """Undo `convert`: make every coded layer a plain one again, in place, with the same parameters.

    A pickle of the model then holds no trace of this library.

    Args:
        model: Any module.

    Returns:
        The same model.

    Raises:
        TypeError: If a coded layer has since been parametrised, or is a subclass of one of ours.
        ValueError: If `keep_pace` has replaced some of the model's layers.

    Examples:
        >>> import uep_torch as uep
        >>> uep.revert(uep.UEPLinear(20, 2))
        Linear(in_features=20, out_features=2, bias=True)
    """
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
    if any(isinstance(each, CodedLayer) and each.is_paced for each in model.modules()):
        raise ValueError(
            "keep_pace has replaced this model's layers; call remove() on what it returned first"
        )
