"""Files of measured times, as tools, people and `Empirical.save` write them.

No data row is ever dropped. Where a file can be read in two ways, it is refused: a wrong guess would go
unnoticed. The layout is found from the first lines, so that the rest is gone through only once.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from ..files import read_text
from .reading import cells, columns, summaries
from .reading.layout import Layout, Line, LineError, find_layout, reader

FORMAT_VERSION = 1
MOST_MEGABYTES = 200
_VERSION = re.compile(r"# uep-torch times, format (\d+)")
_SAMPLED_LINES, _LAST_ROWS = 1000, 12
_BLANK = ' \t;,|"'
#: A comment, but no spreadsheet's error value, and no row or header that starts with a number sign.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|\d*[,;\t|])")
_RULE = re.compile(r"[ |+:]*[-=]{3}[ |+:=-]*|```\w*")
_KEY_VALUE = re.compile(r"""([A-Za-z_][\w.-]*)=("[^"]*"|[^\s,;]*(?:,\d\S*)?)""")


class Times(NamedTuple):
    """A file's times, and the header or number of their column."""

    values: list[float]
    column: str


def format_times(times: Iterable[float]) -> str:
    return "".join(f"{line}\n" for line in (f"# uep-torch times, format {FORMAT_VERSION}", "seconds", *times))


def read_times(path: Path, column: str | None = None) -> Times:
    """The times in a file: one a line, all on one line, or one column of a table."""
    text = read_text(path, most_megabytes=MOST_MEGABYTES)
    if (ours := _VERSION.match(text)) and int(ours[1]) > FORMAT_VERSION:
        raise ValueError(f"{path} was saved by a newer uep-torch; upgrade to read it")
    lines = _cleaned(text)
    filled = (Line(number, line) for number, line in enumerate(lines, 1) if line.strip(_BLANK))
    try:
        layout = find_layout(list(itertools.islice(filled, _SAMPLED_LINES)))
        if layout is None:
            raise ValueError(f"{path} holds no times; write one number a line")
        if not layout.names and (names := _commented_header(text, layout)):
            layout = layout._replace(names=names)
        return _read(lines, layout, column, may_have_total=not ours)
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _cleaned(text: str) -> list[str]:
    """The lines, with comments and rules left blank. A log's `key=value` pairs become a table."""
    for odd, plain in (("\xa0", " "), ("\u202f", " "), ("\u200b", ""), ("\x1a", "")):
        text = text.replace(odd, plain)
    lines = [line.strip(" ") for line in text.split("\n")]
    if "#" in text:
        lines = [line if "#" not in line else _without_comment(line) for line in lines]
    if any(mark in text for mark in ("---", "===", "```")):
        lines = ["" if _RULE.fullmatch(line) else line for line in lines]
    return _from_pairs(lines)


def _without_comment(line: str) -> str:
    if _COMMENT.match(line):
        return ""
    found = re.search(r"\s#\s", line)
    return (
        line[: found.start()].rstrip()
        if found and not re.search(r'[,;|"]\s*\d', line[found.end() :])
        else line
    )


def _from_pairs(lines: list[str]) -> list[str]:
    """If the first line has a pair such as `latency=0.8`, each line's values, separated by tabs."""
    first = next((i for i, line in enumerate(lines) if line), 0)
    keys = [key for key, _ in _KEY_VALUE.findall(lines[first][:2000])]
    if not (
        any(map(columns.names_a_time, keys)) and all("=" in line for line in lines[first : first + 2] if line)
    ):
        return lines
    rows = (dict(_KEY_VALUE.findall(line)) if line else None for line in lines)
    return ["" if row is None else "\t".join([row.get(key, "?") for key in keys]) for row in rows]


def _commented_header(text: str, layout: Layout) -> list[str]:
    """The names of a header that NumPy wrote as a comment, or of a log's pairs."""
    above = text.split("\n", layout.start)[: layout.start]
    if keys := [key for key, _ in _KEY_VALUE.findall(above[-1][:2000])]:
        return keys
    line = above[-2].strip() if len(above) > 1 else ""
    names = [name.strip() for name in next(reader([line[1:2000].strip()], layout.separator), [])]
    return names if line.startswith("#") and len(names) == len(layout.rows[0]) > 1 else []


