"""What the layers share: their two configs, and when they leave a call to torch."""

from __future__ import annotations

import copy
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.fx import Proxy

from .. import torch_internals
from ..config import UEPConfig, config_or_default
from ..product import draw_seed
from .compiled import make_handle
from .gradients import CodedGradients, Gradients, blame_unusual

#: A layer that is traced by itself is given this name for itself, since a graph cannot call its own root.
_TRACED_ROOT = "traced_layer"
_NOT_SAVED = ("_gradients", "_handle", _TRACED_ROOT)
_ORDINARY = (Tensor, nn.Parameter)


def autocast_operands(x: Tensor, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
    """Cast as autocast would, but outside the Function, so that its backward pass sees one dtype."""
    device = "cpu" if x.is_cpu else x.device.type
    if device == "meta" or not torch.is_autocast_enabled(device):
        return x, weight, bias
    dtype = torch.get_autocast_dtype(device)

    def cast(tensor: Tensor) -> Tensor:
        return tensor.to(dtype) if tensor.is_floating_point() and tensor.dtype != torch.float64 else tensor

    return cast(x), cast(weight), None if bias is None else cast(bias)


class CodedLayer(nn.Module):
    """Gives a layer its two configs. It adds no parameter, buffer or random state.

    A subclass writes `_plain_forward` and `_coded_forward`, and its `forward` calls `_dispatch`.
    """

    #: The layer that this one stands in for, and the attributes that only this one has.
    plain_type: ClassVar[type[nn.Module]]
    added_attributes: ClassVar[tuple[str, ...]] = ("_config", "_weight_grad_config", *_NOT_SAVED)
    #: Whether `keep_pace`, and no config, decides its gradients.
    paced: ClassVar[bool] = False
    __jit_unused_properties__: ClassVar[list[str]] = ["config", "weight_grad_config"]
    __jit_ignored_attributes__: ClassVar[list[str]] = list(added_attributes)

    @classmethod
    def adopt(cls, layer: nn.Module) -> Any:
        """Make a plain layer one of this class, in place. It still has to be given its gradients."""
        layer.__class__ = cls
        return layer

    def make_plain(self) -> None:
        """Undo `adopt`."""
        for name in self.added_attributes:
            vars(self).pop(name, None)
        self.__class__ = self.plain_type  # type: ignore[assignment]

    def configure(self, config: UEPConfig | None, weight_grad_config: UEPConfig | None) -> None:
        """Set both configs at once."""
        config = config_or_default(config)
        self._weight_grad_config = (
            None if weight_grad_config is None else config_or_default(weight_grad_config)
        )
        self._config = config
        self._use(CodedGradients(self, config, weight_grad_config))

    def _use(self, gradients: Gradients) -> None:
        self._gradients, self._handle = gradients, make_handle(gradients)

    @property
    def config(self) -> UEPConfig:
        """How both gradients are coded. Assign a new one at any time; the next forward pass uses it."""
        return self._config

    @config.setter
    def config(self, config: UEPConfig) -> None:
        self.configure(config, self._weight_grad_config)

    @property
    def weight_grad_config(self) -> UEPConfig | None:
        """If set, this replaces `config` for the weight's gradient."""
        return self._weight_grad_config

    @weight_grad_config.setter
    def weight_grad_config(self, config: UEPConfig | None) -> None:
        self.configure(self._config, config)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        raise NotImplementedError

    def _coded_forward(self, input: Tensor, weight: Tensor, seed: Tensor, compiling: bool) -> Tensor:
        raise NotImplementedError

    def _draw_seed(self) -> Tensor:
        return draw_seed()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if args and isinstance(args[0], Proxy):  # a leaf, as the plain layer is, so that no hook is traced
            tracer: Any = args[0].tracer
            return tracer.create_proxy("call_module", tracer.path_of_module(self), args, kwargs)
        return super().__call__(*args, **kwargs)

    @torch.jit.unused
    def _dispatch(self, input: Tensor) -> Tensor:
        """The forward pass, with coded gradients unless torch's own are wanted, or are the same."""
        weight: Any = None if isinstance(input, Proxy) else self.weight
        if weight is None or isinstance(weight, Proxy):
            return self._call_in_graph(input, input if weight is None else weight)
        if not self.training or torch_internals.is_exporting():
            return self._plain_forward(input, weight)
        compiling = torch.compiler.is_compiling()
        if not compiling and torch_internals.in_transform():
            self._gradients.require_lossless("A torch.func transform or forward-mode AD")
            return self._plain_forward(input, weight)
        # Drawn even under no_grad: reentrant checkpointing must see the same later dropout masks twice.
        seed = self._draw_seed()
        ordinary = type(input) in _ORDINARY and type(weight) in _ORDINARY and not input.is_nested
        if ordinary and input.layout == weight.layout == torch.strided:
            return self._coded_forward(input, weight, seed, compiling)
        if self._leaves(input, weight):
            return self._plain_forward(input, weight)
        try:
            return self._coded_forward(input, weight, seed, compiling)
        except (RuntimeError, TypeError) as error:
            blame_unusual(error, input, weight)
            raise

    def _leaves(self, input: Tensor, weight: Tensor) -> bool:
        """Whether operands of an unusual type or layout are left to torch. Raises if they cannot be coded."""
        if self._gradients.lossless or not (torch.is_grad_enabled() and isinstance(input, Tensor)):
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
        raise TypeError(f"a UEP layer that may lose blocks cannot take {problem}")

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

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        # Without this, a parametrisation adds one that would leave the copy with the original's handle.
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(CodedLayer.__getstate__(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.configure(self._config, self._weight_grad_config)
