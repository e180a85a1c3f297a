import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import uep_torch as uep
from uep_torch.cli import build_parser
from uep_torch.experiments.settings_file import FIELDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_snippets_run_in_order(page):
    namespace = {"__name__": "__main__"}
    for snippet in blocks(page, "python"):
        exec(compile(snippet, page.name, "exec"), namespace)
    assert namespace["uep"] is uep


def test_the_commands_in_the_docs_parse():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [re.sub(r"^python train/(\w+)\.py", r"uep train \1", line) for line in lines]
    parsed = [
        build_parser().parse_args(shlex.split(line, True)[1:]) for line in commands if line.startswith("uep ")
    ]
    assert len(parsed) > 10


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


def test_every_public_name_and_setting_is_documented():
    api, training = ((ROOT / "docs" / name).read_text() for name in ("api.md", "training.md"))
    assert not [
        name
        for name in (*uep.__all__, *uep.analysis.__all__, *uep.UEPConfig.__annotations__)
        if name not in api
    ]
    assert not [name for name in FIELDS if f"`{name}`" not in api + training]


@pytest.mark.parametrize("name", ["tour", "paper"])
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.setenv("UEP_QUICK", "1")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