def _read(lines: list[str], layout: Layout, column: str | None, *, may_have_total: bool) -> Times:
    rows, names = [row for row in layout.rows if row != layout.names], layout.names
    if len(rows) == 1 and column is None and sum(map(bool, names)) < 2:
        listed = [cell for cell in rows[0] if cell]
        if not any(map(cells.DATE.fullmatch, listed)):
            return Times(_times(listed, [layout.start] * len(listed), durations=False), "the only line")
    filled = max(i for i, cell in enumerate(rows[0]) if cell) + 1
    width = max(filled, len(names) if len(rows[0]) > 1 else 0)
    if layout.separator == " " and len(names) != len(rows[0]):
        names, width = [], filled  # names or cells hold spaces, so they do not line up
    names = (names + [""] * width)[:width]
    sample = [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]
    index = columns.choose(sample, names, column)
    if index is None:
        wanted = "cannot tell which column holds the times" if column is None else f"no column is {column!r}"
        raise LineError(
            layout.start - bool(layout.names),
            f"{wanted}; keep one column, or give its header or number as column=",
        )
    status = columns.status_column(names)
    found, numbers, labels = _column(
        lines, layout, width=width, index=index, status=None if status == index else status
    )
    if (
        layout.separator == " "
        and index + 1 < width
        and any(cells.is_time(f"1 {cell}") and cell.isalpha() for cell in sample[index + 1])
    ):
        units = _column(lines, layout, width=width, index=index + 1, status=None)[0]
        found = [f"{number} {unit}".strip() for number, unit in zip(found, units, strict=True)]
    times = _times(found, numbers, durations=bool(columns.DURATION_NAME.search(columns.words(names[index]))))
    while labels.get(len(times) - 1) is not None:  # from the last row up
        data = times[: min(labels)]
        if not summaries.sums_up(labels[len(times) - 1], times[-1], data):
            break
        del labels[len(times) - 1], times[-1]
    unlabelled = (
        may_have_total and len(times) > 4 and times[-1] % 1 and summaries.sums_up("", times[-1], times[:-1])
    )
    for position in [*(i for i, label in labels.items() if label), *([len(times) - 1] if unlabelled else [])]:
        raise LineError(numbers[position], "this may sum up other rows, and be no time; delete or rename it")
    return Times(times, repr(names[index]) if names[index] else str(index + 1))


def _column(
    lines: list[str], layout: Layout, *, width: int, index: int, status: int | None
) -> tuple[list[str], list[int], dict[int, str]]:
    """A column's cells, their lines, and by position the labels of rows that may sum up others."""
    rows = reader(lines[layout.start - 1 :], layout.separator)
    found, numbers, labels = list[str](), list[int](), dict[int, str]()
    last: list[list[str]] = []
    header, offset = layout.names[index] if index < len(layout.names) else None, layout.start - 1
    try:
        for row in rows:
            if len(row) != width or not row[index] or row[index] == header:
                row = [cell.strip() for cell in row]
                if not any(cell.strip(_BLANK) for cell in row) or row == layout.names:
                    continue  # an empty row, or the header again where files were joined
                if any(row[width:]):
                    raise LineError(
                        rows.line_num + offset, "has more cells than the first row; write one time a line"
                    )
                row += [""] * (width - len(row))
            failed = status is not None and cells.FAILURE.fullmatch(row[status].strip())
            if index and row[0][:1].isalpha() and summaries.LABEL.fullmatch(row[0].strip()):
                labels[len(found)] = row[0].strip()
            found.append("inf" if failed else row[index].strip())
            numbers.append(rows.line_num + offset)
            if rows.line_num + offset > len(lines) - 2 * _LAST_ROWS:
                last.append(row)
    except csv.Error:
        raise LineError(rows.line_num + offset, "cannot be read; check its quotes") from None
    # A column of percentages or of operations' names holds no labels.
    usual = {
        i for i, cell in enumerate(layout.rows[0]) if cell.endswith("%") or summaries.LABEL.fullmatch(cell)
    }
    for position, row in enumerate(last, len(found) - len(last)):
        others = {i: cell.strip() for i, cell in enumerate(row) if i != index and cell.strip()}
        if label := next(
            (c for i, c in others.items() if i not in usual and summaries.LABEL.fullmatch(c)), None
        ):
            labels[position] = label
        elif not others and position == len(found) - 1 and sum(map(bool, layout.rows[0])) > 1:
            labels[position] = ""
    return found, numbers, labels


def _times(found: list[str], numbers: list[int], *, durations: bool) -> list[float]:
    try:
        return cells.to_times(found, durations=durations)
    except cells.CellError as error:
        raise LineError(numbers[error.position], str(error)) from None
