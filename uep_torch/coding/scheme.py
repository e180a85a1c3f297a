"""`Scheme`: the base of every code, built in or written by a user."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._support.checks import problems_of
from ..kernels.moving import upload
from ..kernels.operands import Operands
from ..kernels.terms import WHOLE, Pick, Term, Terms
from .options import Options, option_problems
from .plan import Draws, Outcome, Plan, Recovery, Shape
from .scheme_settings import SchemeSettings

MAX_BLOCKS = 1024


class SchemeError(ValueError):
    """A scheme returned something that cannot be used."""


class Scheme(ABC):
    """A way to turn one matrix product into tasks for workers, and their replies back into a result.

    Write `encode`, `enough` and `decode` in a subclass, and name it with `register_scheme`. The other methods
    are optional. The library makes one instance for each config and uses it for all of that config's
    products, so keep what belongs to one product in the state that `encode` returns.

    Attributes:
        blocks: K. A task that does 1/K of the product's multiply-adds is one block's work.
        workers: W, the number of tasks.
        grid: The config's numbers of tile rows and tile columns. With `rxc`, their product is K.
        options: `default_options`, overridden by the config's `options`.
        default_options: Set it to the scheme's own parameters and their defaults, such as `{"delta": 0.5}`.
            Each is a number, text, a bool or None, and a value that is given must have its default's type.
        fixed_partition: Set it to `"rxc"` if K is always the number of tiles in `grid`, or to `"cxr"` if it
            is always the sum of `class_sizes`. By default the config's `partition` decides.
        gradient_code: Set it to True to allow the scheme in `coded_mean`. Its tasks must then be sums over
            inner indices, each times a coefficient, as a worker's sum over its examples is. Autograd follows
            `b` through `encode` and `decode`, so detach whatever you rank by.
        assigns_workers: Set it to True to have task w go to worker w, and to read `reply_chances`. By default
            tasks are shuffled among the workers in each product.
        working_dtype: The least precision in which tasks are encoded, multiplied and decoded. Set it to
            `torch.float64` for a code that float32 cannot decode. Results keep the operands' dtype.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> class Halves(uep.Scheme):
        ...     "Even workers get the top half of A, and odd ones the bottom half."
        ...
        ...     def encode(self, a, b, plan):
        ...         halves = a.tensor_split(2)
        ...         return [(halves[worker % 2], b) for worker in range(self.workers)], None
        ...
        ...     def enough(self, replied, plan):
        ...         return {worker % 2 for worker in replied} == {0, 1}
        ...
        ...     def decode(self, replies, state):
        ...         halves = {worker % 2: reply for worker, reply in replies.items()}
        ...         return torch.cat([halves[0], halves[1]])
        >>> uep.register_scheme("halves", Halves)
        >>> config = uep.UEPConfig(scheme="halves", tmax=float("inf"))
        >>> uep.matmul(torch.ones(2, 3), torch.ones(3, 1), config).tolist()
        [[3.0], [3.0]]
    """

    default_options: ClassVar[Mapping[str, Any]] = Options()
    fixed_partition: ClassVar[str | None] = None
    gradient_code: ClassVar[bool] = False
    assigns_workers: ClassVar[bool] = False
    working_dtype: torch.dtype = torch.float32
    #: Each shortcut, and the methods that it stands in for. A subclass that overrides one of those loses the
    #: shortcut that it inherited. Of those that a class has, `_shortcuts` hold and `_lost` do not.
    _stands_in_for: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "_terms": ("encode", "decode", "enough", "share", "simulate"),
        "simulate": ("encode", "decode", "enough", "share"),
        "chance": ("enough", "share"),
        "share": ("enough",),
        "_work": ("encode",),
    }
    _shortcuts: ClassVar[Set[str]] = frozenset()
    _lost: ClassVar[Set[str]] = frozenset()
    #: Whether results are rescaled even without `rescale`.
    _always_rescaled: ClassVar[bool] = False
    #: `rescale` never divides by less than this, since rare parts would be too large to train on.
    _least_chance: ClassVar[float] = 0.1
    #: The parts of a product that are recovered or lost separately, and the fewest replies that end a wait.
    _part_count = _least_replies = 1
    #: Whether the wait ends once the replies give the whole product, and whether more replies then do too.
    _ends_early = _is_monotone = True
    #: Whether only the replies that were in when the wait ended are decoded.
    _skips_late_replies = False
    #: Whether task w is always worker w's, and whether building the scheme is part of checking a config.
    _keeps_workers: ClassVar[bool] = False
    _is_built_at_once: ClassVar[bool] = False
    #: Options that every member of a family has, which runs are named by only if they are changed.
    _common_options: ClassVar[Mapping[str, Any]] = Options()

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        if cls.working_dtype not in (torch.float32, torch.float64):
            raise TypeError(
                f"working_dtype must be torch.float32 or torch.float64, not {cls.working_dtype!r}"
            )
        own = {name for name in cls._stands_in_for if getattr(cls, name) is not vars(Scheme).get(name)}
        cls._lost = {
            name for name in own if any(cls._overrides(each, name) for each in cls._stands_in_for[name])
        }
        cls._shortcuts = own - cls._lost

    @classmethod
    def _overrides(cls, method: str, shortcut: str) -> bool:
        """Whether `method` comes from a later subclass than `shortcut` does."""
        return shortcut not in next(
            vars(each) for each in cls.__mro__ if {method, shortcut} & vars(each).keys()
        )

    def __init__(self, settings: SchemeSettings) -> None:
        self._settings = settings
        #: Whether each part is either recovered exactly or lost, as the loss formulas assume.
        self._exact_or_lost = type(self).share is Scheme.share
        self.blocks, self.workers, self.grid = settings.blocks, settings.workers, settings.grid
        self.options = Options({**self.default_options, **settings.options})

    @classmethod
    def _settings_for(cls, fields: Mapping[str, Any]) -> SchemeSettings:
        """What the scheme makes of a config's `CODE_FIELDS`."""
        partition = cls.fixed_partition or fields["partition"]
        blocks = math.prod(fields["grid"]) if partition == "rxc" else sum(fields["class_sizes"])
        default = cls.default_workers(blocks) if blocks <= MAX_BLOCKS else 0
        own = {
            "blocks": blocks,
            "workers": default and (fields["workers"] or default),
            "partition": partition,
        }
        return SchemeSettings(**{**fields, **own})

    @classmethod
    def _reads(cls, settings: SchemeSettings) -> set[str]:
        """Which of `rescale` and the `CODE_FIELDS` have an effect, apart from the workers and the options."""
        is_users = not cls.__module__.startswith("uep_torch.")  # it may read `grid`, whatever its partition
        return {settings.counted_by, *["grid"] * is_users, *["rescale"] * (not cls._always_rescaled)}

    @classmethod
    def _problems(cls, settings: SchemeSettings, changed: Set[str]) -> Iterator[str]:
        """What is wrong with the settings. A field that is neither read nor `changed` is never reported."""
        blocks, workers, sizes = settings.blocks, settings.workers, settings.class_sizes
        checked = changed | (cls._reads(settings) - {"grid"}) | {settings.counted_by}
        yield from cls._option_problems(settings)
        for name in ("window_probs", "class_shares"):
            if name in checked and (values := getattr(settings, name)) and len(values) != len(sizes):
                yield f"{name} has {len(values)} entries, but class_sizes has {len(sizes)} classes"
        if {"grid", "class_sizes"} <= checked and (tiles := math.prod(settings.grid)) != sum(sizes):
            total = sum(sizes)
            remedy = "; change one, or for coded_mean set partition='cxr'" * (
                cls.gradient_code and settings.is_tiled
            )
            yield (
                f"class_sizes {sizes} add up to {total} blocks, but the grid {settings.grid} has "
                f"{tiles}{remedy}"
            )
        if blocks > MAX_BLOCKS:
            yield f"{blocks} blocks are past the limit of {MAX_BLOCKS}; use a smaller grid or class_sizes"
        elif workers and (wanted := cls.workers_wanted(workers, blocks)):
            yield (
                f"{settings.scheme!r} cannot use {workers} workers on {blocks} blocks; set workers to "
                f"{wanted}, or change the number of blocks with {settings.counted_by}"
            )

    @classmethod
    def _option_problems(cls, settings: SchemeSettings) -> list[str]:
        wrong = list(option_problems(settings.options, cls.default_options, settings.scheme))
        return wrong or problems_of(lambda: cls.check_options({**cls.default_options, **settings.options}))

    @property
    def reply_chances(self) -> np.ndarray:
        """(workers,) each worker's chance of meeting the deadline with one block's work.

        With `machines`, that is after one block's work for each earlier task of its queue.

        It needs `assigns_workers`. It is worked out when the scheme is built, before `make_windows`.
        """
        if self._settings.reply_chances is None:
            raise SchemeError(
                f"the scheme {type(self).__name__} reads reply_chances; set assigns_workers = True"
            )
        return np.array(self._settings.reply_chances)

    @abstractmethod
    def encode(self, a: Tensor, b: Tensor, plan: Plan) -> tuple[Sequence[tuple[Tensor, Tensor]], Any]:
        """Make each worker's task: a pair of matrices, which the worker multiplies.

        Args:
            a: The (m, n) left operand, in `plan.dtype`. Do not change it.
            b: The (n, p) right operand, likewise.
            plan: What is known of this product, and its random numbers.

        Returns:
            A list of W pairs, and any state that `decode` needs. Both matrices of a pair have `plan.dtype`,
                or both have the complex dtype of the same precision.
        """

    @abstractmethod
    def enough(self, replied: list[int], plan: Plan) -> bool:
        """Say whether the server may stop waiting.

        Args:
            replied: The numbers of the workers that have replied, from 0.
            plan: The same plan that `encode` gets.

        Returns:
            True if these replies give the whole product, or if further ones would not improve the result.
        """

    @abstractmethod
    def decode(self, replies: Mapping[int, Tensor], state: Any) -> Tensor:
        """Turn replies into the result. It is called only if their `share` is above 0.

        Args:
            replies: The product of each pair that came back, by worker, in ascending order.
            state: What `encode` returned beside the pairs.

        Returns:
            The (m, p) result. If it is complex and the operands are real, its real part is used.
        """

    def share(self, replied: list[int], plan: Plan) -> float:
        """Say what fraction of the product these replies give. Override it to decode from too few.

        Args:
            replied: The numbers of the workers that have replied.
            plan: The same plan that `encode` gets.

        Returns:
            A number from 0 to 1, which `Product.recovered` reports. At 0 the result is zero, and at 1 the
                wait ends, so return 1 exactly when `enough` is true. By default it is 1 or 0, as `enough` is.
        """
        return float(bool(self.enough(replied, plan)))

    def simulate(self, a: Tensor, b: Tensor, replied: list[int], plan: Plan) -> Tensor | None:
        """Compute what `decode` would return in a quicker way, for the `simulated` backend.

        Args:
            a: The (m, n) left operand, in its own dtype.
            b: The (n, p) right operand.
            replied: The numbers of the workers that have replied. Their `share` is above 0.
            plan: What is known of this product.

        Returns:
            The (m, p) result, or None to encode, multiply and decode as usual, which is the default.
        """
        return None

    def chance(self, received: int) -> float | None:
        """Give the probability that some replies have a `share` above 0, for `rescale` and `analysis`.

        Args:
            received: The number of replies, which come from workers chosen at random.

        Returns:
            The probability, or None to have it estimated by simulation, which is the default.
        """
        return None

    @classmethod
    def default_workers(cls, blocks: int) -> int:
        """Choose W for a config that does not set `workers`.

        Args:
            blocks: K.

        Returns:
            W. By default it is 15.
        """
        return 15

    @classmethod
    def workers_wanted(cls, workers: int, blocks: int) -> str | None:
        """Check a config's number of workers.

        Args:
            workers: W.
            blocks: K.

        Returns:
            None if the scheme can use W workers, which is the default. Otherwise words for the error
                message that say what it needs, such as `"at least 9"`.
        """
        return None

    @classmethod  # noqa: B027 - optional
    def check_options(cls, options: Mapping[str, Any]) -> None:
        """Check the values of a config's options. Their names and types have been checked already.

        Args:
            options: `default_options`, overridden by the config's `options`.

        Raises:
            ValueError: A value cannot be used. The message becomes part of the config's error.
        """

    @staticmethod
    def constant(values: np.ndarray, like: Tensor) -> Tensor:
        """Copy coefficients to an operand's device, without waiting for a GPU.

        Args:
            values: Real or complex numbers, of any shape.
            like: The tensor whose device and dtype they take.

        Returns:
            The values as a tensor. If they are complex, so is its dtype, even if `like` is real.
        """
        if np.iscomplexobj(values):
            return upload(np.asarray(values, dtype=complex), like)
        return upload(np.asarray(values, dtype=float), like).to(like.dtype)

    # What the library asks of every scheme. A family of schemes overrides these.

    def _plan(self, seed: int, kind: str, shape: Shape, dtype: torch.dtype) -> Plan:
        return Plan(seed, kind, shape, dtype, Draws.of(seed, self.workers))

    def _recovery(self, replied: list[int], plan: Plan) -> Recovery:
        """What these workers' replies determine."""
        share = self.share(replied, plan) if replied or not self.workers else 0.0
        if not (isinstance(share, int | float | np.number) and 0 <= share <= 1):
            raise self._must_return("share", f"a number from 0 to 1, not {share!r}")
        if replied and "share" in self._lost:
            share = 1.0 if self.enough(replied, plan) else min(share, 1 - 1e-9)
        return Recovery((0,) if share else (), float(share))

    def _recovered_blocks(self, parts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(range(self.blocks)) if parts and self._exact_or_lost else ()

    def _terms(self, outcome: Outcome, operands: Operands) -> Terms:
        """What an outcome that recovers something decodes to. It is asked only if it is in `_shortcuts`."""
        raise NotImplementedError

    def _everything(self, outcome: Outcome, operands: Operands) -> Terms:
        """The `_terms` of a scheme that decodes the exact product."""
        return (
            WHOLE
            if outcome.gains is None
            else [Term(inner=Pick(None, outcome.gains.repeat(operands.shape[1])))]
        )

    def _picks_inner_indices(self, kind: str) -> bool:
        """Whether every result is a weighted sum over the inner indices, which `_terms` gives."""
        return "_terms" in self._shortcuts

    def _work(self, shape: Shape | None, kind: str) -> Sequence[float]:
        """The multiply-adds of each task, in units of 1/K of the product's. No shape means an even one."""
        raise NotImplementedError

    def _task_work(self, work: Sequence[float], plan: Plan) -> Sequence[float]:
        """The work of each of a plan's tasks, from what `_work` returned."""
        return work

    def _surely_exact(self, received: int) -> bool:
        """Whether any `received` replies give the exact product. `chance` may ignore ill-conditioned sets."""
        return self._exact_or_lost and received == self.workers and self.chance(received) == 1

    def _must_return(self, method: str, wanted: str) -> SchemeError:
        return SchemeError(f"in the scheme {type(self).__name__}, {method} must return {wanted}")
