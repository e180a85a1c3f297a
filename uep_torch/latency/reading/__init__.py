"""Finding the times in a table or a log. What is certain is read, and the rest is refused with a remedy."""


class LineError(Exception):
    """A line of the file cannot be read."""

    def __init__(self, number: int, problem: str) -> None:
        super().__init__(f"line {number}: {problem}")


def argument(text: str) -> str:
    """An argument such as `unit=s`, as it is given in Python and on the command line."""
    return f"{text} (in --latency, write FILE,{text})"
