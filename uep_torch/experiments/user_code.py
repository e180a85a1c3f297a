"""The user's code that this process has loaded and the files that it has read, each with a checksum."""

from __future__ import annotations

import ast
import functools
import hashlib
import os
import re
import sys
import sysconfig
import traceback
import zlib
from collections.abc import Mapping, Sequence
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

#: The path and the checksum of each module by its name, and of each other file by its path.
Code = Mapping[str, Sequence[str]]

loaded: dict[str, Sequence[str]] = {}
_OURS = Path(__file__).resolve().parents[1]
_NOT_THE_USERS = (Path(sysconfig.get_path("stdlib")).resolve(), _OURS)
_SYSTEM = "^/(proc|sys|dev|etc|usr/(local/)?(lib|lib64|share))/"
#: What libraries read for themselves: modules, the system's files, and settings and caches.
_NO_INPUT = re.compile(rf"\.pyc?$|{_SYSTEM}|^{re.escape(Path.home().as_posix())}/\.|/torchinductor_")


def checksum(source: bytes) -> str:
    """Comments and layout do not count."""
    try:
        source = ast.unparse(ast.parse(source)).encode()
    except (SyntaxError, ValueError):
        source = b"does not parse: " + source
    return f"{zlib.crc32(source):08x}"


def compiled(name: str, path: Path) -> Any:
    """A module's code, from the very text whose checksum is noted, since cached bytecode may be stale."""
    source = path.read_bytes()
    loaded[name] = [str(path), checksum(source)]
    return compile(source, path, "exec", dont_inherit=True)


@functools.cache
def watch_imports() -> None:
    """From now on, note each module that is not of the standard library, of site-packages or of ours."""
    usual = SourceFileLoader.get_code

    def get_code(loader: Any, name: str) -> Any:
        path = Path(loader.path).resolve()
        return compiled(name, path) if _is_users(path) else usual(loader, name)

    SourceFileLoader.get_code = get_code  # type: ignore[assignment]


def _is_users(path: Path) -> bool:
    return not (
        {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, _NOT_THE_USERS))
    )


@functools.cache
def watch_files() -> None:
    """From now on, note each file that the user's modules open to read, such as settings or weights."""

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR) or isinstance(arguments[0], int):
            return
        path = Path(os.path.abspath(os.fsdecode(arguments[0])))  # noqa: PTH100 - a link may be changed too
        is_input = not _NO_INPUT.search(path.as_posix()) and _is_users(path)
        if is_input and _is_read_for_a_module() and path.is_file():
            name = f"./{path.relative_to(Path.cwd())}" if path.is_relative_to(Path.cwd()) else str(path)
            loaded[name] = [str(path), _checksum_of(path)]

    sys.addaudithook(note)


def _is_read_for_a_module() -> bool:
    """Whether the user's code is a nearer caller than ours. Data is left out: it has its own checksum."""
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(sys._getframe(2))]
    own = {path for path, _ in loaded.values()}
    nearest = next((each for each in files if each in own or each.startswith(f"{_OURS}{os.sep}")), None)
    return nearest in own and not any(each.startswith(str(_OURS / "experiments" / "data")) for each in files)


def _checksum_of(path: Path) -> str:
    if path.suffix == ".py":
        return checksum(path.read_bytes())
    status = path.stat()
    digest = _digest if status.st_size > 10**6 else _digest.__wrapped__  # a small file is always read
    return digest(path, status.st_ino, status.st_size, status.st_ctime_ns)


@functools.lru_cache(64)
def _digest(path: Path, *version: object) -> str:
    """Weights are slow to read, and a sweep checks them for every run."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def changed(saved: Code, *, in_this_process: bool) -> str | None:
    """The file of a run's first module or other file that is not what the run loaded.

    Args:
        in_this_process: Go by what this process has loaded. A fresh one would load what is on disk.
    """
    for name, (path, then) in saved.items():
        path, now = loaded.get(name) or (_file_of(name) or path, None)  # the project may have moved
        if not (now and in_this_process and path.endswith(".py")) and Path(path).is_file():
            now = _checksum_of(Path(path))
        if now not in (None, then):
            return Path(path).name
    return None


def _file_of(module: str) -> str | None:
    """Where an import would find a module now. Nothing is run."""
    if module.startswith("./"):
        return module if Path(module).is_file() else None
    spec, places = None, None
    for name in module.split("."):
        if (spec := PathFinder.find_spec(name, places)) is None:
            return None
        places = list(spec.submodule_search_locations or ())
    return spec.origin if spec else None
