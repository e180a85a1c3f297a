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

from . import kernels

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
        of_examples: The draw chose rows of the result, and not inner indices.
        rows: If `a` has only some of the drawn examples' rows: their positions, and the count of all rows.
    """

    a: Tensor
    b: Tensor
    draw: Draw | None = None
    of_examples: bool = False
    rows: tuple[Tensor, int] | None = None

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
        """The estimate of the whole product, from `self.a @ self.b`."""
        if self.draw is None:
            return result
        result = self.draw.restored(result)
        if self.rows is not None:
            return result.new_zeros(self.rows[1], result.shape[1]).index_copy_(0, self.rows[0], result)
        if not self.of_examples:
            return result
        return self.draw.spread(result.reshape(len(self.draw.indices), -1)).view(-1, result.shape[1])


def count_kept(fraction: float, items: int) -> int:
    """`fraction` of the items, rounded down. The small addend keeps 0.29 of 100 from being 28."""
    return math.floor(fraction * items + 1e-9)


def norms(x: Tensor, dim: int = 1) -> Tensor:
    """The l2 norm of each vector that runs along `dim` of a matrix, in at least float32."""
    if x.is_cpu:
        return kernels.norms(x, dim, "l2")
    return torch.linalg.vector_norm(x, dim=dim, dtype=torch.float32 if x.itemsize < 4 else None)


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


def of_inner_indices(
    a: Tensor,
    b: Tensor,
    fraction: float,
    seed: int,
    a_norms: Tensor | None = None,
    *,
    skip_zeros: bool = False,
) -> Sample:
    """Keep some columns of `a` and the same rows of `b`, drawn by the product of their norms.

    Args:
        a_norms: The norms of the columns of `a`, if they are known.
        skip_zeros: Leave out the drawn indices that add nothing, such as padding. It reads values.
    """
    count = max(1, count_kept(fraction, len(b)))
    if count >= len(b):
        return Sample(a, b)
    a_norms = norms(a, 0) if a_norms is None else a_norms
    drawn = draw(norms(b).mul_(a_norms), count, seed, a.dtype).in_range(a.dtype, a_norms)
    indices, chances = drawn.indices, drawn.chances
    if skip_zeros:  # they are in the order of their weights, so the zeros come last
        nonzero = int(drawn.weights.count_nonzero())
        indices, chances = indices[:nonzero], chances[:nonzero]
    return Sample(kernels.gather(a, 1, indices).div_(chances), kernels.gather(b, 0, indices), drawn)


def of_examples(
    a: Tensor,
    b: Tensor,
    fraction: float,
    seed: int,
    examples: int,
    a_norms: Tensor | None = None,
    *,
    skip_zeros: bool = False,
) -> Sample:
    """Keep the rows of `a` that belong to some examples, drawn by their norms. If none would be, draw rows.

    Args:
        examples: How many examples the rows belong to. Each has the same number, one after the other.
        a_norms: The norms of the rows of `a`, if they are known.
        skip_zeros: Leave out the drawn examples' rows that are zero, such as padding. It reads values.
    """
    if not count_kept(fraction, examples):
        examples = len(a)
    count = max(1, count_kept(fraction, examples))
    if count >= examples:
        return Sample(a, b)
    by_row = (norms(a) if a_norms is None else a_norms).view(examples, -1)
    weights = by_row[:, 0] if examples == len(a) else norms(by_row)
    drawn = draw(weights, count, seed).in_range(a.dtype, weights)
    if not skip_zeros:
        return Sample(drawn.scaled(a.unflatten(0, (examples, -1))).flatten(0, 1), b, drawn, of_examples=True)
    which, within = by_row.index_select(0, drawn.indices).nonzero(as_tuple=True)
    rows = within.add_(drawn.indices[which], alpha=by_row.shape[1])
    return Sample(a.index_select(0, rows).div_(drawn.chances[which, None]), b, drawn, True, (rows, len(a)))
