"""The coded form of transformers' `Conv1D`. This module is imported only when a model holds one."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from .linear import DenseLayer


class UEPConv1D(DenseLayer, Conv1D):
    """GPT-2's dense layer, which stores its weight as (in_features, out_features). `convert` makes them."""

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
        return super()._plain_forward(input, weight.t())

    def _coded_forward(self, input: Tensor, weight: Tensor, seed: Tensor, compiling: bool) -> Tensor:
        return super()._coded_forward(input, weight.t(), seed, compiling)

    def __repr__(self) -> str:
        return nn.Module.__repr__(self).replace("(", f"(nf={self.nf}, nx={self.in_features}, ", 1)
