"""One backward pass through one layer: sample, then code, then report."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import observing, sampling
from .._support.checks import is_capturing
from ..config import UEPConfig
from ..product import approximate, require_capturable, sparsified
from ..product.record import Record
from .operation import INPUT_GRAD, WEIGHT_GRAD, Operands, Operation
from .policy import Policy, decide


class BackwardPass:
    """Computes a layer's gradients under their configs, and holds what their products share.

    Args:
        configs: The config of each kind of gradient.
        seed: The layer's draw in the forward pass.
        report: Is given each finished product, if anything observes.
    """

    def __init__(
        self,
        operation: Operation,
        operands: Operands,
        configs: Mapping[str, UEPConfig],
        *,
        seed: int,
        report: observing.Report,
    ) -> None:
        self.operation, self.operands, self.configs = operation, operands, configs
        self.seed, self.report = seed, report
        self._norms: Tensor | None = None
        self._range: tuple[Tensor | None, bool] | None = None
        #: The kinds of gradient of which some product has lost something.
        self._lossy: set[str] = set()

    def gradients(self, kinds: Sequence[str]) -> list[Tensor]:
        if self.operation.is_dense or not any(map(self._examples_kept, kinds)):
            found = self.operation.by_products(self.operands, kinds, self._multiply)
        else:
            found = [self._convolution_gradient(kind) for kind in kinds]
        # Losing a block must not hide an inf or a NaN in the incoming gradient from `GradScaler`.
        if self._lossy and (overflow := self._gradient_range()[0]) is not None:
            for kind, gradient in zip(kinds, found, strict=True):
                if kind in self._lossy:
                    gradient.add_(overflow)
        return found

    def _multiply(self, kind: str, a: Tensor, b: Tensor, piece: int | None) -> Tensor:
        """One product, sampled here if its config asks for that."""
        config, seed = self.configs[kind], self._seed_of(kind, piece)
        if config.sample == 1:
            shrink, is_zero = None, a.is_cpu and (self._range or self._gradient_range())[1]
        else:
            examples = self.operation.geometry[0] if piece is None else len(a)
            norms = self._gradient_norms(config) if piece is None else None
            shrink, is_zero = functools.partial(_sample, kind, config, seed, examples, norms), False
        result, whole = approximate(
            a, b, config, seed=seed, kind=kind, a_is_zero=is_zero, shrink=shrink, report=self.report
        )
        if not whole:
            self._lossy.add(kind)
        return result

    def _examples_kept(self, kind: str) -> int:
        """How many of a convolution's examples are drawn; 0 if it keeps all, or has to draw rows instead."""
        grad, fraction = self.operands.grad, self.configs[kind].sample
        count = sampling.count_kept(fraction, len(grad))
        return count if count < len(grad) and grad.numel() and not grad.is_meta else 0

    def _convolution_gradient(self, kind: str) -> Tensor:
        """A convolution draws its examples before it unfolds them."""
        if not (count := self._examples_kept(kind)):
            return self.operation.by_products(self.operands, [kind], self._multiply)[0]
        config, (grad, x, weight) = self.configs[kind], self.operands
        require_capturable(grad, config)
        grad, other = sparsified(grad, weight if kind == INPUT_GRAD else x, config, kind)
        weights = self._gradient_norms(config)
        weights = sampling.norms(grad.flatten(1)) if weights is None else weights
        products: list[observing.Product] = []
        if kind == INPUT_GRAD:
            drawn = sampling.draw(weights, count, self._seed_of(kind, None)).in_range(grad.dtype, weights)
            kept = Operands(drawn.scaled(grad), x[:count], other)  # only the shape of the input is read
            result = drawn.spread(drawn.restored(self._coded_sample(kind, kept, drawn, products)))
        else:
            both = sampling.norms(other.flatten(1)).mul_(weights)
            drawn = sampling.draw(both, count, self._seed_of(kind, None), grad.dtype)
            drawn = drawn.in_range(grad.dtype, weights)
            kept = Operands(drawn.scaled(grad), other.index_select(0, drawn.indices), weight)
            result = drawn.restored(self._coded_sample(kind, kept, drawn, products))
        if products:
            error = functools.cache(lambda: self._error(kind, result))  # that of the whole gradient
            for product in products:
                self.report(product, error, drawn)
        return result

    def _coded_sample(
        self, kind: str, kept: Operands, drawn: sampling.Draw, products: list[observing.Product]
    ) -> Tensor:
        """A convolution's gradient on the examples that it kept. Its products are added to `products`."""
        config = self.configs[kind]
        if config.server.coder.is_plain:
            if observing.observers:
                products.append(observing.without_workers(kind, config.server.scheme.blocks, drawn.fraction))
            return self.operation.exact(kept, [kind])[0]

        def multiply(kind: str, a: Tensor, b: Tensor, piece: int | None) -> Tensor:
            result, whole = approximate(
                a,
                b,
                config,
                seed=self._seed_of(kind, piece),
                kind=kind,
                shrink=lambda a, b: sampling.Sample(a, b, drawn._replace(factor=None)),
                report=lambda product, *_: products.append(product),
            )
            if not whole:
                self._lossy.add(kind)
            return result

        return self.operation.by_products(kept, [kind], multiply)[0]

    def _error(self, kind: str, result: Tensor) -> observing.Error:
        return observing.error_against(
            lambda *operands: self.operation.exact(Operands(*operands), [kind])[0], self.operands, result
        )

    def _seed_of(self, kind: str, piece: int | None) -> int:
        return 2 * (self.seed if piece is None else (self.seed << 32) + piece) + (kind == WEIGHT_GRAD)

    def _gradient_norms(self, config: UEPConfig) -> Tensor | None:
        """The norms of the incoming gradient's first-dimension slices, or None if a threshold alters them."""
        if config.grad_threshold:
            return None
        if self._norms is None:
            self._norms = sampling.norms(self.operands.grad.flatten(1))
        return self._norms

    def _gradient_range(self) -> tuple[Tensor | None, bool]:
        if self._range is None:
            self._range = _inspect(self.operands.grad)
        return self._range


