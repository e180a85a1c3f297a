"""Our form of transformers' `Conv1D`. This module is imported only when transformers already is."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from .base import CodedLayer
from .linear import UEPLinear


class UEPConv1D(CodedLayer, Conv1D):
    """GPT-2's dense layer, whose weight is (in_features, out_features). Only `convert` makes them."""

    plain_type = Conv1D
    weight: Tensor
    bias: Tensor

    @property
    def in_features(self) -> int:
        return self.weight.shape[0]

    @property
    def out_features(self) -> int:
        return self.weight.shape[1]

    def forward(self, x: Tensor) -> Tensor:
        """(..., in_features) to (..., out_features)."""
        if torch.jit.is_scripting():
            return F.linear(x, self.weight.t(), self.bias)
        return self._dispatch(x)

    def _plain_forward(self, input: Tensor, weight: Tensor) -> Tensor:
        return F.linear(input, weight.t(), self.bias)

    def _custom_forward(self, input: Tensor, weight: Tensor, bias: Tensor | None, seed: Tensor) -> Tensor:
        return UEPLinear._custom_forward(self, input, weight.t(), bias, seed)

    def __repr__(self) -> str:
        return nn.Module.__repr__(self).replace("(", f"(nf={self.nf}, nx={self.in_features}, ", 1)
