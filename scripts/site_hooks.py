"""Hooks for MkDocs. They add the files outside `docs/` that pages link to, and show settings' defaults."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PAGES = {"index.md": "README.md", "CHANGELOG.md": "CHANGELOG.md", "CONTRIBUTING.md": "CONTRIBUTING.md"}
_LINKED = (
    "examples/*.py",
    "notebooks/*.ipynb",
    "LICENSE",
    "CITATION.cff",
    "uep_torch/**/scheduler_preload.py",
)


def on_files(files: Files, config: Any) -> Files:
    linked = [path.relative_to(ROOT).as_posix() for pattern in _LINKED for path in ROOT.glob(pattern)]
    for name, source in {**_PAGES, **dict(zip(linked, linked, strict=True))}.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the site, the root's files and the pages lie side by side."""
    return re.sub(r"\]\((docs|\.\.)/", "](", markdown)


class Defaults(griffe.Extension):
    """Shows a field that is declared by `setting(default, ...)` with that default."""

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if isinstance(attr.value, griffe.ExprCall) and str(attr.value.function) == "setting":
            attr.value = attr.value.arguments[0]
