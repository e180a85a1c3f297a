"""Loading schemes, policies and tasks. Only `--plugin` leads here: no config or run folder can load code."""

from __future__ import annotations

import importlib
import sys
import traceback
import types
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._support.generators import seed_all
from ..nn.policy import POLICIES
from ..registry import SCHEMES
from ..tasks import OWN_TASKS
from . import user_code
from .errors import UserError

TABLES: dict[str, dict[str, Any]] = {"task": OWN_TASKS, "scheme": SCHEMES, "policy": POLICIES}
#: The plugins that this process has loaded. The processes of its sweeps load them too.
loaded: dict[str, None] = {}
#: What they have registered, by kind and name, with the file that did it.
registered: dict[tuple[str, str], tuple[Any, Path]] = {}


def load(plugins: Iterable[str]) -> None:
    """Run each Python file, or import each module. They register schemes, policies and tasks."""
    seed_all(0)  # a plugin may draw as it loads, and a code as it is built
    for plugin in plugins:
        user_code.watch_imports()
        user_code.watch_files()
        path = Path(plugin).expanduser()
        is_file = path.suffix == ".py" or len(path.parts) > 1
        if is_file and not (path.suffix == ".py" and path.is_file()):
            raise UserError(f"the plugin {plugin} is not a Python file; give the path of a .py file")
        before = _entries()
        try:
            file = _run_file(path.resolve()) if is_file else _import(plugin)
        except Exception as error:
            raise UserError(f"the plugin {plugin} did not load: {_explained(error, path)}") from None
        registered.update(
            {key: (each, file) for key, each in _entries().items() if before.get(key) is not each}
        )
        loaded[str(path.resolve()) if is_file else plugin] = None


def _entries() -> dict[tuple[str, str], Any]:
    return {(kind, name): each for kind, table in TABLES.items() for name, each in table.items()}


def _run_file(path: Path) -> Path:
    module = types.ModuleType(f"uep_plugin_{zlib.crc32(bytes(path)):08x}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    _search(path.parent)
    # It is noted by its file's name, so that a project can move. Two plugins may have one name.
    is_taken = user_code.loaded.get(path.name, [str(path)])[0] != str(path)
    exec(user_code.compiled(str(path) if is_taken else path.name, path), vars(module))
    return path


def _import(name: str) -> Path:
    _search(Path.cwd())
    file = Path(importlib.import_module(name).__file__ or name)
    if name not in user_code.loaded and file.suffix == ".py":  # a plugin counts even in site-packages
        user_code.compiled(name, file)
    return file


def _search(folder: Path) -> None:
    """Let imports find the folder's modules, as they would for a script, but after installed ones."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _explained(error: Exception, path: Path) -> str:
    own = {Path(file).stem for file, _ in user_code.loaded.values()} | {path.stem}
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename).stem in own]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}; correct the plugin, or its name"


def file_of(kind: str, name: str) -> Path | None:
    """The plugin that registered a task, a scheme or a policy, if one did."""
    then, file = registered.get((kind, name), (None, None))
    return file if then is TABLES[kind].get(name) else None


def is_users(kind: str, name: str) -> bool:
    found = TABLES[kind].get(name)
    return found is not None and not (kind == "scheme" and found.__module__.startswith("uep_torch."))


def registered_elsewhere() -> dict[tuple[str, str], Any]:
    """What a script or a notebook has registered, and so what loading the plugins would not bring back."""
    return {key: each for key, each in _entries().items() if not file_of(*key)}
