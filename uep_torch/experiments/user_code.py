"""The user's code that this process has loaded, with a checksum of each module as it was loaded."""

from __future__ import annotations

import ast
import functools
import sysconfig
import zlib
from collections.abc import Mapping, Sequence
from importlib.machinery import PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any

#: The path and the checksum of each module, by its name.
Code = Mapping[str, Sequence[str]]

loaded: dict[str, Sequence[str]] = {}
_NOT_THE_USERS = (Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1])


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
        if {"site-packages", "dist-packages"} & set(path.parts) or any(
            map(path.is_relative_to, _NOT_THE_USERS)
        ):
            return usual(loader, name)
        return compiled(name, path)

    SourceFileLoader.get_code = get_code  # type: ignore[assignment]


def changed(saved: Code, *, in_this_process: bool) -> str | None:
    """The file of a run's first module that is not what the run loaded.

    Args:
        in_this_process: Go by what this process has loaded. A fresh one would load what is on disk.
    """
    for name, (path, then) in saved.items():
        path, now = loaded.get(name) or (_file_of(name) or path, None)  # the project may have moved
        if not (now and in_this_process) and Path(path).is_file():
            now = checksum(Path(path).read_bytes())
        if now not in (None, then):
            return Path(path).name
    return None


def _file_of(module: str) -> str | None:
    """Where an import would find a module now. Nothing is run."""
    spec, places = None, None
    for name in module.split("."):
        if (spec := PathFinder.find_spec(name, places)) is None:
            return None
        places = list(spec.submodule_search_locations or ())
    return spec.origin if spec else None
