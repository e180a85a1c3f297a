import doctest
import inspect
import re
import shlex
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest

import uep_torch as uep
from uep_torch.cli import build_parser
from uep_torch.experiments import report

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_a_pages_snippets_run_in_order(page, monkeypatch):
    compare, short = uep.compare, {"offline": True, "max_steps": 2, "seeds": [0]}
    monkeypatch.setattr(uep, "compare", lambda *task, **settings: compare(*task, **{**settings, **short}))
    namespace = {"__name__": "__main__"}
    for snippet in blocks(page, "python"):
        exec(compile(snippet, page.name, "exec"), namespace)
    assert namespace["uep"] is uep


def test_every_snippet_is_of_a_kind_that_a_test_runs():
    """Those marked `py` need a process group, and `tests/pacing/docs_scenarios.py` runs them."""
    assert {page.name for page in PAGES if blocks(page, "py")} == {"README.md", "steps.md", "keep-pace.md"}
    kinds = {kind for page in PAGES for kind in re.findall(r"^```(\w+)", page.read_text(), re.MULTILINE)}
    assert kinds == {"python", "py", "sh", "text"}


def uep_commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.replace("\\\n", "").splitlines()]
    lines = [re.sub(r"^python train/(\w+)\.py", r"uep train \1", line) for line in lines]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("uep ")]


def shortened(words, mnist, cifar):
    """The same command, on a few images and for a few steps."""
    if words[0] == "loss":
        return [*words, "--trials", "2"]
    is_cifar = "cifar10" in words
    data = [] if "spirals" in words else ["--offline", "--data-dir", cifar if is_cifar else mnist]
    jobs = [] if words[0] == "train" else ["--jobs", "1"]
    if words[0] == "reproduce":  # `all` would need both data sets in one folder
        return [*(word.replace("all", "decoding") for word in words), *data, *jobs, "--quick"]
    length = ["--epochs", "1" if "--run-dir" in words else "2", "--warmup-epochs", "1", "--batch-size", "8"]
    seeds = ["--seeds", "0"] if words[0] == "compare" else []
    return [*words, *data, *jobs, *seeds, "--epoch-steps", "1", *(length if is_cifar else length[:2])]


@pytest.mark.parametrize("page", [page for page in PAGES if uep_commands(page)], ids=lambda page: page.name)
def test_a_pages_commands_run_in_order(page, uep_command, tiny_mnist, tiny_cifar, monkeypatch):
    monkeypatch.setattr(report, "_draw", lambda _, path, __: path.touch())  # slow, and tested elsewhere
    for name in ("examples", "configs"):
        Path(name).symlink_to(ROOT / name)
    if page.name == "policies.md":
        Path("decaying.py").write_text(blocks(page, "python")[0])
    uep.Trace(np.ones((2, 15))).save("bursts.csv")
    for words in uep_commands(page):
        if "dask" in words:  # it starts 15 processes, or needs a cluster
            build_parser().parse_args(words)
        else:
            uep_command(*shortened(words, tiny_mnist, tiny_cifar))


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


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if inspect.isfunction(each)])
def test_a_public_function_explains_each_argument_and_its_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    arguments = re.search(r"^Args:\n(.*?)\n\n", text, re.MULTILINE | re.DOTALL)
    assert re.findall(r"^    (\w+):", arguments[1] if arguments else "", re.MULTILINE) == list(
        signature.parameters
    )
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
