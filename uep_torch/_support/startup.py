"""Lets Ctrl-C end the `uep` command without a traceback while it is still importing torch.

Python imports the whole package before any of the command's code runs, so the package imports this module
first. It does nothing in any other program. `cli.main` handles Ctrl-C from the moment it starts.
"""

import signal
import sys
from pathlib import Path


def _is_our_command() -> bool:
    """True for `uep`, `python -m uep_torch`, and the worker processes that either of them starts."""
    program = Path(sys.argv[0] if sys.argv else "")
    if program.name == "-m":  # Python has yet to find the module; its name is just before the arguments
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "uep_torch"
    return program.name in ("uep", "uep.exe") or program == Path(__file__).parents[1] / "__main__.py"


if _is_our_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # the operating system then ends the process
