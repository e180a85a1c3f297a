"""Really encoding one product and decoding its replies, with checks of what the scheme returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .block_code import BlockCode, BlockState
from .plan import Outcome, Plan, Shape, flip
from .scheme import Scheme, SchemeError
from .tasks import Batch, Tasks


class Codec:
    """One encoded product. A backend has `tasks` multiplied, and passes the replies to `decode`."""

    def __init__(self, a: Tensor, b: Tensor, scheme: Scheme, plan: Plan) -> None:
        self._scheme, self._dtype = scheme, a.dtype
        found = scheme.encode(*flip(a.to(plan.dtype), b.to(plan.dtype), plan), plan)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[0], Sequence)):
            raise scheme._must_return("encode", "a list of pairs and a state, as in `return pairs, None`")
        pairs, self._state = found
        self.tasks = pairs if isinstance(pairs, Tasks) else self._checked(pairs, plan.dtype)

    def _checked(self, pairs: Sequence[Any], dtype: torch.dtype) -> Tasks:
        scheme = self._scheme
        if len(pairs) != scheme.workers:
            raise scheme._must_return(
                "encode", f"{scheme.workers} pairs, one for each worker, not {len(pairs)}"
            )
        for worker, pair in enumerate(pairs):
            if not _can_multiply(pair, dtype):
                wanted = f"pairs of {dtype} matrices, or of complex ones, that can be multiplied"
                remedy = ". For more precision, set working_dtype" * (dtype.to_real() != torch.float64)
                raise scheme._must_return(
                    "encode", f"{wanted}, but worker {worker} has {_described(pair)}{remedy}"
                )

        def one_by_one(workers: Sequence[int]) -> Iterator[Batch]:
            return (Batch([worker], pairs[worker][0][None], pairs[worker][1][None]) for worker in workers)

        return Tasks(scheme.workers, one_by_one)

    def multiply(self, workers: Sequence[int]) -> dict[int, Tensor]:
        """These workers' replies, computed in this process."""
        replies: dict[int, Tensor] = {}
        for batch in self.tasks.batches(workers):
            replies.update(zip(batch.workers, torch.bmm(batch.left, batch.right).unbind(), strict=True))
        return replies

    def decode(self, replies: Mapping[int, Tensor], outcome: Outcome) -> Tensor:
        """The result in the operands' dtype, from the outcome's replies by worker."""
        scheme, state, gains = self._scheme, self._state, outcome.gains
        if isinstance(state, BlockState) and type(scheme).decode is BlockCode.decode:
            state, gains = state._replace(gains=gains), None
        result = scheme.decode(dict(sorted(replies.items())), state)
        return _finished(scheme, "decode", result, outcome.plan, gains, self._dtype)


def simulated(a: Tensor, b: Tensor, scheme: Scheme, outcome: Outcome) -> Tensor | None:
    """What `Codec.decode` would give, by the scheme's own `simulate`, if that gives anything."""
    result = scheme.simulate(*flip(a, b, outcome.plan), outcome.replies, outcome.plan)
    return (
        None
        if result is None
        else _finished(scheme, "simulate", result, outcome.plan, outcome.gains, a.dtype)
    )


def _finished(
    scheme: Scheme, method: str, result: Any, plan: Plan, gains: np.ndarray | None, dtype: torch.dtype
) -> Tensor:
    if gains is not None and isinstance(scheme, BlockCode):
        raise SchemeError(
            f"rescale scales each block, which it cannot do in the result of {type(scheme).__name__}'s own "
            f"{method}; drop rescale, or that method"
        )
    if not (isinstance(result, Tensor) and result.shape == plan.shape[::2]):
        raise scheme._must_return(method, f"a tensor of shape {plan.shape[::2]}, not {_described(result)}")
    if result.is_complex() and not dtype.is_complex:
        result = torch.real(result)
    result = result if gains is None else result * gains.item()
    return (result.t() if plan.flipped else result).to(dtype).contiguous()


def work_of(scheme: Scheme, shape: Shape | None, kind: str) -> Sequence[float]:
    """`Scheme._work`. If the scheme has no formula, its tasks are built and weighed."""
    if "_work" in scheme._shortcuts:
        return scheme._work(shape, kind)
    m, n, p = shape = shape or (scheme.blocks,) * 3
    with torch.random.fork_rng([]):
        plan = scheme._plan(0, kind, shape, scheme.working_dtype)
        operands = flip(torch.ones(m, n, device="cpu"), torch.ones(n, p, device="cpu"), plan)
        tasks = Codec(*operands, scheme, plan).tasks
    return [max(1, multiply_adds(*pair)) * scheme.blocks / (m * n * p) for pair in tasks]


def multiply_adds(left: Tensor, right: Tensor) -> int:
    """The real multiply-adds of `left @ right`. A complex one takes four."""
    return left.numel() * right.shape[1] * (4 if left.is_complex() else 1)


def _can_multiply(pair: Any, dtype: torch.dtype) -> bool:
    return (
        isinstance(pair, Sequence)
        and len(pair) == 2
        and all(isinstance(x, Tensor) and x.dim() == 2 for x in pair)
        and pair[0].dtype == pair[1].dtype
        and pair[0].dtype in (dtype, dtype.to_complex())
        and pair[0].shape[1] == pair[1].shape[0]
    )


def _described(value: Any) -> str:
    if isinstance(value, list | tuple):
        return " and ".join(map(_described, value[:3])) or "nothing"
    return f"{tuple(value.shape)} of {value.dtype}" if isinstance(value, Tensor) else type(value).__name__
