"""Tables as text."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any


def table(records: Sequence[Mapping[str, Any]]) -> str:
    """An aligned Markdown table."""
    names = list(records[0])
    rows = [
        list(map(in_markdown, names)),
        *([f"{r[n]:.3g}" if isinstance(r[n], float) else in_markdown(r[n]) for n in names] for r in records),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def in_markdown(value: object) -> str:
    """A value as one cell of a Markdown table."""
    return " ".join(str(value).replace("|", "\\|").splitlines())


def as_cell(text: str) -> str:
    """Text for a CSV file. A spreadsheet would run it as a formula, unless it starts with an apostrophe."""
    return f"'{text}" if re.match(r"'*[-+=@\t\r]", text) else text


def from_cell(cell: str) -> str:
    return cell[1:] if re.match(r"'+[-+=@\t\r]", cell) else cell