class PolicyPass(BackwardPass):
    """A backward pass in which policies decide the products. Their operands need not be the layer's.

    Args:
        policies: The policy of each kind of gradient.
    """

    def __init__(self, policies: Mapping[str, Policy], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.policies = policies

    def gradients(self, kinds: Sequence[str]) -> list[Tensor]:
        if is_capturing(self.operands.grad):
            raise RuntimeError(
                "a layer with a policy cannot be captured in a CUDA graph, which would never call the "
                "policy again. Leave it out of the capture, or use torch.compile(mode='reduce-overhead'), "
                "which does"
            )
        found = self.operation.by_products(self.operands, kinds, self._multiply)
        # New tensors, since autograd and optimizers write into gradients, and a policy may keep its results.
        overflow = self._gradient_range()[0]
        return [each.clone() if overflow is None else each + overflow for each in found]

    def _multiply(self, kind: str, a: Tensor, b: Tensor, piece: int | None) -> Tensor:
        given = a.detach() if a.requires_grad else a
        coded = functools.partial(self._coded, kind, piece, given)
        return decide(self.policies[kind], given, b.detach(), self.configs[kind], coded)

    def _coded(
        self, kind: str, piece: int | None, given: Tensor, a: Tensor, b: Tensor, config: UEPConfig, call: int
    ) -> tuple[Tensor, Record]:
        seed, record, shrink, is_zero = (
            self._seed_of(kind, piece) + (call << 128),
            Record(kind, a, b),
            None,
            False,
        )
        if config.sample < 1:
            is_whole = piece is None and len(a) == len(given)
            examples = self.operation.geometry[0] if is_whole else len(a)
            norms = None if config.grad_threshold else sampling.norms(a.t() if kind == WEIGHT_GRAD else a)
            shrink = functools.partial(_sample, kind, config, seed, examples, norms)
        elif a.is_cpu:
            is_zero = (self._gradient_range() if a is given and piece is None else _inspect(a))[1]
        result = approximate(
            a,
            b,
            config,
            seed=seed,
            kind=kind,
            a_is_zero=is_zero,
            shrink=shrink,
            report=self.report,
            record=record,
        )[0]
        return result, record


def _sample(
    kind: str, config: UEPConfig, seed: int, examples: int, norms: Tensor | None, a: Tensor, b: Tensor
) -> sampling.Sample:
    """The sample of a product's operands, given the `norms` of the incoming gradient's rows, if known."""
    # Workers' tasks must keep their sizes, and on a device, finding the zeros would make the host wait.
    skip_zeros = a.is_cpu and type(a) is Tensor and config.server.coder.is_plain
    if kind == WEIGHT_GRAD:
        return sampling.of_inner_indices(a, b, config.sample, seed, norms, skip_zeros=skip_zeros)
    return sampling.of_examples(a, b, config.sample, seed, examples, norms, skip_zeros=skip_zeros)


def _inspect(grad: Tensor) -> tuple[Tensor | None, bool]:
    """A scalar that is NaN if `grad` is not finite, and otherwise zero or None; and whether it is all zero.

    Values are read only on the CPU, where that costs no wait.
    """
    if not grad.numel():
        return None, True
    least, most = (torch.view_as_real(grad.resolve_conj()) if grad.is_complex() else grad).aminmax()
    if grad.is_cpu and type(least) is Tensor:
        low, high = least.item(), most.item()
        if math.isfinite(low) and math.isfinite(high):
            return None, low == high == 0
    return least * 0 + most * 0, False
