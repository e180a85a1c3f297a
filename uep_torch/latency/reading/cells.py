"""What a cell holds, and a column of cells as times."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Sequence

import numpy as np


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_SECONDS_IN = {
    1e-9: "ns nsec nanosecond", 1e-6: "us µs μs usec µsec microsecond", 1e-3: "ms msec millis millisecond",
    1.0: "s sec second", 60.0: "min minute", 3600.0: "h hr hour",
}  # fmt: skip
_UNITS = {
    unit + s: scale for scale, units in _SECONDS_IN.items() for unit in units.split() for s in ("", "s")
}
_DIGITS = (
    r"[+\-−]?(?:[0-9]{1,3}(?:(?:[,'’ ][0-9]{3})+\.|(?:[.'’ ][0-9]{3})+,)[0-9]+|[0-9]+[.,]?[0-9]*|[.,][0-9]+)"
)
NUMBER = _pattern(rf"{_DIGITS}(?:e[+-]?[0-9]+)?")
_WITH_UNIT = _pattern(rf"({NUMBER.pattern}) ?({'|'.join(_UNITS)})")
_INFINITY = _pattern(r"\+?(inf|infinity|∞)")
FAILURE = _pattern(
    r"(request )?time[d _-]*out|fail(ed|ure)?|error|err|killed|crashed|lost|dead|dnf|aborted|cancell?ed|"
    r"unreachable|no reply"
)
_MISSING = _pattern(r"nan|n/?a|null|none|nil|#[a-z/0]+[!?]?|[-–—?]")
_MISTYPED = _pattern(r"[-+−<>~]?[Ool]?[.,]?\d\S*( \S{1,3}| \w*sec\w*)?")
#: A date or a time of day, in figures or with a month's name.
DATE = _pattern(
    r"\W?(\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d|\d{8}T\d|(\w{3,9},? )?(\d\d?\.?[ /-])?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ /-]+\d).*"
)
_DURATION = re.compile(r"(?:0 days )?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NOT_PLAIN = re.compile(r"[^0-9.eE+\-\n]")


class CellError(Exception):
    """The cell at `position` in its column cannot be read."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position


def is_time(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _WITH_UNIT.fullmatch(cell) or _INFINITY.fullmatch(cell))


def is_data(cell: str) -> bool:
    """Whether a row with this cell can be no header. A mistyped or missing value must not pass for one."""
    return is_time(cell) or any(each.fullmatch(cell) for each in (FAILURE, _MISSING, _MISTYPED, DATE))


def to_float(number: str) -> float:
    """A `NUMBER`, whose last mark is its decimal one."""
    whole, mark, rest = number.replace(",", ".").replace("−", "-").rpartition(".")
    return float((whole if whole.isdigit() else re.sub(r"[.'’ ]", "", whole)) + mark + rest)


def to_times(cells: Sequence[str], *, durations: bool) -> list[float]:
    """Plain numbers as they are, or cells with units as seconds. With `durations`, h:mm:ss has a unit too."""
    numbers, scales = _without_units(cells, durations)
    joined = "\n".join(numbers)
    _require_one_reading(cells, numbers, joined)
    try:
        if _NOT_PLAIN.search(plain := joined.replace(",", ".").replace("inf", "1e999")):
            raise ValueError
        times = np.array(plain.split("\n"), dtype=float)
    except ValueError:
        times = np.array([math.inf if number == "inf" else to_float(number) for number in numbers])
    if len(negative := np.flatnonzero(times < 0)):
        raise CellError(
            negative[0], f"the time {cells[negative[0]]} is negative; write inf for a failed task"
        )
    # Dividing keeps 820 ms at exactly 0.82.
    return (
        times if scales is None else np.where(scales < 1, times / (1 / scales).round(), times * scales)
    ).tolist()


def _without_units(cells: Sequence[str], durations: bool) -> tuple[list[str], np.ndarray | None]:
    """Each cell as a `NUMBER` or "inf", and the seconds in its unit if the cells have units."""
    numbers, scales, bare, with_unit = list(cells), [1.0] * len(cells), None, None
    for position, cell in enumerate(cells):
        # The usual spellings come first, since a pattern would take seconds over a million cells.
        number = cell.rstrip(string.ascii_lowercase)
        usual = number.removesuffix(" ").replace(".", "", 1).isdigit() and number.isascii()
        if usual and (unit := cell[len(number) :]) in _UNITS:
            numbers[position], scales[position], with_unit = number.rstrip(), _UNITS[unit], position
        elif (usual and not unit) or NUMBER.fullmatch(cell):
            bare = position if bare is None and cell.strip("0.,") else bare
        elif found := _WITH_UNIT.fullmatch(cell):
            numbers[position], scales[position], with_unit = found[1], _UNITS[found[2].lower()], position
        elif durations and (found := _DURATION.fullmatch(cell)):
            numbers[position] = f"{int(found[1]) * 3600 + int(found[2]) * 60 + float(found[3]):.9f}"
            with_unit = position
        elif _INFINITY.fullmatch(cell) or FAILURE.fullmatch(cell):
            numbers[position] = "inf"
        else:
            raise CellError(
                position, f"{cell[:60]!r} is not a time; write a number, or inf for a failed task"
            )
    if with_unit is not None and bare is not None:
        raise CellError(
            bare, f"{cells[bare]!r} has no unit, but {cells[with_unit]!r} has; give all one, or none"
        )
    return numbers, None if with_unit is None else np.array(scales)


def _require_one_reading(cells: Sequence[str], numbers: list[str], joined: str) -> None:
    """Refuse decimal marks that differ, or that may as well mark thousands."""
    if "," not in joined:
        # Whole hundreds beside nothing but 1.100 and 4.050 look like thousands.
        if re.search(r"^[1-9]\d\d$", joined, re.MULTILINE) and not re.search(
            r"^0|\.(?!\d{3}$)|\d{4}\.", joined, re.MULTILINE
        ):
            _refuse_thousands(cells, numbers, [i for i, number in enumerate(numbers) if "." in number])
        return
    commas = [i for i, number in enumerate(numbers) if number.rfind(",") > number.rfind(".")]
    points = [i for i, number in enumerate(numbers) if number.rfind(".") > number.rfind(",")]
    if commas and points:
        odd = min(commas, points, key=len)[0]
        raise CellError(odd, f"{cells[odd]!r} has another decimal mark than other values; use one throughout")
    _refuse_thousands(cells, numbers, commas)


def _refuse_thousands(cells: Sequence[str], numbers: list[str], marked: list[int]) -> None:
    if marked and all(_MAYBE_THOUSANDS.fullmatch(numbers[i]) for i in marked):
        problem = "may mark decimals or thousands; write thousands without it, or decimals as in 1.1000"
        raise CellError(marked[0], f"the mark in {cells[marked[0]]!r} {problem}")
