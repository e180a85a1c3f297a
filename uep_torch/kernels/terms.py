"""Terms: the one form of every built-in scheme's result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

#: The dimensions of the product of an (m, n) and an (n, p) matrix, in the order of their sizes.
ROWS, INNER, COLUMNS = range(3)
UNRANKED = "none"


class Pick(NamedTuple):
    """Some indices of one dimension, each with a weight.

    Attributes:
        index: None for all; an array or a tensor of distinct indices; or a list of (start, stop) spans.
        scale: An array or a tensor with a weight for each of those, or None for ones.
        norm: The spans are places in the ranking by this norm, from the largest down.
    """

    index: Any = None
    scale: Any = None
    norm: str = UNRANKED


ALL = Pick()


class Term(NamedTuple):
    """The product over some rows, inner indices and columns, and zero elsewhere.

    A result is one term that picks inner indices, or else terms that pick rows, which no two of them share.
    """

    rows: Pick = ALL
    inner: Pick = ALL
    columns: Pick = ALL


Terms = Sequence[Term]
#: The exact product.
WHOLE: Terms = (Term(),)
