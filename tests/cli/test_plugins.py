import csv
import shutil
import sys
from pathlib import Path

import pytest

import uep_torch as uep
from uep_torch.experiments import scheme_options, settings_file
from uep_torch.registry import SCHEMES

PARITY = Path(__file__).parents[2] / "examples" / "parity.py"
POLYNOMIAL = PARITY.with_name("polynomial.py")
SHORT = "--offline --epochs 1 --epoch-steps 5 --tmax inf"


def test_worker_processes_load_the_plugin_and_an_edited_one_is_not_mixed_in(uep_command):
    shutil.copy(PARITY, "mine.py")
    command = ("compare --plugin mine.py --schemes exact parity --seeds 0 --jobs 2 --out out", SHORT)
    uep_command(*command)
    exact, parity = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert exact["test_accuracy"] == parity["test_accuracy"] and float(parity["simulated_time"]) > 0
    Path("mine.py").write_text(PARITY.read_text().replace("blocks + 1", "blocks + 2"))
    assert "mine.py has changed" in uep_command(*command, status=1)


def test_only_the_flag_loads_code(uep_command, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    shutil.copy(PARITY, "my_module.py")
    uep_command("train mnist --plugin my_module --scheme parity --run-dir run", SHORT)
    del SCHEMES["parity"]
    for flags in ("--config run/config.toml", "--run-dir run --resume"):
        assert "--plugin FILE.py" in uep_command("train mnist", flags, status=1)
    Path("a.toml").write_text('plugin = "my_module.py"')
    assert "never loads code" in uep_command("train mnist --config a.toml", status=1)
    assert "parity" not in SCHEMES


@pytest.mark.parametrize(
    ("text", "plugin", "message"),
    [
        ("", "absent.py", "not a Python file"),
        ("", "absent", "No module named 'absent'"),
        ("\n1 / 0", "bad.py", "division by zero (bad.py, line 2)"),
        ("def (", "bad.py", "SyntaxError"),
        (PARITY.read_text().replace("[:state]", "[:1]"), "bad.py", "scheme Parity, decode must return"),
    ],
    ids=range(5),
)
def test_a_bad_plugin_is_one_line(uep_command, text, plugin, message):
    Path("bad.py").write_text(text)
    printed = uep_command("train mnist --scheme parity --plugin", plugin, SHORT, status=1)
    assert message in printed and printed.count("\n") == 1


def test_options_name_a_run_are_saved_and_must_not_change_on_resuming(uep_command):
    command = ("train mnist --scheme polynomial --plugin", POLYNOMIAL, SHORT)
    uep_command(*command, "--options points=real")
    (folder,) = Path("runs/mnist").iterdir()
    assert folder.name.startswith("polynomial-points-real-")
    assert settings_file.load(folder / "config.toml")["options"] == {"points": "real"}
    uep_command(*command, "--resume --run-dir", folder)
    changed = uep_command(*command, "--options points=complex --resume --run-dir", folder, status=1)
    assert "options was {'points': 'real'}" in changed
    for options, message in [
        ("points", "NAME=VALUE"),
        ("points=imaginary", "must be complex or real"),
        ("points=real points=complex", "several values"),
        ("delta=1", "unknown option of polynomial 'delta'"),
    ]:
        assert message in uep_command(*command, "--options", options, status=1)


def test_a_comparison_sweeps_options_from_a_file(uep_command):
    Path("a.toml").write_text("schemes = ['polynomial', 'ew']\n[options]\npoints = ['real', 'complex']")
    uep_command("compare --config a.toml --seed 0 --jobs 1 --max-steps 1 --offline --plugin", POLYNOMIAL)
    names = [f"{name}-tmax0.5" for name in ("polynomial-points-real", "polynomial-points-complex", "ew-rxc")]
    assert {path.name for path in Path("runs/compare").glob("*/")} == {*names, "means"}


def test_typed_options_take_the_types_of_their_defaults():
    defaults = {"a": 0.5, "b": 1, "c": False, "d": "x", "e": None, "f": 2.0, "g": 1}
    typed = scheme_options.one_of_each(["a=1/4", "b=3", "c=True", "d=7", "e=7", "f=2", "g=1.5"])
    assert repr(scheme_options.parsed(typed, defaults)) == repr(
        {"a": 0.25, "b": 3, "c": True, "d": "7", "e": 7, "g": "1.5"}
    )


def test_the_version_is_printed(uep_command):
    assert uep_command("--version") == f"uep-torch {uep.__version__}\n"
