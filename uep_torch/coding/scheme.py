"""`Scheme`: the base of every code, built in or written by a user."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .._support.checks import problems_of
from ..kernels import upload
from .options import Options, option_problems
from .plan import Plan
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
    #: The family's quicker coder, if it has one.
    _coder: ClassVar[Any] = None
    #: Whether results are rescaled even without `rescale`, and whether that is by at most 10.
    _always_rescaled: ClassVar[bool] = False
    _limits_gains: ClassVar[bool] = True
    #: Whether task w is always worker w's, and whether building the scheme is part of checking a config.
    _keeps_workers: ClassVar[bool] = False
    _is_built_at_once: ClassVar[bool] = False
    #: Options that every member of a family has, which runs are named by only if they are changed.
    _common_options: ClassVar[Mapping[str, Any]] = Options()

    def __init__(self, settings: SchemeSettings) -> None:
        self._settings = settings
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
                f"{settings.name!r} cannot use {workers} workers on {blocks} blocks; set workers to "
                f"{wanted}, or change the number of blocks with {settings.counted_by}"
            )

    @classmethod
    def _option_problems(cls, settings: SchemeSettings) -> list[str]:
        wrong = list(option_problems(settings.options, cls.default_options, settings.name))
        return wrong or problems_of(lambda: cls.check_options({**cls.default_options, **settings.options}))

    @property
    def reply_chances(self) -> np.ndarray:
        """(workers,) each worker's chance of meeting the deadline with one block's work.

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
