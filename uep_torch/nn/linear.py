"""`UEPLinear`, and the arithmetic of a dense layer."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._support.torch_internals import reshaped_as_own
from ..config import UEPConfig
from ..kernels.matrices import Matrices
from ..kernels.operands import INPUT_GRAD, WEIGHT_GRAD, Incoming
from .autograd import compiled_layer
from .base import CodedLayer
from .operation import Operation, Saved
from .policy import Policy


class Dense(Operation):
    """(rows, in_features) to (rows, out_features). Its geometry counts the examples; 0 is one a row."""

    def forward(self, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return F.linear(x, weight, bias)

    def bias_gradient(self, grad: Tensor) -> Tensor:
        return grad.sum(0)

    def exact(self, saved: Saved, kinds: Sequence[str]) -> list[Tensor]:
        grad, x, weight = saved
        return [grad.mm(weight.conj()) if kind == INPUT_GRAD else grad.t().mm(x.conj()) for kind in kinds]

    def operands(self, saved: Saved, kind: str, incoming: Incoming) -> Matrices:
        grad, x, weight = saved
        if kind == INPUT_GRAD:
            a, b = grad, weight
        else:
            a, b = grad.t(), x if x.layout is torch.strided else x.to_dense()
        return Matrices(a, b.conj().resolve_conj() if b.is_complex() else b, kind, incoming, self.geometry[0])

    def needed(self, x: Tensor, weight: Tensor, kinds: Sequence[str]) -> tuple[Tensor | None, Tensor | None]:
        return x if WEIGHT_GRAD in kinds else None, weight if INPUT_GRAD in kinds else None


_BY_ROW = Dense([0])
_compiled = compiled_layer("linear", Dense)


class UEPLinear(CodedLayer, nn.Linear):
    """An `nn.Linear` whose two gradient matmuls are computed by workers that may be late.

    The forward pass and the bias gradient are computed as usual, and so is everything in `eval()` mode.
    In training mode each call takes one draw from torch's global CPU generator.

    Args:
        in_features: As in `nn.Linear`.
        out_features: As in `nn.Linear`.
        bias: As in `nn.Linear`.
        device: As in `nn.Linear`.
        dtype: As in `nn.Linear`.
        config: How both gradients are sampled, coded and waited for. Defaults to `UEPConfig()`. It is also
            an attribute: assign another at any time, and the next forward pass uses it.
        weight_grad_config: If given, this replaces `config` for the weight's gradient. Also an attribute.
        policy: A subclass of `Policy`, or a function that returns a new one. The layer makes one for each
            gradient, and lists them as `policies`.

    Raises:
        TypeError: If a config is not a `UEPConfig`.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> layer = uep.UEPLinear(20, 5, config=uep.UEPConfig(scheme="ew", tmax=2))
        >>> layer(torch.randn(8, 20)).sum().backward()
        >>> layer.weight.grad.shape
        torch.Size([5, 20])
    """

    plain_type = nn.Linear

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        config: UEPConfig | None = None,
        weight_grad_config: UEPConfig | None = None,
        policy: Callable[[], Policy] | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.configure(config, weight_grad_config)
        self.take_policy(policy)

    def forward(self, input: Tensor) -> Tensor:
        """(..., in_features) to (..., out_features)."""
        if torch.jit.is_scripting():
            return F.linear(input, self.weight, self.bias)
        return self._dispatch(input)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        return F.linear(input, weight, self.bias)

    def _custom_forward(self, input: Tensor, weight: Tensor, bias: Tensor | None, seed: Tensor) -> Tensor:
        if input.dim() == 2:
            return self._run(_BY_ROW, _compiled, (input, weight, bias), seed)
        # Reshaped out here, because a Function's output may not be a view if it is changed in place.
        rows = input.reshape(math.prod(input.shape[:-1]), input.shape[-1])
        examples = input.shape[0] if input.dim() > 2 else 1
        output = self._run(Dense([examples]), _compiled, (rows, weight, bias), seed)
        shape = [*input.shape[:-1], weight.shape[0]]
        # It is a view only where `nn.Linear`'s output is one, since FSDP loses its hook on a changed view.
        is_view = bias is not None and input.dim() > 2 and input.is_contiguous()
        return output.view(shape) if is_view else reshaped_as_own(output, shape)
