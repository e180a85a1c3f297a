"""The terms of a convolution's gradients, by torch's own convolution on weighted operands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from .matrices import Matrices
from .moving import listed, upload
from .operands import INPUT_GRAD, KINDS, Incoming, Operands
from .ranking import norms
from .terms import ALL, COLUMNS, INNER, ROWS, WHOLE, Pick, Term, Terms


class Geometry(NamedTuple):
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    groups: int

    def gradients(self, grad: Tensor, x: Tensor, weight: Tensor, kinds: Sequence[str]) -> list[Tensor]:
        """The exact ones, of real operands."""
        wanted = [kind in kinds for kind in KINDS]
        found = torch.ops.aten.convolution_backward(
            grad, x, weight, None, *self[:3], False, [0, 0], self.groups, [*wanted, False]
        )
        return [found[KINDS.index(kind)] for kind in kinds]


class Patches(Operands):
    """A convolution as the dense layer on its patches.

    That layer's input has a row for each output position, and a column for each input channel and kernel
    entry. Groups make its weight block-diagonal. Only `matrices` builds either of the two.

    Attributes:
        other: The kernel for the input's gradient, and the input for the kernel's.
        target: The other one of those, of which only the shape and the layout are read.
    """

    def __init__(
        self, incoming: Incoming, other: Tensor, kind: str, target: Tensor, geometry: Geometry
    ) -> None:
        self.incoming, self.other, self.kind = incoming, other, kind
        self.target, self.geometry = target, geometry
        self._kernel, self._input = (other, target) if kind == INPUT_GRAD else (target, other)
        examples, channels, height, width = incoming.values.shape
        positions, entries = examples * height * width, self._kernel.shape[1:].numel() * geometry.groups
        self.shape = (positions, channels, entries) if kind == INPUT_GRAD else (channels, positions, entries)

    def replace(self, incoming: Tensor, other: Tensor) -> Self:
        target = self.target[: len(incoming)] if self.kind == INPUT_GRAD else self.target
        return type(self)(Incoming(incoming), other, self.kind, target.to(other), self.geometry)

    def zeros(self) -> Tensor:
        return torch.zeros_like(self.target)

    def _places(self) -> tuple[Tensor, torch.Size]:
        """Where the entries of one example's patches lie in its padded input, and that input's shape.

        Gathering and adding by these is several times quicker on a CPU than `unfold` and `fold` are.
        """
        (channels, *sides), padding = self._input.shape[1:], self.geometry.padding
        shape = torch.Size([channels, *(side + 2 * more for side, more in zip(sides, padding, strict=True))])
        places = torch.arange(shape.numel(), device=self.other.device).view(shape)
        return self._windows(self._windows(places, 0), 1).permute(1, 2, 0, 3, 4).flatten(), shape

    def _padded(self, x: Tensor, sign: int = 1) -> Tensor:
        top, left = (sign * each for each in self.geometry.padding)
        return F.pad(x, (left, left, top, top)) if top or left else x

    def _windows(self, x: Tensor, axis: int) -> Tensor:
        """A view in which dimension 1 + `axis` is the output's, and a new last one the kernel's."""
        stride, dilation = self.geometry.stride[axis], self.geometry.dilation[axis]
        return x.unfold(1 + axis, dilation * (self._kernel.shape[2 + axis] - 1) + 1, stride)[..., ::dilation]

    def matrices(self) -> tuple[Tensor, Tensor]:
        grad, groups = self.incoming.values.permute(0, 2, 3, 1).flatten(0, 2), self.geometry.groups
        if self.kind != INPUT_GRAD:
            return grad.t(), self._padded(self.other).flatten(1).index_select(1, self._places()[0]).view(
                self.shape[1:]
            )
        kernel = self.other.flatten(1)
        return grad, torch.block_diag(*kernel.chunk(groups)) if groups > 1 else kernel

    def folded(self, product: Tensor) -> Tensor:
        shape, groups = self.target.shape, self.geometry.groups
        if self.kind == INPUT_GRAD:
            places, padded = self._places()
            sums, parts = product.new_zeros(shape[0], padded.numel()), product.reshape(shape[0], len(places))
            return self._padded(sums.scatter_add_(1, places.expand_as(parts), parts).unflatten(1, padded), -1)
        blocks = product.unflatten(1, (groups, -1)).unflatten(0, (groups, -1)).diagonal(0, 0, 2)
        return blocks.movedim(2, 0).reshape(shape)

    def norms_of_b(self, of_rows: bool, norm: str) -> Tensor:
        if self.kind == INPUT_GRAD:
            by_group = self.other.flatten(1).unflatten(0, (self.geometry.groups, -1))
            return norms(by_group, (2 if of_rows else 1,), norm).flatten()
        # A patch spans all channels, and a column all examples. What is left is a sum over windows.
        sums = norms(self.other, (int(of_rows),), norm)
        sums = self._padded(sums if norm == "l1" else sums.square_())
        for axis in (1, 0):
            windows = self._windows(sums, axis)
            if of_rows:
                sums = windows.movedim(3, 0).contiguous().sum(0)
            else:  # a running sum, in which the padding's zeros cannot break a tie by rounding
                sums = windows.cumsum(1 + axis).select(1 + axis, -1).movedim(2, 1 + axis)
        return (sums if norm == "l1" else sums.sqrt()).flatten()

    def multiply(self, terms: Terms) -> Tensor:
        grad, other = self.incoming.values, self.other
        if not terms:
            return self.guarded(self.zeros())
        if grad.is_complex():  # torch's kernel takes real operands only
            return self.folded(Matrices(*self.matrices(), self.kind).multiply(terms))
        if terms is WHOLE:
            return self._convolved(grad, self._kernel)
        terms = self.looked_up(terms)
        if grad.dtype == torch.float16 and any(pick.scale is not None for pick in terms[0]):
            # A scaled entry could overflow, though its products would not.
            return self.replace(grad.float(), other.float()).multiply(terms).half()
        if self.kind != INPUT_GRAD:
            return self.guarded(self._of_kernel(terms))
        result = self._of_input(terms[0])
        for term in terms[1:]:
            result += self._of_input(term)
        return self.guarded(result)

    def _convolved(self, grad: Tensor, kernel: Tensor) -> Tensor:
        return self.geometry.gradients(grad, self._input, kernel, [self.kind])[0]

    def _of_input(self, term: Term) -> Tensor:
        grad, kernel = self._at_positions(ROWS, term.rows), self.other
        if term.inner.scale is not None or term.columns is not ALL or self.geometry.groups > 1:
            kernel = kernel * self._on_kernel(INNER, term.inner, term.columns)
        if (channels := self._channels([term.inner])) is not None:
            grad, kernel = grad.index_select(1, channels), kernel.index_select(0, channels)
        return self._convolved(grad, kernel)

    def _of_kernel(self, terms: Terms) -> Tensor:
        grad = self._at_positions(INNER, terms[0].inner)
        if (channels := self._channels([term.rows for term in terms])) is None:
            result = self._convolved(grad, self.target)
        else:
            some = self._convolved(grad.index_select(1, channels), self.target[: len(channels)])
            result = self.zeros().index_copy_(0, channels, some)
        if terms[0].rows is ALL:
            return result
        masks = [self._on_kernel(ROWS, term.rows, term.columns) for term in terms]
        return result.mul_(sum(masks[1:], masks[0]))

    def _at_positions(self, dimension: int, pick: Pick) -> Tensor:
        """G, with each position times its weight."""
        grad = self.incoming.values
        if pick is ALL:
            return grad
        return grad * self.weights(dimension, pick).to(grad.dtype).view(len(grad), 1, *grad.shape[2:])

    def _on_kernel(self, dimension: int, channels: Pick, entries: Pick) -> Tensor:
        """The weight of each element of the kernel, in its shape."""
        groups = self.geometry.groups
        found = self.weights(dimension, channels).view(groups, -1, 1)
        found = found * self.weights(COLUMNS, entries).view(groups, 1, -1)
        return found.to(self.other.dtype).view(self._kernel.shape)

    def _channels(self, picks: Sequence[Pick]) -> Tensor | None:
        """The output channels in these picks, if the others can be left out of the convolution."""
        if picks[0].index is None or self.geometry.groups > 1:
            return None
        found = torch.cat([upload(listed(pick.index), self.other) for pick in picks])
        return found if len(found) else None
