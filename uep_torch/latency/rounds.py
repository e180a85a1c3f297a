"""`at_step`: which round of a trace the products meet."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from .._support.checks import is_count

# Global and not thread-local, because autograd runs a GPU's backward pass on a thread of its own.
_open: list[int] = []


@contextlib.contextmanager
def at_step(step: int) -> Iterator[None]:
    """Have every product inside a `with` block meet one round of a `Trace`.

    Products are computed in the backward pass, so call `backward()` inside the block. Outside it, each
    product draws a round from its seed. Other latency models ignore it.

    Args:
        step: The round, from 0. Past the trace's end it starts again.

    Yields:
        Nothing.

    Raises:
        ValueError: `step` is not a whole number from 0 up.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> trace = uep.Trace([[1.0] * 9, [5.0] * 9])
        >>> layer = uep.UEPLinear(20, 2, config=uep.UEPConfig(scheme="uncoded", latency=trace, tmax=9))
        >>> for step in range(3):
        ...     with uep.at_step(step), uep.observe() as products:
        ...         layer(torch.randn(8, 20)).sum().backward()
        ...     print(products[0].time)
        1.0
        5.0
        1.0
    """
    if not is_count(step, 0):
        raise ValueError(f"at_step takes a whole number from 0 up, not {step!r}")
    _open.append(int(step))
    try:
        yield
    finally:
        _open.pop()


def current_step() -> int | None:
    return _open[-1] if _open else None
