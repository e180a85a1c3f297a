"""`Store`: all that the ranks say to each other outside collectives."""

from __future__ import annotations

import collections
import contextlib
import copy
import time
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from typing import Any, TypeVar

from .torch_internals import group_timeout

Answer = TypeVar("Answer")
DIED = "the other ranks; one of them, or the host of the store, has probably died"
_SHORTEST_SLEEP, _LONGEST_SLEEP = 0.0005, 0.02


class Store:
    """One feature's keys in a process group's store. Its errors say who waited, and for what.

    Args:
        group: With None, or one rank and no `timeout`, there are only counters, and they are local.
        caller: The public name of the feature, for errors.
        timeout: The seconds to wait, on a connection of its own: the group's serves one thread at a time, and
            holding it would keep its server up. By default it has the group's connection and timeout.
    """

    def __init__(self, group: Any, caller: str, prefix: str, timeout: float | None = None) -> None:
        self.rank: int = group.rank() if group else 0
        self.ranks: int = group.size() if group else 1
        self._caller, self._prefix, self._awaited = caller, f"uep_torch/{prefix}/", DIED
        self._client: Any = group.get_group_store() if self.ranks > 1 else _LocalCounters()
        self._timeout = (lambda: timeout) if timeout else (lambda: group_timeout(group))
        if timeout:
            self._client = group.get_group_store().clone()
            self._client.set_timeout(timedelta(seconds=timeout))

    def under(self, name: str) -> Store:
        """The same connection, with keys of its own."""
        twin = copy.copy(self)
        twin._prefix += f"{name}/"
        return twin

    def awaiting(self, awaited: str) -> Store:
        """The same keys, with errors that say that it waited for this."""
        twin = copy.copy(self)
        twin._awaited = awaited
        return twin

    @property
    def is_file(self) -> bool:
        """Whether it is a `FileStore`, whose file keeps all that was ever written."""
        client = self._client
        while hasattr(client, "underlying_store"):
            client = client.underlying_store
        return type(client).__name__ == "FileStore"

    def full_key(self, key: str) -> str:
        return self._prefix + key

    def _call(self, method: str, *arguments: Any) -> Any:
        try:
            return getattr(self._client, method)(*arguments)
        except RuntimeError as error:
            cause = "timed out" if "timeout" in str(error).lower() else "lost its connection to the store"
            raise RuntimeError(f"{self._caller} {cause} while it waited for {self._awaited}") from error

    def add(self, key: str, amount: int = 1) -> int:
        """Add to a counter, which starts at zero, and return its new value."""
        return self._call("add", self._prefix + key, amount)

    def set(self, values: Mapping[str, str | bytes]) -> None:
        self._call("multi_set", [self._prefix + key for key in values], list(values.values()))

    def set_if(self, key: str, expected: str, value: str) -> str:
        """The key's value after it is set, which it is only if it was `expected`. A missing key is ""."""
        return self._call("compare_set", self._prefix + key, expected, value).decode()

    def has(self, key: str) -> bool:
        return self._call("check", [self._prefix + key])

    def get(self, key: str) -> bytes:
        """It waits until the key is there."""
        return self._call("get", self._prefix + key)

    def get_each(self, keys: Iterable[str]) -> list[bytes]:
        return self._call("multi_get", whole) if (whole := [self._prefix + key for key in keys]) else []

    def delete(self, *keys: str) -> None:
        for key in keys:
            self._call("delete_key", self._prefix + key)

    def leave(self, counter: str, *keys: str) -> None:
        """Count this rank out. The last rank deletes the counter and the keys. Errors are ignored."""
        with contextlib.suppress(RuntimeError):
            if self.add(counter) == self.ranks:
                self.delete(counter, *keys)

    def poll(self, answer: Callable[[], Answer | None]) -> Answer:
        """Ask until the answer is not None, or until the timeout."""
        start, sleep = time.monotonic(), _SHORTEST_SLEEP
        while (found := answer()) is None:
            if time.monotonic() - start > (timeout := self._timeout()):
                raise RuntimeError(
                    f"{self._caller} timed out after {timeout:g} s while it waited for {self._awaited}"
                )
            time.sleep(sleep)
            sleep = min(2 * sleep, _LONGEST_SLEEP)
        return found


class _LocalCounters(collections.Counter[str]):
    def add(self, key: str, amount: int) -> int:
        self[key] += amount
        return self[key]

    def delete_key(self, key: str) -> None:
        del self[key]
