import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import uep_torch
from uep_torch.registry import BUILT_IN

PACKAGE = Path(uep_torch.__file__).parent
#: A module may import from its own layer, and from those after it.
LAYERS = [
    "__main__", "cli", "__init__", "experiments", "board", "pacing", "stepping", "nn", "gradient_coding",
    "analysis", "product", "observing", "config", "registry", "backends", "coding", "latency", "sampling",
    "kernels", "tasks", "_support",
]  # fmt: skip
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
TREES = {module: ast.parse(path.read_text()) for module, path in PATHS.items()}


def imports(module):
    """The modules of ours that one imports anywhere: in functions and for type checking too."""
    package = ".".join(PATHS[module].relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name in PATHS)
        elif isinstance(node, ast.ImportFrom):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for each in node.names:
                if source in PATHS and each.name != "_native":
                    yield f"{source}.{each.name}" if f"{source}.{each.name}" in PATHS else source


def layer(module):
    return LAYERS.index([*module.split("."), "__init__"][1])


def modules_with(text):
    return {module.removeprefix("uep_torch.") for module, path in PATHS.items() if text in path.read_text()}


def test_no_module_lies_on_an_import_cycle():
    graph = {module: set(imports(module)) for module in PATHS}
    assert "uep_torch.product" in graph["uep_torch.nn.gradients"]
    graphlib.TopologicalSorter(graph).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter({**graph, "uep_torch.coding.plan": {"uep_torch.config"}}).prepare()


def test_each_part_stands_only_on_those_below_it():
    assert not [(user, used) for user in PATHS for used in imports(user) if layer(used) < layer(user)]


@pytest.mark.parametrize(
    ("part", "others"),
    [
        ("pacing.timing", ("pacing.balancing", "pacing.sampling", "pacing.pace", "nn")),
        ("pacing.balancing", ("pacing.sampling",)),
        ("pacing.sampling", ("pacing.balancing",)),
        ("stepping", ("pacing", "nn")),
    ],
)
def test_timing_imports_no_remedy_and_the_remedies_stand_apart(part, others):
    used = {used for module in PATHS if module.startswith(f"uep_torch.{part}") for used in imports(module)}
    assert used and not [each for each in used if each.removeprefix("uep_torch.").startswith(others)]


def test_no_two_classes_have_one_name():
    names = [node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)]
    assert len(names) > 100 and not {name for name in names if names.count(name) > 1}


def test_the_top_of_the_package_lists_only_features():
    assert len(list(PACKAGE.glob("[a-z]*.py"))) <= 8


def test_one_class_owns_the_store():
    assert modules_with("get_group_store") == {"_support.store", "_support.torch_internals"}


def test_training_does_not_import_the_analysis():
    users = {module for module in PATHS for used in imports(module) if used.startswith("uep_torch.analysis")}
    assert users and not [m for m in users if m.split(".")[1:2] in (["nn"], ["pacing"]) or ".training" in m]


@pytest.mark.parametrize(
    "fields", [{}, {"backend": "coded"}, {"partition": "cxr", "charge_work": True}], ids=str
)
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_a_backward_pass_calls_one_way_through_the_codes(scheme, fields):
    layer = uep_torch.UEPLinear(9, 9, config=uep_torch.UEPConfig(scheme=scheme, tmax=20, **fields))
    calls = {}

    def note(frame, event, _):
        caller, called = (each.f_code.co_filename for each in (frame.f_back or frame, frame))
        if event == "call" and caller != called and called.startswith(str(PACKAGE / "coding")):
            scheme = frame.f_locals.get("self")
            if isinstance(scheme, uep_torch.Scheme) and scheme is frame.f_back.f_locals.get("self"):
                return  # a scheme's methods, inherited or not, call one another
            calls.setdefault(caller, set()).add(called)

    for profile in (None, note):  # the first pass builds the scheme
        loss = layer(torch.randn(18, 9, requires_grad=True)).sum()
        sys.setprofile(profile)
        try:
            with uep_torch.observe():
                loss.backward()
        finally:
            sys.setprofile(None)
    assert len(calls) >= 2
    graphlib.TopologicalSorter(calls).prepare()


def test_importing_a_module_fills_no_table():
    def fills(node):
        if isinstance(node, ast.Assign | ast.AugAssign):
            return any(
                isinstance(each, ast.Subscript) for each in getattr(node, "targets", None) or [node.target]
            )
        called = ast.unparse(node.value.func) if isinstance(getattr(node, "value", None), ast.Call) else ""
        return called.endswith((".update", ".append", ".setdefault", ".add", "register_scheme"))

    assert fills(ast.parse("TABLE['name'] = 1").body[0]) and fills(ast.parse("TABLE.update(a=1)").body[0])
    assert not [(module, node.lineno) for module, tree in TREES.items() for node in tree.body if fills(node)]


def test_only_kernels_know_of_the_compiled_helper():
    users = {module for module in PATHS if "uep_torch.kernels.helper" in imports(module)}
    assert users and all(module.startswith("uep_torch.kernels.") for module in users)
    assert modules_with("_native") == {"kernels.helper"}


def test_private_attributes_of_torch_and_of_the_config_stay_in_one_module_each():
    assert modules_with("torch._") | modules_with("compiler._") == {"_support.torch_internals"}
    assert not modules_with("config._")


def test_importing_the_library_loads_nothing_heavy():
    code = "import sys, uep_torch; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch" in loaded
    assert not {
        "uep_torch.experiments",
        "pandas",
        "torchvision",
        "tensorboard",
        "matplotlib",
        "dask",
        "distributed",
        "scipy",
    } & set(loaded)
