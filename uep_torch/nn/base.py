"""What all our layers share: replacing a plain layer in place, and choosing a route for each call."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from .. import observing
from .._support import torch_internals
from ..config import UEPConfig, config_or_default
from ..product import draw_seed
from .autocast import autocast_operands
from .autograd import EagerLayer, make_handle
from .gradients import Gradients, PolicyGradients, explain_unusual_tensor
from .late_layers import WATCH, warn_of_late_layers
from .operation import Operation
from .policy import Policy, make_policies

#: A layer that is traced by itself is given this name for itself, since a graph cannot call its own root.
_TRACED_ROOT = "traced_layer"
_NOT_SAVED = ("_gradients", "_handle", WATCH, _TRACED_ROOT)
_ORDINARY = (Tensor, nn.Parameter)


class CodedLayer(nn.Module):
    """A layer with torch's forward pass and our backward pass. It adds no parameter or buffer.

    A subclass supplies `_plain_forward`, `_custom_forward`, and a `forward` that calls `_dispatch`.
    """

    #: The layer that this one stands in for, and the attributes that only this one has.
    plain_type: ClassVar[type[nn.Module]]
    added_attributes: ClassVar[tuple[str, ...]] = ("_config", "_weight_grad_config", "_policies", *_NOT_SAVED)
    __jit_ignored_attributes__: ClassVar[list[str]] = list(added_attributes)
    __jit_unused_properties__: ClassVar[list[str]] = ["config", "weight_grad_config", "policies"]
    #: Whether `keep_pace` decides its gradients, and no config.
    is_paced: ClassVar[bool] = False

    @classmethod
    def adopt(cls, layer: nn.Module) -> Any:
        """Make a plain layer one of this class, in place. It still has to be given its gradients."""
        _change_class(layer, cls)
        return layer

    def make_plain(self) -> None:
        """Undo `adopt`."""
        for name in self.added_attributes:
            vars(self).pop(name, None)
        _change_class(self, self.plain_type)

    def _use(self, gradients: Gradients) -> None:
        self._gradients, self._handle = gradients, make_handle(gradients)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def _custom_forward(self, input: Tensor, weight: Tensor, bias: Tensor | None, seed: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args and isinstance(args[0], Proxy):  # a leaf, as the plain layer is, so that no hook is traced
            tracer: Any = args[0].tracer
            return tracer.create_proxy("call_module", tracer.path_of_module(self), args, kwargs)
        return super().__call__(*args, **kwargs)

    @torch.jit.unused
    def _dispatch(self, input: Tensor) -> Tensor:
        """The forward pass, set up for our gradients unless torch's own are wanted, or are the same."""
        weight: Any = None if isinstance(input, Proxy) else self.weight
        if weight is None or isinstance(weight, Proxy):
            return self._call_in_graph(input, input if weight is None else weight)
        if not self.training or torch_internals.is_exporting():
            return self._plain_forward(input, weight)
        if not torch.compiler.is_compiling():
            if torch_internals.in_transform():
                if not observing.exact_blocks:
                    self._gradients.require_exact("A torch.func transform or forward-mode AD")
                return self._plain_forward(input, weight)
            warn_of_late_layers(self)
        # Drawn even under no_grad: reentrant checkpointing must see the same later dropout masks twice.
        seed = self._draw_seed()
        bias: Any = self.bias
        ordinary = type(input) in _ORDINARY and type(weight) in _ORDINARY and not input.is_nested
        if ordinary and input.layout == weight.layout == torch.strided:
            return self._custom_forward(*autocast_operands(input, weight, bias), seed)
        if self._is_left_to_torch(input, weight):
            return self._plain_forward(input, weight)
        try:
            return self._custom_forward(*autocast_operands(input, weight, bias), seed)
        except (RuntimeError, TypeError) as error:
            explain_unusual_tensor(error, input, weight)
            raise

    @torch.jit.unused
    def _run(
        self,
        operation: Operation,
        compiled: Callable[..., Tensor],
        operands: tuple[Tensor, Tensor, Tensor | None],
        seed: Tensor,
    ) -> Tensor:
        """Apply an operation to the input, weight and bias, by the eager route or the `compiled` one."""
        if torch.compiler.is_compiling():
            return compiled(*operands, operation.geometry, self._handle, seed)
        return EagerLayer.apply(*operands, operation, self._gradients, seed)

    def _is_left_to_torch(self, input: Tensor, weight: Tensor) -> bool:
        """Whether torch handles operands of an unusual type or layout. Raises if neither of us may."""
        if self._gradients.allows_exact or not (torch.is_grad_enabled() and isinstance(input, Tensor)):
            return True
        if input.is_nested or input.is_mkldnn:
            problem = (
                "a nested or MKL-DNN tensor. Pass an ordinary padded one, or leave this layer unconverted"
            )
        elif hasattr(input, "device_mesh") or hasattr(weight, "device_mesh"):
            problem = (
                "a DTensor, since tensor-parallel ranks would lose different blocks, in the layers that they "
                "replicate too. Use DDP or FSDP2, or revert the whole model"
            )
        else:
            return False
        raise TypeError(f"a UEP layer that samples or may lose blocks cannot take {problem}")

    def _call_in_graph(self, input: Any, proxy: Any) -> Any:
        """Have `torch.fx` record a call of this layer, so that a traced model follows its mode."""
        tracer = proxy.tracer
        if not (path := tracer.path_of_module(self)):
            vars(self)[path := _TRACED_ROOT] = self
        elif torch_internals.has_forward_hooks(self):  # they are traced already, and must not run again
            return tracer.create_proxy("call_method", "forward", (self, input), {})
        return tracer.create_proxy("call_module", path, (input,), {})

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [super().extra_repr(), self._gradients.describe()]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in _NOT_SAVED}

    def configure(
        self,
        config: UEPConfig | None,
        weight_grad_config: UEPConfig | None,
        policies: tuple[Policy, ...] | None = None,
    ) -> None:
        """Set both configs at once, and any new policies. A `config` of None is the default one."""
        configs = (
            config_or_default(config),
            None if weight_grad_config is None else config_or_default(weight_grad_config),
        )
        for each in filter(None, configs):
            each.require_products()
        if policies := vars(self).get("_policies", ()) if policies is None else policies:
            require_room_for_policy(self, *configs)
        (self._config, self._weight_grad_config), self._policies = configs, policies
        self._use(PolicyGradients(policies, self, *configs) if policies else Gradients(self, *configs))

    def take_policy(self, policy: Callable[[], Policy] | None, name: str = "") -> None:
        """Make the policies of a layer that has its configs, since their `__init__` may read those."""
        if policy is not None:
            self.configure(self._config, self._weight_grad_config, make_policies(policy, self, name))

    @property
    def policies(self) -> list[Policy]:
        """The policies of the input's gradient and of the weight's, or an empty list."""
        return list(self._policies or ())

    @property
    def config(self) -> UEPConfig:
        """How both gradients are coded. Assign a new one at any time; the next forward pass uses it."""
        return self._config

    @config.setter
    def config(self, config: UEPConfig) -> None:
        if config is None:
            raise TypeError(
                "a layer's config cannot be None; for exact gradients assign UEPConfig(scheme='exact'), "
                "or call uep.revert(model)"
            )
        self.configure(config, self._weight_grad_config)

    @property
    def weight_grad_config(self) -> UEPConfig | None:
        """If set, this replaces `config` for the weight's gradient."""
        return self._weight_grad_config

    @weight_grad_config.setter
    def weight_grad_config(self, config: UEPConfig | None) -> None:
        self.configure(self._config, config)

    def _draw_seed(self) -> Tensor:
        return draw_seed()

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Without this, a parametrisation adds one that would leave the copy with the original's handle.
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(CodedLayer.__getstate__(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.configure(self._config, self._weight_grad_config)


def require_room_for_policy(layer: nn.Module, *configs: UEPConfig | None) -> None:
    """Raise unless each of the layer's products can be left to a policy."""
    if isinstance(layer, nn.Conv2d) and any(each and each.sample < 1 for each in configs):
        raise ValueError(
            "a convolution with a policy cannot have a config with sample, which draws its examples before "
            "they are a matrix; drop sample, or leave this layer out with convert's filter"
        )


def saved_forwards(layer: nn.Module) -> list[str]:
    """The attributes in which a layer holds its own class's `forward`, as accelerate's hooks leave it."""
    return [
        name
        for name, value in vars(layer).items()
        if inspect.ismethod(value) and value.__self__ is layer and value.__func__ is type(layer).forward
    ]


def _change_class(layer: nn.Module, new: type[nn.Module]) -> None:
    """Change a layer's class, and with it every saved copy of its `forward`."""
    saved = saved_forwards(layer)
    layer.__class__ = new
    vars(layer).update(dict.fromkeys(saved, new.forward.__get__(layer)))
