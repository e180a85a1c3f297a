"""`GradientCode`: a gradient code as its field writes it, with a matrix and a decoder."""

from __future__ import annotations

import functools
import operator
import traceback
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import is_count, is_out_of_memory, unknown
from ..kernels.moving import upload
from ..kernels.operands import STEP, Operands
from ..kernels.terms import Pick, Term, Terms
from .decoder import ERROR_LIMIT
from .least_squares import LeastSquares
from .options import Options
from .partitions.cuts import cuts
from .plan import Outcome, Plan, Recovery, Shape
from .scheme import Scheme, SchemeError
from .scheme_settings import MAX_WORKERS, SchemeSettings

DECODERS = ("optimal", "one-step")
#: Weights that are all this near to 1 count as exact.
_EXACT = 1e-7
_EPS64, _EPS32 = (float(np.finfo(dtype).eps) for dtype in (np.float64, np.float32))


class Solution(NamedTuple):
    """The factor on each reply, the weight that this gives each part, and `Product.recovered`."""

    factors: np.ndarray
    weights: np.ndarray
    share: float


@functools.lru_cache(256)
def _part_sizes(examples: int, parts: int) -> np.ndarray:
    return np.diff(cuts(examples, parts))


class GradientCode(Scheme):
    """A code in which worker w keeps the parts of the batch in row w of a matrix.

    The batch is cut into K nearly equal runs of examples. A worker replies with its row's combination of
    their gradients, and the server combines the replies. A subclass writes `matrix`, and may write `factors`.

    A config's `workers` sets W, which is otherwise `sum(class_sizes)`. The latency is the time for 1/W of the
    batch. Every subclass has two options without naming them: `decoder`, which is `"optimal"` for least
    squares or `"one-step"` for one factor on all replies, and `code_seed`, which seeds `matrix`.

    Attributes:
        workers: W.
        blocks: K, once `matrix` has returned.

    Examples:
        >>> import numpy as np, torch
        >>> import uep_torch as uep
        >>> class Pairs(uep.GradientCode):
        ...     def matrix(self, rng):  # two workers hold each part
        ...         return np.eye(self.workers // 2).repeat(2, axis=0)
        >>> uep.register_scheme("pairs", Pairs)
        >>> losses = torch.ones(2, requires_grad=True)
        >>> uep.coded_mean(losses, uep.UEPConfig(scheme="pairs", workers=4, quorum=3)).backward()
        >>> losses.grad.tolist()
        [0.5, 0.5]
    """

    fixed_partition, gradient_code = "cxr", True
    _keeps_workers = _is_built_at_once = True
    _common_options = Options(decoder="optimal", code_seed=0)
    default_options: ClassVar[Mapping[str, Any]] = _common_options

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        cls.default_options = Options({**cls._common_options, **cls.default_options})

    def __init__(self, settings: SchemeSettings) -> None:
        super().__init__(settings)
        if self._lost or type(self).chance is not GradientCode.chance:
            raise SchemeError(
                f"the gradient code {type(self).__name__} overrides a method of Scheme, which its matrix and "
                "factors replace; write only those, or subclass Scheme with gradient_code = True"
            )
        rng = np.random.default_rng(int(self.options["code_seed"]))
        self._matrix = self._checked(self._call("matrix", rng))
        self.blocks = self._matrix.shape[1]
        #: Each worker's parts, as the bits of a number.
        self._held = [int.from_bytes(row) for row in np.packbits(self._matrix != 0, axis=1)]
        self._has_own_factors = type(self).factors is not GradientCode.factors
        self._is_monotone = not self._has_own_factors and self.options["decoder"] == "optimal"
        self._ends_early = self._skips_late_replies = self._is_monotone or self._has_own_factors
        self._solutions = functools.lru_cache(max(16, 2**16 // max(self._matrix.shape)))(self._solve)

    @abstractmethod
    def matrix(self, rng: np.random.Generator) -> np.ndarray:
        """Define the code. It is called once for a config.

        Args:
            rng: A generator that is seeded by the option `code_seed`.

        Returns:
            A real or boolean (W, K) array, with any number K of parts. Some worker must hold each part.
        """

    def factors(self, replied: list[int]) -> Sequence[float] | np.ndarray:
        """Decode. By default the option `decoder` says how; override it for a decoder of your own.

        The parts' weights are the factors times the replies' rows of the matrix. With a decoder of your own,
        the wait ends early only if they are all 1. The result is cached, so it must depend only on `replied`.

        Args:
            replied: The workers that have replied, in ascending order. There is at least one.

        Returns:
            A number for each.
        """
        return self._factors(replied, _EPS64)

    def _factors(self, replied: list[int], eps: float) -> np.ndarray:
        if self.options["decoder"] == "optimal":
            return self._optimal_factors(replied, eps)
        total = self._matrix[replied].sum()
        return np.full(len(replied), self.blocks / total if total else 0.0)

    def _optimal_factors(self, replied: list[int], eps: float) -> np.ndarray:
        return self._least_squares.factors(replied, eps / ERROR_LIMIT)

    @functools.cached_property
    def _least_squares(self) -> LeastSquares:
        return LeastSquares(self._matrix)

    def _solve(self, workers: tuple[int, ...], eps: float) -> Solution:
        replied = list(workers)
        factors = self._own_factors(replied) if self._has_own_factors else self._factors(replied, eps)
        weights = factors.dot(self._matrix.take(replied, 0))
        held = self._count_held(replied)
        if held == self.blocks and np.abs(weights - 1).max() <= _EXACT:
            return Solution(factors, np.ones(self.blocks), 1.0)
        return Solution(factors, weights, min(held, self.blocks - 1) / self.blocks)

    def _solution(self, replied: Sequence[int], plan: Plan) -> Solution:
        """Only a product is decoded in the operands' precision. `coded_mean` needs none."""
        return self._solutions(tuple(replied), _EPS64 if plan.kind == STEP else plan.eps)

    def _is_surely_exact(self, replied: Sequence[int]) -> bool:
        """Whether the code's construction alone shows that these replies give every weight 1."""
        return False

    def _count_held(self, replied: Sequence[int]) -> int:
        return functools.reduce(operator.or_, map(self._held.__getitem__, replied)).bit_count()

    def _expected_errors(self) -> np.ndarray | None:
        """(workers + 1,) the weights' mean squared error from 0, 1, ... random replies, in closed form."""
        return None

    def _fault(self, method: str, problem: str) -> SchemeError:
        return SchemeError(f"in the scheme {type(self).__name__}, {method} {problem}")

    def _call(self, method: str, argument: Any) -> Any:
        """Call a subclass's method. An exception is reported with the last line of its file that ran."""
        try:
            return getattr(self, method)(argument)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            frames = traceback.extract_tb(error.__traceback__)[1:]
            lines = [
                f" ({Path(f.filename).name}, line {f.lineno})"
                for f in frames
                if f.filename == frames[0].filename
            ]
            raise self._fault(
                method, f"raised {type(error).__name__}: {error}{''.join(lines[-1:])}"
            ) from error

    def _checked(self, given: Any) -> np.ndarray:
        matrix = _real_array(given)
        if matrix is None or matrix.ndim != 2 or len(matrix) != self.workers or not matrix.size:
            found = type(given).__name__ if matrix is None else f"the shape {matrix.shape}"
            raise self._fault(
                "matrix",
                f"must return a real or boolean array with a row for each of {self.workers} workers, not "
                f"{found}",
            )
        for worker, part in np.argwhere(~np.isfinite(matrix))[:1]:
            raise self._fault(
                "matrix",
                f"has {matrix[worker, part]} for worker {worker} and part {part}; all must be finite",
            )
        for part in np.flatnonzero(~matrix.any(0))[:1]:
            raise self._fault(
                "matrix",
                f"gives part {part} to no worker, so its examples would never be trained on; give each part "
                "to one",
            )
        if self.options["decoder"] == "one-step" and matrix.min() < 0:
            raise self._fault(
                "matrix", "has negative entries, which the decoder 'one-step' cannot use; choose 'optimal'"
            )
        return matrix

    def _own_factors(self, replied: list[int]) -> np.ndarray:
        factors = _real_array(given := self._call("factors", list(replied)))
        if factors is None or factors.shape != (len(replied),) or not np.isfinite(factors).all():
            raise self._fault(
                "factors",
                f"must return a finite number for each of the {len(replied)} replies, not {given!r}",
            )
        return factors

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        return blocks

    @classmethod
    def _settings_for(cls, fields: Mapping[str, Any]) -> SchemeSettings:
        workers = fields["workers"] or cls.default_workers(sum(fields["class_sizes"]))
        # The clock's unit of work is 1/W of the batch, whatever the matrix.
        return SchemeSettings(**{**fields, "blocks": workers, "workers": workers, "partition": "cxr"})

    @classmethod
    def _reads(cls, settings: SchemeSettings) -> set[str]:
        return {
            "rescale",
            *["class_sizes"] * (settings.workers == cls.default_workers(sum(settings.class_sizes))),
        }

    @classmethod
    def _problems(cls, settings: SchemeSettings, changed: Set[str]) -> Iterator[str]:
        yield from (wrong := cls._option_problems(settings))
        options = {**cls.default_options, **settings.options}
        if not wrong and options["decoder"] not in DECODERS:
            yield unknown("decoder", options["decoder"], DECODERS)
        if not wrong and not is_count(options["code_seed"], 0):
            yield f"the option code_seed must be a whole number from 0 up, not {options['code_seed']}"
        if settings.workers > MAX_WORKERS:
            yield f"{settings.workers} workers are past the limit of {MAX_WORKERS}; set workers"
        elif wanted := cls.workers_wanted(settings.workers, settings.blocks):
            yield f"{settings.scheme!r} cannot use {settings.workers} workers; set workers to {wanted}"

    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[list[tuple[Tensor, Tensor]], Any]:
        part_of, pairs = np.arange(self.blocks).repeat(_part_sizes(len(b), self.blocks)), []
        for row in self._matrix:
            index = upload(held := np.flatnonzero(row[part_of]), a)
            left = a.index_select(1, index) * self.constant(row[part_of[held]], a)
            pairs.append((left, b.index_select(0, index)))
        return pairs, plan

    def enough(self, replied: list[int], plan: Plan) -> bool:
        return self.share(replied, plan) == 1

    def share(self, replied: list[int], plan: Plan) -> float:
        return self._solution(replied, plan).share if replied else 0.0

    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        stacked = torch.stack([*replies.values()])
        return torch.tensordot(
            self.constant(self._solution(list(replies), state).factors, stacked), stacked, 1
        )

    def chance(self, received: int) -> float:
        return float(received > 0)

    def _recovery(self, replied: list[int], plan: Plan) -> Recovery:
        if replied and plan.kind == STEP and self._is_monotone and self._is_surely_exact(replied):
            return Recovery((0,), 1.0)  # no factors are needed, since nothing is decoded with them
        return Recovery((0,) if replied else (), self.share(replied, plan))

    def _terms(self, outcome: Outcome, operands: Operands) -> Terms:
        if outcome.share == 1:
            return self._everything(outcome, operands)
        weights = self._solution(outcome.replies, outcome.plan).weights * outcome.gain
        weights = weights.repeat(_part_sizes(operands.shape[1], self.blocks))
        return [
            Term(
                inner=Pick(None, weights) if weights.all() else Pick(at := weights.nonzero()[0], weights[at])
            )
        ]

    def _work(self, shape: Shape | None, kind: str) -> Sequence[float]:
        """In units of 1/W of the batch. An idle worker is charged a little, so that `inf` stays `inf`."""
        return (np.count_nonzero(self._matrix, axis=1).clip(1e-9) * self.workers / self.blocks).tolist()

    def _surely_exact(self, received: int) -> bool:
        everyone = tuple(range(self.workers))
        return received == self.workers and all(
            self._solutions(everyone, eps).share == 1 for eps in (_EPS64, _EPS32)
        )


def _real_array(given: Any) -> np.ndarray | None:
    try:
        array = np.asarray(given)
    except (ValueError, TypeError, RuntimeError):
        return None
    return array.astype(float) if array.dtype.kind in "biuf" else None
