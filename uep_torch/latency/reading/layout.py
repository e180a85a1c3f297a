"""A table's separator, its header and its first data row, from the first lines of a file."""

from __future__ import annotations

import collections
import csv
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from .cells import NUMBER, is_data, is_time
from .columns import is_counter, names_a_time

#: A separator that no text holds, for a file of one column.
_NONE = "\x1f"
_MOST_TITLE_LINES = 30


class Line(NamedTuple):
    number: int
    text: str


class LineError(Exception):
    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


class Layout(NamedTuple):
    """`rows` are the first data rows, and `start` the number of the first one's line."""

    separator: str
    names: list[str]
    rows: list[list[str]]
    start: int


def reader(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def split(line: Line, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(reader([line.text], separator), [])]
    except csv.Error:
        raise LineError(line.number, "cannot be read; write one number a line") from None


def find_layout(lines: list[Line]) -> Layout | None:
    """None if no line holds data. `lines` are the first that are not blank."""
    starts = (i for i, line in enumerate(lines) if _holds_data(line.text) or _is_under_header(lines, i))
    first = next(starts, None)
    if first is None:
        return None
    if not _is_under_header(lines, first):
        first = _past_preamble(lines, first)
    separator = _separator(lines[first - 1] if first else None, lines[first:])
    if separator == " " and first and _ends_in_a_time(lines[first - 1].text):
        above = lines[first - 1]
        if above.number + 1 == lines[first].number and len(above.text.split()) == len(
            lines[first].text.split()
        ):
            raise LineError(
                above.number, f"{above.text!r} may be a title or a row; add a header, or delete it"
            )
    while first and _is_failed_row(split(lines[first - 1], separator), split(lines[first], separator)):
        first -= 1
    header = _header(lines[:first], split(lines[first], separator), separator)
    start = first if header is None else min(first, header + 1)
    if (
        header is None
        and first
        and _is_like(split(lines[first - 1], separator), split(lines[first], separator))
    ):
        start = first - 1
    names = [] if header is None else split(lines[header], separator)
    return Layout(separator, names, [split(line, separator) for line in lines[start:]], lines[start].number)


def _ends_in_a_time(text: str) -> bool:
    words = text[:2000].split()
    return len(words) > 1 and (is_time(words[-1]) or is_time(" ".join(words[-2:])))


def _is_under_header(lines: list[Line], i: int) -> bool:
    """Whether a line such as "node7 500", which might be a title, has a fitting header above it."""
    if not (i and _ends_in_a_time(lines[i].text)):
        return False
    names = lines[i - 1].text.split()
    return len(names) > 1 and names_a_time(names[-1]) and len(lines[i].text.split()) - len(names) in (0, 1)


def _is_failed_row(cells: list[str], row: list[str]) -> bool:
    """Whether a line that might be a header, such as "us-east,timeout", has values wherever `row` has."""
    above = [cell for cell, below in zip(cells, row, strict=False) if is_data(below)]
    return len(cells) == len(row) > 1 and bool(above) and all(map(is_data, above))


def _rough_cells(text: str) -> list[str]:
    return [cell for part in re.split(r"[;\t|]|,(?! [^\d.])", text[:2000]) if (cell := part.strip(' "'))]


def _holds_data(text: str) -> bool:
    """False for a title or a header."""
    text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(", ", " "), text[:2000])
    cells = _rough_cells(text)
    opening = cells[0].split() if cells else [""]
    if ", " in text and len(opening) > 1 and not is_data(opening[0].rstrip(",")):
        return False  # prose, such as "Cluster A, 2026"
    if all(map(is_data, opening)) or re.fullmatch(r"(\S+ +)+\d*\.\d+( ?[a-zµ]{1,2})?", text):
        return True
    if len(cells) == 1:
        return is_data(cells[0]) or (
            len(opening) > 1 and is_data(opening[-1]) and not is_time(opening[-1]) and opening[-1].isalpha()
        )
    if any(map(names_a_time, cells)):  # a header may have a column that is called "error" or "timeout"
        return any(is_data(cell) and any(map(str.isdigit, cell)) for cell in cells)
    return any(is_data(cell.strip()) for cell in [*cells, *text.split(", ")[1:]])


