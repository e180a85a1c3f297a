"""Hooks for MkDocs. They add the README, and the other files outside `docs/` that pages link to."""

import re
from pathlib import Path
from typing import Any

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
