import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import uep_torch

PACKAGE = Path(uep_torch.__file__).parent
#: A module may import from its own layer, and from those after it.
LAYERS = [
    "__main__", "cli", "experiments", "__init__", "nn", "product", "observing", "backends", "analysis",
    "coding", "config", "latency", "files", "checks", "registry",
]  # fmt: skip


def imported_layers(path):
    """The layers that a file imports when it runs. Imports for type checking alone do not count."""
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    body = [n for n in ast.parse(path.read_text()).body if not ast.unparse(n).startswith("if TYPE_CHECKING")]
    for node in ast.walk(ast.Module(body, [])):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (
                f"{module}.{each.name}".split(".")[1] for each in node.names if module.startswith("uep_torch")
            )


def test_imports_go_one_way():
    edges = {
        (path.relative_to(PACKAGE).parts[0].removesuffix(".py"), layer)
        for path in PACKAGE.rglob("*.py")
        for layer in imported_layers(path)
    }
    assert ("nn", "product") in edges
    assert not {(user, used) for user, used in edges if LAYERS.index(used) < LAYERS.index(user)}


def test_importing_the_library_loads_nothing_heavy():
    code = "import sys, uep_torch; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch" in loaded
    assert not {"torchvision", "tensorboard", "matplotlib", "dask", "distributed", "scipy"} & set(loaded)
