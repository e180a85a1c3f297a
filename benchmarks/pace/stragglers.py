"""A busy process that takes part of a core."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator

#: It ends if its parent is killed while it runs. One that is paused then stays paused, and takes no time.
_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100000))"


class Busy:
    def __init__(self, pid: int) -> None:
        self.pid = pid

    def move_to(self, core: int | None) -> None:
        """Run on this core, or with None not at all."""
        if core is not None:
            os.sched_setaffinity(self.pid, {core})
        os.kill(self.pid, signal.SIGSTOP if core is None else signal.SIGCONT)


@contextlib.contextmanager
def busy_process(niceness: int) -> Iterator[Busy]:
    """A paused one. At niceness 0 it takes half of a core that it shares; each step up takes a fifth less."""
    with subprocess.Popen([sys.executable, "-c", _SPIN]) as process:
        try:
            os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + niceness)
            busy = Busy(process.pid)
            busy.move_to(None)
            yield busy
        finally:
            process.kill()
