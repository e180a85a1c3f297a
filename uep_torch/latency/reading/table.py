"""Finding a table's separator, header and first row, and going through its rows."""

import csv
import itertools
import re
from collections.abc import Iterator

from . import LineError
from .cells import DATE, NUMBER, UNITS, is_data, is_time
from .columns import ID_NAME, is_counter, names_a_time, rises, words

SAMPLED_LINES, _MOST_TITLE_LINES = 1000, 30
BLANK = ' \t;,|"'
#: A separator that no text holds, for a file with one column.
_NONE = "\x1f"
#: A comma between digits that cannot be a decimal mark, as in "1,0.5" or after a time of day.
_SEPARATING_COMMA = re.compile(r"\d,\d+[.,]\d|:\d+,\d+\.|,\d+ days|^\S+ [\d:]{8},\d+$")
_NUMBER_AT_AN_END = re.compile(r'^\d[\d.]*, | "?\d[\d.,]* ?[a-zµ"]{0,2}$')
_DATED_TITLE = re.compile(r"([\w :]+)[,;\t] ?\d{4}-\d\d-\d\d[\w :]*[,;\t]*")
_TITLE_OR_ROW = "may be a title or a row; add a header above it if it is a row, or else delete it"
_SPACED_UNIT = re.compile(rf"(?<=\d) ({'|'.join(UNITS)})(?![\w-])")


