"""Files of measured times, as people, spreadsheets and `Empirical.save` write them.

Where a file can be read in two ways, it is refused: a wrong guess would go unnoticed.
"""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..files import read_text

FORMAT_VERSION = 1
_VERSION = re.compile(r"# uep-torch times, format (\d+)")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_INFINITY = re.compile(r"\+?(inf|infinity|∞)", re.IGNORECASE)
_LIKE_A_VALUE = re.compile(
    r"[-+−<>~]?[OolI]?[.,]?\d\S*( \S{1,3}| \w*sec\w*)?|nan|n/?a|null|none|#\S+|time[d ]*out|fail\w*|error",
    re.IGNORECASE,
)
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_TIME_NAME = re.compile(r"time(?!stamp|out)|latenc|duration|elapsed|delay|second|\bs\b|\bms\b", re.IGNORECASE)


class _Line(NamedTuple):
    number: int
    text: str


class _Fault(Exception):
    def __init__(self, line: _Line, problem: str) -> None:
        super().__init__(f"line {line.number}: {problem}")


def format_times(times: Iterable[float]) -> str:
    return "".join(f"{line}\n" for line in (f"# uep-torch times, format {FORMAT_VERSION}", "seconds", *times))


def read_times(path: Path, column: str | None = None) -> list[float]:
    """The times in a file: one a line, all on one line, or one column of a table."""
    text = read_text(path, most_megabytes=200)
    if (version := _VERSION.match(text)) and int(version[1]) > FORMAT_VERSION:
        raise ValueError(f"{path} was saved by a newer uep-torch; upgrade to read it")
    lines = [
        _Line(number, re.sub(r"\s+#\s.*", "", line).replace("\xa0", " ").replace("\u200b", "").strip(" \x1a"))
        for number, line in enumerate(text.split("\n"), 1)
        if not re.match(r"\s*#(?!N/A|[A-Z/0]+[!?])", line)  # a comment, but no spreadsheet's error value
    ]
    lines = [line for line in lines if line.text.strip(' \t;,|"')]
    start = next((i for i, line in enumerate(lines) if _holds_values(line.text)), None)
    if start is None:
        raise ValueError(f"{path} holds no times; write one number a line")
    try:
        return _numbers(_cells(lines[start - 1] if start else None, lines[start:], column))
    except _Fault as fault:
        raise ValueError(f"{path}, {fault}") from None


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _INFINITY.fullmatch(cell))


def _holds_values(text: str) -> bool:
    """False for a title or a header. A mistyped first value is neither, and must not be skipped."""
    cells = [cell.strip(' "') for cell in re.split(r"[;\t|]|,(?! [^\d.])", text) if cell.strip(' "')]
    if ", " in text and len(cells[0].split()) > 1 and not _is_value(cells[0].split()[0].rstrip(",")):
        return False  # prose, such as "Cluster A, 2026"
    if all(map(_is_value, cells[0].split())) or re.fullmatch(r"\S+ +\d*\.\d+", text):
        return True
    return any(map(_is_value, cells)) or all(_LIKE_A_VALUE.fullmatch(cell) for cell in cells)


def _split(line: _Line, separator: str | None) -> list[str]:
    text = line.text.strip() if separator == " " else line.text
    try:
        cells = next(csv.reader([text], delimiter=separator or "\x1f", skipinitialspace=True))
    except csv.Error:
        raise _Fault(line, "cannot be read; write one number a line") from None
    return [cell.strip() for cell in cells]


