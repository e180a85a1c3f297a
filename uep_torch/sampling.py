"""The `sample` stage: shrink a product to a fraction of its batch, without bias.

It uses a fixed number of torch's operators, and never reads a device's values on the host. It builds on the
importance-sampled product of Drineas, Kannan and Mahoney (2006). Drawing whole examples for the input's
gradient, and rows for the weight's, follows VCAS (Wang, Chen and Zhu, 2024).
"""

from __future__ import annotations

import hashlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .kernels.matrices import Matrices
from .kernels.moving import gather
from .kernels.operands import INPUT_GRAD, KINDS, STEP, WEIGHT_GRAD, Operands
from .kernels.patches import Patches
from .kernels.ranking import norms
from .kernels.terms import INNER, ROWS

#: Chances are summed as whole multiples of 2^-32, so that rounding cannot skip an item or draw it twice.
_ONE = 1 << 32
#: Chances are raised by this factor, which outweighs float32's rounding, so they never sum to too little.
_MARGIN = 1 + 2**-17
#: Half of float16's largest number.
_HALF_RANGE = 1 << 15


class Draw(NamedTuple):
    """k distinct items of n.

    Attributes:
        indices: (k,) the items that were drawn.
        chances: (k,) the probability that each had of being drawn.
        weights: (n,) the weights of all items.
        factor: (1,) if set, `chances` has been multiplied by this, and a result has to be as well.
    """

    indices: Tensor
    chances: Tensor
    weights: Tensor
    factor: Tensor | None = None

    @property
    def fraction(self) -> float:
        return len(self.indices) / len(self.weights)

    def in_range(self, dtype: torch.dtype, norms: Tensor) -> Draw:
        """The same draw, with a `factor` that keeps scaled items of these (n,) norms within float16's range.

        A large item over a small chance can overflow, although its product with the other operand would not.
        """
        if dtype != torch.float16:
            return self
        largest = norms.index_select(0, self.indices).div_(self.chances).amax(0, keepdim=True)
        factor = largest.div_(_HALF_RANGE).clamp_(min=1)
        return self._replace(chances=self.chances * factor, factor=factor)

    def restored(self, result: Tensor) -> Tensor:
        """A product of the scaled items, with `factor` undone in place."""
        return result if self.factor is None else result.mul_(self.factor)

    def scaled(self, x: Tensor) -> Tensor:
        """(k, ...) the drawn slices of an (n, ...) tensor, each divided by its chance."""
        return x.index_select(0, self.indices).div_(self.chances.view(-1, *[1] * (x.dim() - 1)))

    def spread(self, x: Tensor) -> Tensor:
        """(n, ...) with the slices of a (k, ...) tensor at the drawn positions, and zero elsewhere."""
        return x.new_zeros(len(self.weights), *x.shape[1:]).index_copy_(0, self.indices, x)

    def loses_something(self) -> bool:
        """Whether a non-zero item was left out. This waits for the device."""
        return int(self.weights.count_nonzero()) > len(self.indices)


class Sample(NamedTuple):
    """The smaller product that stands in for a whole one.

    Attributes:
        draw: What was drawn, or None if this is the whole product.
        rows: If only some of the drawn examples' rows are kept: their positions, and the count of all rows.
        unfolded: The convolution, if the sample is one of its unfolded operands.
    """

    operands: Operands
    draw: Draw | None = None
    rows: tuple[Tensor, int] | None = None
    unfolded: Patches | None = None

    @property
    def fraction(self) -> float:
        return 1.0 if self.draw is None else self.draw.fraction

    def spread_weights(self, weights: Tensor) -> Tensor:
        """The weight of each inner index of the whole product, from those of the sample's."""
        if self.draw is None:
            return weights
        if skipped := len(self.draw.indices) - len(weights):  # those that were drawn but add nothing
            weights = torch.constant_pad_nd(weights, (0, skipped), 1)
        return self.draw.spread(self.draw.restored(weights / self.draw.chances))

    def expand(self, result: Tensor) -> Tensor:
        """The estimate of the whole result, from that of `operands`."""
        if self.operands.kind == STEP:
            return self.spread_weights(result)
        if self.draw is not None:
            result = self.draw.restored(result)
            if self.rows is not None:
                result = result.new_zeros(self.rows[1], result.shape[1]).index_copy_(0, self.rows[0], result)
            elif self.operands.kind == INPUT_GRAD:
                result = self.draw.spread(result.unflatten(0, (len(self.draw.indices), -1))).flatten(0, 1)
        return result if self.unfolded is None else self.unfolded.folded(result)


def count_kept(fraction: float, items: int) -> int:
    """`fraction` of the items, rounded down. The small addend keeps 0.29 of 100 from being 28."""
    return math.floor(fraction * items + 1e-9)


