"""Recognising what a cell holds, and converting a column of cells to times."""

import functools
import re

from . import LineError

pattern = functools.partial(re.compile, flags=re.IGNORECASE)
_SECONDS_IN = {
    1e-9: "ns nsec nanosecond", 1e-6: "us µs μs usec µsec microsecond", 1e-3: "ms msec millis millisecond",
    1.0: "s sec second", 60.0: "min minute", 3600.0: "h hr hour",
}  # fmt: skip
UNITS = {unit + s: scale for scale, units in _SECONDS_IN.items() for unit in units.split() for s in ("", "s")}
_WITH_THOUSANDS = r"[1-9][0-9]{0,2}(?:(?:[,'’ ][0-9]{3})+\.|(?:[.'’ ][0-9]{3})+,)[0-9]+"
NUMBER = pattern(rf"[+\-−]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+|{_WITH_THOUSANDS})(?:e[+-]?[0-9]+)?")
_NUMBER_AND_UNIT = pattern(rf"({NUMBER.pattern})(?: ?({'|'.join(UNITS)}))?")
#: h:mm:ss, after any days as Slurm ("1-"), pandas ("1 days ") or Python ("1 day, ") writes them.
_DURATION = pattern(r"(?:(\d+)(?:-| days?,? ))?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")
#: A duration in parts, such as "1h 10m 5s" or "1m4.5s". Case matters, since "512M" is a size.
_PARTS = {"d": 86400, "h": 3600, "m(?:in)?": 60, "s": 1, "ms": 0.001}
_IN_PARTS = re.compile("(?=.)" + "".join(rf"(?:(\d+(?:\.\d+)?) ?{unit} ?)?" for unit in _PARTS))
_INFINITY = pattern(r"\+?(inf|infinity|∞)")
FAILURE = pattern(
    r"(request )?time[d _-]*out|fail(ed|ure)?|error|err(ed)?|killed|crashed|lost|dead|dnf|aborted|"
    r"cancell?ed( by \w+)?|unreachable|no reply|out.of.me(mory)?|(node|boot).fail|preempted|deadline"
)
_MISSING = pattern(r"nan|n/?a|null|none|nil|#[a-z/0]+[!?]?|[-–—?]")
_MISTYPED = pattern(r"[-+−<>~]?[Ool]?[.,]?\d\S*( \S{1,3}| \w*sec\w*)?")
#: A date or a time of day, in figures or with a month's name.
DATE = pattern(
    r"\W?(\d{4}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d|\d{8}T\d|(\w{3,9},? )?(\d\d?\.?[ /-])?"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?[ /-]+\d).*"
)


def is_time(cell: str) -> bool:
    has_days = (duration := _DURATION.fullmatch(cell)) and duration[1]  # so it is not a time of day
    return bool(
        has_days or _NUMBER_AND_UNIT.fullmatch(cell) or _INFINITY.fullmatch(cell) or _IN_PARTS.fullmatch(cell)
    )


def is_data(cell: str) -> bool:
    """Whether this is a value and not a name. Mistyped and missing values count, so they are not skipped."""
    return is_time(cell) or any(each.fullmatch(cell) for each in (FAILURE, _MISSING, _MISTYPED, DATE))


def to_float(number: str) -> float:
    """Convert a `NUMBER`. Its last point or comma is the decimal mark."""
    try:
        return float(number)
    except ValueError:
        whole, mark, rest = number.replace(",", ".").replace("−", "-").rpartition(".")
        return float(re.sub(r"[.'’ ]", "", whole) + mark + rest)


def to_times(cells: list[str], lines: list[int], unit: str | None, *, durations: bool = False) -> list[float]:
    """The cells in seconds. `unit` is that of plain numbers, if known. `durations` allows h:mm:ss too."""
    times, numbers, bare, with_unit = dict[str, float](), dict[str, int](), None, None
    for cell, line in zip(cells, lines, strict=True):
        if cell in times:  # a long file repeats most of its values
            continue
        is_plain = cell.isascii() and cell.replace(".", "", 1).isdigit()  # much quicker than a pattern
        number, scale = (cell, None) if is_plain else _number_and_scale(cell, line, durations)
        if (time := to_float(number)) < 0:
            raise LineError(line, f"the time {cell} is negative; write inf for a failed task")
        if scale := scale or UNITS.get(unit or ""):
            # Dividing keeps 820 ms at exactly 0.82.
            time, with_unit = time / round(1 / scale) if scale < 1 else time * scale, cell
        elif not bare and time and number != "inf":
            bare = cell, line
        times[cell], numbers[number] = time, line
    if with_unit and bare:
        raise LineError(bare[1], f"{bare[0]!r} has no unit, but {with_unit!r} has; give all one, or none")
    _check_decimal_marks(list(numbers), list(numbers.values()))
    return [times[cell] for cell in cells]


def _number_and_scale(cell: str, line: int, durations: bool) -> tuple[str, float | None]:
    """The cell's `NUMBER` or "inf", and the seconds in its unit if it has one."""
    if found := _NUMBER_AND_UNIT.fullmatch(cell):
        return found[1], UNITS[found[2].lower()] if found[2] else None
    if (found := _DURATION.fullmatch(cell)) and (durations or found[1]):
        days, hours, minutes, seconds = map(float, found.groups("0"))
        return f"{days * 86400 + hours * 3600 + minutes * 60 + seconds:.9f}", 1.0
    if found := _IN_PARTS.fullmatch(cell):
        return (
            f"{sum(float(n) * each for n, each in zip(found.groups('0'), _PARTS.values(), strict=True)):.9f}",
            1.0,
        )
    if _INFINITY.fullmatch(cell) or FAILURE.fullmatch(cell):
        return "inf", None
    raise LineError(line, f"{cell[:60]!r} is not a time; write a number, or inf for a failed task")


def _check_decimal_marks(numbers: list[str], lines: list[int]) -> None:
    commas = [i for i, number in enumerate(numbers) if "," in number and "." not in number.rpartition(",")[2]]
    points = sorted({i for i, number in enumerate(numbers) if "." in number}.difference(commas))
    if commas and points:
        odd = min(commas, points, key=len)[0]
        raise LineError(lines[odd], f"{numbers[odd]!r} has another decimal mark than other values; use one")
    marked = commas or points
    may_be_thousands = marked and all(re.fullmatch(r"[1-9]\d{0,2}.\d{3}", numbers[i]) for i in marked)
    if may_be_thousands and (
        commas or any(re.fullmatch(r"[1-9]\d\d", each) for each in numbers)
    ):  # 820, 1.100
        raise LineError(
            lines[marked[0]],
            f"the mark in {numbers[marked[0]]!r} may be for decimals or thousands; write thousands without "
            "it, or decimals with four digits",
        )