def _separator(header: _Line | None, lines: list[_Line]) -> str | None:
    bare = [re.sub(r'"[^"]*"', "q", line.text) for line in lines]
    for separator in ";\t|":
        if 2 * sum(separator in text for text in bare) > len(bare):  # a stray one may be part of a name
            return separator
    commas = [line for line, text in zip(lines, bare, strict=True) if "," in text]
    if not commas or all(
        re.fullmatch(r"\d\S*\d( +\d\S*)+", line.text) and ", " not in line.text for line in commas
    ):
        return " " if all(" " in text.strip() for text in bare) and _is_value(bare[0].split()[-1]) else None
    if not all(_NUMBER.fullmatch(line.text.strip()) for line in commas):
        # Most lines decide, so that one slip among decimal commas is named and the rest are not misread.
        return (
            "," if 2 * sum(not _NUMBER.fullmatch(line.text.strip()) for line in commas) > len(lines) else None
        )
    # "1,5" is a decimal comma or two columns. A header of two names settles it.
    if header and len([name for name in _split(header, ",") if name]) == 2 and len(commas) == len(lines):
        if ", " in header.text:
            raise _Fault(lines[0], f"{lines[0].text!r} may be one number or two; write decimals with a point")
        return ","
    if (
        len(lines) > 2
        and _counts([line.text.partition(",")[0] for line in lines])
        and len(commas) == len(lines)
    ):
        raise _Fault(
            lines[0], f"{lines[0].text!r} may be one number or two; add a header or use decimal points"
        )
    return None


def _counts(cells: list[str]) -> bool:
    """Whether these are row numbers."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _cells(header: _Line | None, lines: list[_Line], column: str | None) -> list[tuple[_Line, str]]:
    separator = _separator(header, lines)
    rows = [_split(line, separator) for line in lines]
    names = _split(header, separator) if header else []
    if len(rows) == 1 and column is None and len([name for name in names if name]) < 2:
        return [(lines[0], cell) for cell in rows[0] if cell]
    used = [i for i, cell in enumerate(rows[0]) if cell]
    width = max(used[-1] + 1, len(names) if len(rows[0]) > 1 else 0)
    for line, row in zip(lines, rows, strict=True):
        if any(row[width:]):
            raise _Fault(line, f"{line.text!r} has more cells than the first row; write one time a line")
        row += [""] * (width - len(row))
    index = _choose(
        [list(cells) for cells in zip(*(row[:width] for row in rows), strict=True)], names, column
    )
    if index is None:
        wanted = "cannot tell which column holds the times" if column is None else f"no column is {column!r}"
        raise _Fault(
            header or lines[0], f"{wanted}; keep one column, or give its header or number as column="
        )
    return [(line, row[index]) for line, row in zip(lines, rows, strict=True)]


def _choose(columns: list[list[str]], names: list[str], wanted: str | None) -> int | None:
    if wanted is not None:
        wanted = str(wanted).strip().lower()
        named = [i for i, name in enumerate(names[: len(columns)]) if name.lower() == wanted]
        numbered = [i for i in range(len(columns)) if str(i + 1) == wanted]
        return next(iter(named or numbered), None)
    filled = [i for i, cells in enumerate(columns) if any(cells)]
    numeric = [i for i in filled if any(map(_is_value, columns[i]))]
    timed = [i for i in filled if len(names) >= len(columns) and _TIME_NAME.search(names[i])]
    uncounted = [i for i in numeric if not _counts(columns[i])]
    # A column named as times wins even if it holds no number, so that its values are refused by line.
    choices = (filled, timed, [i for i in timed if i in uncounted], [] if timed else uncounted)
    return next((found[0] for found in choices if len(found) == 1), None)


def _numbers(cells: list[tuple[_Line, str]]) -> list[float]:
    times = []
    for line, cell in cells:
        if not _is_value(cell):
            raise _Fault(line, f"{cell!r} is not a time; write a plain number, or inf for a failed task")
        times.append(math.inf if _INFINITY.fullmatch(cell) else float(cell.replace(",", ".")))
        if times[-1] < 0:
            raise _Fault(line, f"the time {cell} is negative; write inf for a failed task")
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        line, cell = min(commas, points, key=len)[0]
        raise _Fault(line, f"{cell!r} has another decimal mark than other values; use one throughout")
    if commas and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas):
        line, cell = commas[0]
        raise _Fault(line, f"the comma in {cell!r} may mark decimals or thousands; write a point, or nothing")
    return times
