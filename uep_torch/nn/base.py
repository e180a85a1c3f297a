"""What the layers share: their two configs, and when they leave a call to torch."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ..config import UEPConfig, config_or_default
from ..torch_internals import in_transform
from .compiled import make_handle
from .gradients import Gradients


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
    """Gives a layer its two configs. It adds no parameter, buffer or random state."""

    _config: UEPConfig
    _weight_grad_config: UEPConfig | None
    _gradients: Gradients
    _handle: Tensor

    def _configure(self, config: UEPConfig | None, weight_grad_config: UEPConfig | None) -> None:
        config = config_or_default(config)
        self._weight_grad_config = (
            None if weight_grad_config is None else config_or_default(weight_grad_config)
        )
        self._config = config
        self._gradients = Gradients(self, config, weight_grad_config)
        self._handle = make_handle(self._gradients)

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
        if compiling or not in_transform():
            return False
        self._gradients.require_lossless("A torch.func transform or forward-mode AD")
        return True

    def extra_repr(self) -> str:
        shown = (f"{name}={getattr(self._config, name)}" for name in ("scheme", "partition", "tmax"))
        return ", ".join([super().extra_repr(), *shown])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return {name: value for name, value in state.items() if name not in ("_gradients", "_handle")}

    def __deepcopy__(self, memo: dict[int, Any]) -> CodedLayer:
        # Without this, a parametrisation adds one that would leave the copy with the original's handle.
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(CodedLayer.__getstate__(self), memo))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._configure(self._config, self._weight_grad_config)