class Table:
    """The rows from line number `start` on.

    Attributes:
        names: One name for each column, or "" if it has none.
        notes: Sentences on how the values were read, where the file does not hold them as they are.
        is_ours: `save` wrote the file, so every row is a task.
    """

    is_ours = False

    def __init__(self, lines: list[str], separator: str, header: list[str], start: int) -> None:
        self.lines, self.separator, self.header, self.start = lines, separator, header, start
        self.names, self.notes = list[str](), list[str]()
        rows = [row for _, row in itertools.islice(self.rows(), SAMPLED_LINES)] or [[""]]
        first = max(rows, key=lambda row: len(UNITS.keys() & row)) if separator == " " else rows[0]
        width = max([i + 1 for i, cell in enumerate(first) if cell], default=1)
        names = _line_up(header, first) if separator == " " else header
        self.names = (names + [""] * width)[: max(width, len(names) if len(first) > 1 else 0)]
        self.sample = [[row[i] if i < len(row) else "" for row in rows] for i in range(len(self.names))]
        self.first_row, self.header_line = [each[0] for each in self.sample], start - bool(header)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and cells. Empty rows are skipped, and so are repeats of the header."""
        width, offset = len(self.names), self.start - 1
        reader = csv.reader(self.lines[offset:], delimiter=self.separator, skipinitialspace=True)
        try:
            for cells in reader:
                number, row = reader.line_num + offset, [*map(str.strip, cells)]
                if row == self.header or not "".join(row).strip(BLANK):
                    continue
                if len(row) > width > 0 and any(row[width:]):
                    raise LineError(number, "has more cells than the first row; write one time a line")
                yield number, row if len(row) >= width else row + [""] * (width - len(row))
        except csv.Error:
            raise LineError(reader.line_num + offset, "cannot be read; check its quotes") from None


def _line_up(header: list[str], row: list[str]) -> list[str]:
    """Names for space-separated cells. A unit, a time of day after a date, and a row index may have none."""
    units = [i for i, cell in enumerate(row) if i and cell in UNITS]
    times_of_day = [i for i in range(1, len(row)) if DATE.fullmatch(row[i - 1]) and DATE.fullmatch(row[i])]
    names = re.findall(r"\S+(?: [(\[]\S*)?", " ".join(header))  # "time (s)" is one name
    is_title = any(is_time(name) or "=" in name for name in names)
    for unnamed in ([], units, sorted(units + times_of_day), [0] * (row[0] == "0")):
        if len(names) + len(unnamed) == len(row) and not is_title:
            return ["" if i in unnamed else names.pop(0) for i in range(len(row))]
    return header if len(header) == len(row) else []


def split(text: str, separator: str) -> list[str]:
    cells = next(csv.reader([text[:100_000]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def find_table(lines: list[str]) -> Table | None:
    """The table in these lines, or None if none of them holds data."""
    filled = (number for number, line in enumerate(lines, 1) if line.strip(BLANK))
    numbers = list(itertools.islice(filled, SAMPLED_LINES))
    if numbers and (title := _DATED_TITLE.fullmatch(lines[numbers[0] - 1])) and not is_data(title[1]):
        del numbers[0]
    texts = [lines[number - 1] for number in numbers]
    if (first := _first_data_line(texts)) is None:
        return None
    above = texts[first - 1] if first else ""
    if (separator := _pandas_separator(texts[first:])) and not (separator in above and names_a_time(above)):
        return Table(lines, separator, split(texts[first], separator), numbers[first + 1])
    separator = _separator(above, texts[first:], numbers[first])
    rows = [split(_SPACED_UNIT.sub(r"\1", text), separator) for text in texts[: first + 1]]
    while first and _is_row(rows[first - 1], rows[first]):
        first -= 1
    # The header is in the last block of lines above the data. The lines after it are data, however odd.
    block = [i for i in range(first) if numbers[first - 1] - numbers[i] == first - 1 - i]
    header = _header({i: rows[i] for i in block}, rows[first])
    for i in (i for i in block if (header is None or i <= header) and len(rows[i]) == len(rows[first]) > 1):
        if any(is_time(cell) and is_data(below) for cell, below in zip(rows[i], rows[first], strict=True)):
            raise LineError(numbers[i], f"{texts[i][:60]!r} {_TITLE_OR_ROW}")
    if header is None:
        if separator == " " and NUMBER.fullmatch(rows[first][-1]) and not _holds_data(texts[first]):
            raise LineError(numbers[first], f"{texts[first][:60]!r} {_TITLE_OR_ROW}")
        return Table(lines, separator, [], numbers[first])
    return Table(lines, separator, split(texts[header], separator), numbers[header + 1])


def _first_data_line(texts: list[str]) -> int | None:
    numbered = [i for i, text in enumerate(texts) if _NUMBER_AT_AN_END.search(text[-200:])]
    above = {i: texts[i - 1].split() for i in numbered if i}  # a header of as many words makes it a row
    headed = {i for i in above if len(above[i]) == len(texts[i].split()) and names_a_time(above[i][-1])}
    first, widest = next((i for i, text in enumerate(texts) if i in headed or _holds_data(text)), None), 0
    if first is None:  # lines such as "node7 500" could be titles, but there is nothing else
        return numbered[-1] if len(numbered) > 1 or (numbered and names_a_time(texts[0])) else None
    # Notes such as "Exported,2026-03-01" hold values too, but are narrower than the header that follows.
    for i in range(first, min(len(texts) - 1, first + _MOST_TITLE_LINES)):
        cells = _rough_cells(texts[i])
        is_header = not _holds_data(texts[i]) and any(map(names_a_time, cells)) and len(cells) > widest
        if is_header and texts[i] not in texts[:first] and _holds_data(texts[i + 1]):
            return i + 1
        if not cells or is_data(cells[0]):
            break
        widest = max(widest, len(cells))
    return first


def _rough_cells(text: str) -> list[str]:
    return [cell for part in re.split(r"[;\t|]|,(?! [^\d.])", text[:2000]) if (cell := part.strip(' "'))]


def _holds_data(text: str) -> bool:
    """False for a title or a header."""
    text = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(", ", " "), text[:2000])
    cells = _rough_cells(text) or [""]
    opening = cells[0].split()
    if ", " in text and len(opening) > 1 and not is_data(opening[0].rstrip(",")):
        return False  # prose, such as "Cluster A, 2026"
    if all(map(is_data, opening)) or re.fullmatch(r"(\S+ +)+\d*\.\d+( ?[a-zµ]{1,2})?", text):
        return True
    if len(cells) == 1:
        is_failed_row = is_data(opening[-1]) and not is_time(opening[-1]) and opening[-1].isalpha()
        return is_data(cells[0]) or is_failed_row or bool(re.search(r"^\S+ +[\d-]+:\d\d:\d\d +\S+$", text))
    if any(map(names_a_time, cells)):  # a header may have a column that is called "error" or "timeout"
        return any(is_data(cell) and any(map(str.isdigit, cell)) for cell in cells)
    return any(is_data(cell.strip()) for cell in [*cells, *text.split(", ")[1:]])


def _is_row(cells: list[str], row: list[str]) -> bool:
    """Whether a line that might be a header, such as "us-east,timeout", has values wherever `row` has."""
    above = [cell for cell, below in zip(cells, row, strict=False) if is_data(below)]
    is_title = cells[0].istitle() and not row[0].istitle() and is_time(cells[-1])  # "Run 3"
    return len(cells) == len(row) > 1 and bool(above) and all(map(is_data, above)) and not is_title


def _pandas_separator(texts: list[str]) -> str | None:
    """The separator, if the first line is a header such as ",0": pandas numbers the columns without names."""
    for separator in ",;\t|" if len(texts) > 1 else "":
        header, *rows = (split(text, separator) for text in [texts[0].rstrip(separator), *texts[1:]])
        at = header.index("0") if "0" in header and 1 < len(header) <= len(rows[0]) else None
        if at is not None and header[at:] == [str(i) for i in range(len(header) - at)]:
            firsts = [row[0] for row in [header, *rows]]
            is_row = is_counter(firsts) or rises(firsts) or all(map(NUMBER.fullmatch, texts[:2]))  # "0,1"
            is_header = all(map(_names_an_index, header[:at], rows[0])) if at else not is_row
            return separator if is_header else None
    return None


def _names_an_index(name: str, below: str) -> bool:
    is_name = not is_data(name) and (is_data(below) or ID_NAME.fullmatch(words(name)))
    return bool(below and (not name or is_name))


def _header(above: dict[int, list[str]], row: list[str]) -> int | None:
    """Which of these lines is the header of `row`."""
    filled = sum(map(bool, row))
    wide = [i for i in above if sum(map(bool, above[i])) >= filled - 1 and len(above[i]) >= min(filled, 2)]
    wide = wide or [i for i in above if len(above[i]) == len(row) and above[i][-1]]  # ",,time" from pandas
    values_from = min((i for i, cell in enumerate(row) if is_data(cell)), default=0)
    named = [i for i in wide if any(map(names_a_time, above[i][values_from:]))]
    named = [i for i in named if len(row) > 1 or len(above[i][0].split()) < 2]  # or it may be a title
    full = [i for i in wide if sum(map(bool, above[i])) >= filled > 1 and not is_time(above[i][-1])]
    return next(iter(named[-1:] or full or wide[-1:]), None)


def _separator(header: str, texts: list[str], line: int) -> str:
    bare = [re.sub(r'"[^"]*"', "q", text[:2000]) for text in texts]
    for separator in ";\t|":
        if 2 * sum(separator in text for text in bare) > len(bare):  # a stray one may be part of a name
            return separator
    commas = [text.strip() for text in bare if "," in text]
    spaced = [re.sub(r"(?<=\d),(?=\d)", ".", text) for text in bare]
    only_decimal = not any("," in text for text in spaced) and not ("," in header and commas)
    several = sum(len(text.split()) > 1 and not is_time(" ".join(text.split())) for text in spaced)
    if only_decimal and 2 * several > len(bare) and not any(map(_SEPARATING_COMMA.search, commas)):
        return " "
    # "1,5" is a decimal comma or two columns. A header of two names, or pandas' ",name", settles it.
    doubt, names = f"{texts[0]!r} may be one number or two", split(header, ",")
    everywhere = len(commas) == len(texts)
    firsts, seconds = ([text.partition(",")[part] for text in commas] for part in (0, 2))
    has_two_names = sum(map(bool, names)) == 2 or (len(names) == 2 and (names[1] or is_counter(seconds)))
    if everywhere and (has_two_names or re.match(r"0,\d+\.", texts[0])):
        if ", " in header and all(NUMBER.fullmatch(text) and "." not in text for text in commas):
            raise LineError(line, f"{doubt}; write decimals with a point")
        return ","
    if not all(map(is_time, commas)):
        # Most lines decide, so that one slip among decimal commas is named and the rest are not misread.
        return "," if 2 * sum(not is_time(text) for text in commas) > len(texts) else _NONE
    is_numbered = len(firsts) > 2 and is_counter(firsts) and (int(firsts[0]) < 2 or not header)
    is_short = len(firsts) < 5 and all(re.fullmatch(r"\d,\d\d?", text) for text in commas)
    if everywhere and is_numbered and firsts[0] == "0" and not (header or is_short):  # as pandas writes them
        return ","
    if everywhere and (is_numbered or (not header and len(set(firsts)) == len(firsts) > 1)):
        raise LineError(line, f"{doubt}; add a header that names each column, or use decimal points")
    return _NONE
