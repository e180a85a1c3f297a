"""Loading schemes, policies and tasks. Only `--plugin` leads here: no config or run folder can load code."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from ..nn.policy import POLICIES
from ..registry import SCHEMES
from ..tasks import OWN_TASKS
from .errors import UserError

#: The plugins that this process has loaded. Its worker processes load them too.
loaded: list[str] = []
#: The file of the plugin that registered each task, and each policy.
task_files: dict[str, Path] = {}
policy_files: dict[str, Path] = {}


def load(plugins: Iterable[str]) -> None:
    """Run each Python file, or import each module. They register schemes, policies and tasks."""
    for plugin in plugins:
        path = Path(plugin).expanduser()
        is_file = path.suffix == ".py" or len(path.parts) > 1
        if is_file and not (path.suffix == ".py" and path.is_file()):
            raise UserError(f"the plugin {plugin} is not a Python file; give the path of a .py file")
        tables: list[Mapping[str, object]] = [OWN_TASKS, POLICIES]
        before = [dict(each) for each in tables]
        try:
            file = _run_file(path.resolve()) if is_file else _import(plugin)
        except Exception as error:
            raise UserError(f"the plugin {plugin} did not load: {_explained(error, path)}") from None
        for files, old, new in zip((task_files, policy_files), before, tables, strict=True):
            files.update({name: file for name, each in new.items() if file and old.get(name) is not each})
        loaded.append(str(path.resolve()) if is_file else plugin)


def _run_file(path: Path) -> Path:
    spec = importlib.util.spec_from_file_location(f"uep_plugin_{zlib.crc32(bytes(path)):08x}", path)
    assert spec and spec.loader
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    _search(path.parent)
    spec.loader.exec_module(module)
    return path


def _import(name: str) -> Path | None:
    _search(Path.cwd())
    file = importlib.import_module(name).__file__
    return Path(file) if file else None


def _search(folder: Path) -> None:
    """Let imports find the folder's modules, as they would for a script, but after installed ones."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _explained(error: Exception, path: Path) -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename).stem == path.stem]
    where = f" (line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}; correct the plugin, or its name"


def checksum(scheme: str) -> str | None:
    """The checksum of the file that defines a user's scheme, or None for a built-in scheme."""
    file = _users_file(SCHEMES[scheme]) if scheme in SCHEMES else None
    return checksum_of(file) if file else None


def files_of_policy(name: str) -> list[Path]:
    """The user's files that register a policy, and that define it and its base classes."""
    make: object = POLICIES.get(name)
    while isinstance(make, functools.partial):
        make = make.func
    files = [policy_files.get(name), *map(_users_file, getattr(make, "__mro__", [make]))]
    return list(dict.fromkeys(filter(None, files)))


def _users_file(defined: object) -> Path | None:
    module = getattr(defined, "__module__", "uep_torch.")
    file = None if module.startswith("uep_torch.") else getattr(sys.modules.get(module), "__file__", None)
    return Path(file) if file else None


def checksum_of(*files: Path) -> str:
    return f"checksum {zlib.crc32(b''.join(map(Path.read_bytes, files))):08x}"
