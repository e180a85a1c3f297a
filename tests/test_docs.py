import doctest
import inspect
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import uep_torch as uep
from uep_torch.cli import build_parser
from uep_torch.experiments import plugins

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
    plugins.load([str(ROOT / "examples" / "spirals.py")])
    parsed = [
        build_parser().parse_args(shlex.split(line, True)[1:]) for line in commands if line.startswith("uep ")
    ]
    assert len(parsed) > 10


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and not [link for page, link in links if not (page.parent / link).exists()]


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (uep, uep.analysis)
    for name in module.__all__
    if name != "analysis"
}


def test_the_reference_lists_exactly_what_is_public():
    assert set(re.findall(r"^::: (\S+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)) == set(PUBLIC)
    described = re.findall(r"^- `([\w.]+).*`: \S", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE)
    assert {f"uep_torch.{name}" for name in described} == set(PUBLIC)


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 19_000


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if inspect.isfunction(each)])
def test_a_public_function_explains_each_argument_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = re.search(r"^Args:\n(.*?)\n\n", text, re.MULTILINE | re.DOTALL)[1]
    assert re.findall(r"^    (\w+):", arguments, re.MULTILINE) == list(signature.parameters)
    assert signature.return_annotation == "None" or re.search(r"^(Returns|Yields):", text, re.MULTILINE)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_runs(name):
    examples, runner = doctest.DocTestFinder().find(PUBLIC[name], name, globs={}), doctest.DocTestRunner()
    assert any(each.examples for each in examples if each.name == name)
    assert [each.name for each in examples if runner.run(each).failed] == []


@pytest.mark.parametrize("name", ["tour", "paper"])
def test_a_notebook_runs(name, tmp_path, monkeypatch):
    monkeypatch.setenv("UEP_QUICK", "1")
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )
