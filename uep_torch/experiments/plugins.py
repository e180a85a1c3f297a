"""Loading users' schemes and tasks. Only `--plugin` leads here: no config or run folder can load code."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import traceback
import zlib
from collections.abc import Iterable
from pathlib import Path

from ..registry import SCHEMES
from ..tasks import OWN_TASKS
from .errors import UserError

#: The plugins that this process has loaded. Its worker processes load them too.
loaded: list[str] = []
#: The file of the plugin that registered each task.
task_files: dict[str, Path] = {}


def load(plugins: Iterable[str]) -> None:
    """Run each Python file, or import each module. They call `register_scheme` or `register_task`."""
    for plugin in plugins:
        path = Path(plugin).expanduser()
        is_file = path.suffix == ".py" or len(path.parts) > 1
        if is_file and not (path.suffix == ".py" and path.is_file()):
            raise UserError(f"the plugin {plugin} is not a Python file; give the path of a .py file")
        before = dict(OWN_TASKS)
        try:
            file = _run_file(path.resolve()) if is_file else _import(plugin)
        except Exception as error:
            raise UserError(f"the plugin {plugin} did not load: {_explained(error, path)}") from None
        task_files.update(
            {name: file for name, task in OWN_TASKS.items() if file and before.get(name) is not task}
        )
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
    module = SCHEMES[scheme].__module__ if scheme in SCHEMES else "uep_torch."
    file = None if module.startswith("uep_torch.") else getattr(sys.modules.get(module), "__file__", None)
    return checksum_of(Path(file)) if file else None


def checksum_of(file: Path) -> str:
    return f"checksum {zlib.crc32(file.read_bytes()):08x}"
