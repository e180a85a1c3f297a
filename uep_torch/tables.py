"""Tables as text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any


def table(records: Sequence[Mapping[str, Any]]) -> str:
    """An aligned Markdown table."""
    names = list(records[0])
    rows = [
        names,
        *([f"{r[n]:.3g}" if isinstance(r[n], float) else str(r[n]) for n in names] for r in records),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)