def _past_preamble(lines: list[Line], first: int) -> int:
    """Notes such as "Exported,2026-03-01" hold values too. They are narrower than the header that follows."""
    widest = 0
    for i in range(first, min(len(lines) - 1, first + _MOST_TITLE_LINES)):
        cells = _rough_cells(lines[i].text)
        is_header = not _holds_data(lines[i].text) and any(map(names_a_time, cells))
        noted = all(not is_data(_rough_cells(line.text)[0]) for line in lines[first:i])
        repeats = any(lines[i].text == line.text for line in lines[:first])
        if is_header and noted and not repeats and len(cells) > widest and _holds_data(lines[i + 1].text):
            return i + 1
        widest = max(widest, len(cells))
    return first


def _header(above: list[Line], row: list[str], separator: str) -> int | None:
    """Which of the lines above the data is its header. Those after it are data, however odd."""
    block = len(above) - 1
    while block > 0 and above[block - 1].number == above[block].number - 1:
        block -= 1
    filled = sum(map(bool, row))
    cells = {i: split(above[i], separator) for i in range(max(block, 0), len(above))}
    wide = [
        i
        for i, names in cells.items()
        if sum(map(bool, names)) >= filled - 1 and len(names) >= min(filled, 2)
    ]
    valued = [position for position, cell in enumerate(row) if is_data(cell)]
    if named := [i for i in wide if any(names_a_time(name) for name in cells[i][min(valued, default=0) :])]:
        return named[-1]
    if not wide or _is_like(cells[wide[-1]], row):
        return None
    full = [i for i in wide if sum(map(bool, cells[i])) >= filled > 1]
    return full[0] if full else wide[-1]


def _is_like(cells: list[str], row: list[str]) -> bool:
    """Whether a line starts as a data row does, as "node-a" is like "node-b"."""
    stems = [re.sub(r"(\d+|[-_]\w)$", "*", each[0]) for each in (cells, row)]
    return len(cells) == len(row) > 1 and stems[0] == stems[1] != ""


def _separator(header: Line | None, lines: list[Line]) -> str:
    bare = [re.sub(r'"[^"]*"', "q", line.text[:2000]) for line in lines]
    counts = collections.Counter(mark for text in bare for mark in ";\t|" if mark in text)
    for separator in ";\t|":
        if 2 * counts[separator] > len(bare):  # a stray one may be part of a name
            return separator
    commas = [text for text in bare if "," in text]
    spaced = [re.sub(r"(?<=\d),(?=\d)", ".", text).split() for text in bare]
    if not any("," in cell for cells in spaced for cell in cells) and not (
        header and "," in header.text and commas
    ):
        several = [len(cells) > 1 and not is_time(" ".join(cells)) for cells in spaced]
        if 2 * sum(several) > len(bare) and not any(
            re.search(r"\d,\d+[.,]\d|:\d+,\d+\.", text) for text in commas
        ):
            return " "
    if not commas:
        return _NONE
    two_names = header and sum(map(bool, split(header, ","))) == 2 and len(commas) == len(lines)
    if not (two_names or all(is_time(text.strip()) for text in commas)):
        # Most lines decide, so that one slip among decimal commas is named and the rest are not misread.
        return "," if 2 * sum(not is_time(text.strip()) for text in commas) > len(lines) else _NONE
    # "1,5" is a decimal comma or two columns. A header of two names settles it.
    doubt = f"{lines[0].text!r} may be one number or two"
    if header and two_names:
        if ", " in header.text and all(NUMBER.fullmatch(text) and "." not in text for text in commas):
            raise LineError(lines[0].number, f"{doubt}; write decimals with a point")
        return ","
    if len(commas) == len(lines) > 2 and is_counter([text.partition(",")[0] for text in commas]):
        if all("." in text for text in commas):
            return ","
        raise LineError(lines[0].number, f"{doubt}; add a header or use decimal points")
    return _NONE
