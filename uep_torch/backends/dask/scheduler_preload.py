"""Keeps a Dask scheduler's memory flat under millions of tasks: `dask scheduler --preload THIS_FILE`.

It drops two records that have no setting, for all of the scheduler's clients. Neither is read to schedule
work. The file stands alone, so the scheduler needs no uep-torch.
"""

import contextlib
from typing import Any

from dask.utils import key_split
from tornado.ioloop import PeriodicCallback

_MILLISECONDS = 500


def dask_setup(scheduler: Any) -> None:
    def sweep() -> None:
        with contextlib.suppress(AttributeError, KeyError):  # should Dask move them, only memory grows
            key_split.cache_clear()  # a hundred thousand keys
            for span in scheduler.extensions["spans"].spans.values():
                if span.metadata:  # one entry for every submit, without end
                    kinds = span.metadata["collections"]
                    kinds[:] = [kind for kind in kinds if kind != {"type": "Future"}]

    scheduler.periodic_callbacks["uep-sweep"] = callback = PeriodicCallback(sweep, _MILLISECONDS)
    callback.start()