def draw(weights: Tensor, count: int, seed: int, dtype: torch.dtype | None = None) -> Draw:
    """Draw `count` items by systematic sampling, item m with the chance min(1, t·weights[m]).

    t makes the chances sum to `count`. If at most `count` weights are above zero, their chances are all 1.
    An inf or a NaN counts as the largest weight, so an overflow is never sampled away.

    Args:
        dtype: That of the operands, if a weight is a product of two norms. An item that only fills a spare
            place then has one zero factor. In float16 it is left unscaled, or the other could overflow.
    """
    limits, device = torch.finfo(weights.dtype), weights.device
    least, most = limits.tiny * 1e3, limits.max / _ONE
    ranked, order = weights.nan_to_num(most).clamp_(least, most).sort(descending=True, stable=True)
    # If the j largest are certain, 1/t is the weight of the rest over count − j.
    # The smallest of these candidates is the correct one.
    rest = ranked.flip(0).cumsum(0)[-count:]
    places = torch.linspace(_MARGIN, count * _MARGIN, count, dtype=weights.dtype, device=device)
    chances = ranked.div(rest.div_(places).amin()).clamp_(max=1)
    # Lay the chances end to end, and take the items under evenly spaced points with a random offset.
    ends = chances.mul(_ONE).cumsum(0, dtype=torch.int64)
    offset = int.from_bytes(hashlib.blake2b(b"%d" % seed, digest_size=4).digest())
    points = torch.arange(offset, offset + count * _ONE, _ONE, device=device)
    ranks = torch.searchsorted(ends[:-1], points, right=True)
    if dtype == torch.float16:
        chances.masked_fill_(ranked == least, 1)
    return Draw(order.index_select(0, ranks), chances.index_select(0, ranks), weights)


def sample_of(operands: Operands, fraction: float, seed: int, *, may_shrink: bool = False) -> Sample:
    """Keep `fraction` of the examples, or for a dense product other than an input's gradient, of the rows.

    Args:
        may_shrink: No workers' tasks depend on the size. A layer's sample on the CPU then leaves out the
            drawn rows that add nothing, such as padding. On a device, finding them would make the host wait.
    """
    grad = operands.incoming.values
    if isinstance(operands, Patches):
        if 0 < (count := count_kept(fraction, len(grad))) < len(grad):
            return _of_images(operands, count, seed)
        matrices = Matrices(*operands.matrices(), operands.kind)
        return sample_of(matrices, fraction, seed, may_shrink=may_shrink)._replace(unfolded=operands)
    assert isinstance(operands, Matrices)
    skip_zeros = may_shrink and operands.kind in KINDS and grad.is_cpu and type(grad) is Tensor
    return (_of_examples if operands.kind == INPUT_GRAD else _of_inner_indices)(
        operands, fraction, seed, skip_zeros
    )


def _of_inner_indices(operands: Matrices, fraction: float, seed: int, skip_zeros: bool) -> Sample:
    """Some columns of A and the same rows of B, drawn by the product of their norms."""
    a, b = operands.a, operands.other
    if (count := max(1, count_kept(fraction, len(b)))) >= len(b):
        return Sample(operands)
    drawn = draw(operands.norms(INNER, "l2"), count, seed, a.dtype)
    drawn = drawn.in_range(a.dtype, operands.incoming.norms(operands.kind == WEIGHT_GRAD, "l2"))
    indices, chances = drawn.indices, drawn.chances
    if skip_zeros:  # they are in the order of their weights, so the zeros come last
        nonzero = int(drawn.weights.count_nonzero())
        indices, chances = indices[:nonzero], chances[:nonzero]
    return Sample(
        type(operands)(gather(a, 1, indices).div_(chances), gather(b, 0, indices), operands.kind), drawn
    )


def _of_examples(operands: Matrices, fraction: float, seed: int, skip_zeros: bool) -> Sample:
    """The rows of A that belong to some examples, drawn by their norms. If none would be, rows are drawn."""
    (a, b), examples = operands.matrices(), operands.examples or 0
    examples = examples if count_kept(fraction, examples) else len(a)
    if (count := max(1, count_kept(fraction, examples))) >= examples:
        return Sample(operands)
    by_row = operands.norms(ROWS, "l2").view(examples, -1)
    weights = by_row[:, 0] if examples == len(a) else norms(by_row, (1,), "l2")
    drawn = draw(weights, count, seed).in_range(a.dtype, weights)
    if not skip_zeros:
        return Sample(operands.replace(drawn.scaled(a.unflatten(0, (examples, -1))).flatten(0, 1), b), drawn)
    which, within = by_row.index_select(0, drawn.indices).nonzero(as_tuple=True)
    rows = within.add_(drawn.indices[which], alpha=by_row.shape[1])
    return Sample(
        operands.replace(a.index_select(0, rows).div_(drawn.chances[which, None]), b), drawn, (rows, len(a))
    )


def _of_images(operands: Patches, count: int, seed: int) -> Sample:
    """Some of a convolution's examples, for either gradient."""
    grad, other, of_input = operands.incoming.values, operands.other, operands.kind == INPUT_GRAD
    of_grad = operands.incoming.norms_of_examples()
    weights = of_grad if of_input else norms(other.flatten(1), (1,), "l2").mul_(of_grad)
    seed = 2 * (seed >> 33) + seed % 2  # it draws as a dense layer does; see `Convolution.seed_shift`
    drawn = draw(weights, count, seed, None if of_input else grad.dtype).in_range(grad.dtype, of_grad)
    return Sample(
        operands.replace(drawn.scaled(grad), other if of_input else other.index_select(0, drawn.indices)),
        drawn,
    )
