"""A sweep's runs have fresh processes, and are reused only if their code and their data are unchanged."""

import csv
import json
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from PIL import Image

import uep_torch as uep
from tests.backends.waiting import eventually
from uep_torch.experiments import data
from uep_torch.experiments.data.base import UNCHECKED

HEAD = """
import os, pathlib, numpy as np, torch, uep_torch as uep
from torch import nn
def pairs(count=256):
    x = torch.randn(count, 4)
    return torch.utils.data.TensorDataset(x, x.argmax(1))
def register(model=lambda: nn.Linear(4, 4), data=lambda: (pairs(), pairs()), **more):
    uep.register_task("own", model=model, data=data, **more)
"""
COMPARE = "compare own --plugin mine.py --lr 0.5 --epochs 1 --jobs 1 --out out"
EXACT = "--schemes exact --seeds 0"


def plugin(body):
    Path("mine.py").write_text(HEAD + textwrap.dedent(body))


def column(name, folder="out"):
    return [row[name] for row in csv.DictReader(Path(folder, "results.csv").read_text().splitlines())]


def stamps():
    return {path: path.stat().st_mtime_ns for path in Path("out").rglob("summary.json")}


@pytest.fixture(autouse=True)
def own_modules(monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    yield
    sys.modules.pop("network", None)


def test_neither_a_shared_model_nor_a_class_carries_state_into_the_next_run(uep_command):
    plugin("""
        shared = nn.Linear(4, 4)
        class Counting(uep.Policy):
            calls = []
            def product(self, a, b, config):
                self.calls.append(None)
                assert len(self.calls) <= 4
                return self.multiply(a, b, config)
        uep.register_policy("counting", Counting)
        register(lambda: shared)
    """)
    uep_command(COMPARE, "--policy counting --seeds 0 --schemes mds uncoded:tmax=0")
    uep_command(COMPARE, "--policy counting --seeds 0 --schemes uncoded:tmax=0 --out alone")
    learnt, untrained = column("test_accuracy")
    assert [untrained] == column("test_accuracy", "alone") and float(learnt) > float(untrained) + 0.2


def test_a_code_from_a_global_generator_is_the_same_in_every_run(uep_command):
    plugin("""
        class Drawn(uep.GradientCode):
            def matrix(self, rng):
                return np.eye(self.workers) + (np.random.rand(self.workers, self.workers) < 0.3)
        uep.register_scheme("drawn", Drawn)
        register()
    """)
    flags = "--level step --scheme drawn --tmax 1"
    uep_command(COMPARE, flags, "--seeds 0")
    np.random.seed()
    uep_command("train own --plugin mine.py --lr 0.5 --epochs 1 --run-dir run", flags)
    found = (torch.load(path)["model"] for path in ("run/checkpoint.pt", *Path("out").rglob("checkpoint.pt")))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("when", ["import network", "pass"], ids=["at once", "later"])
def test_a_change_to_an_imported_module_is_refused_but_its_comments_and_layout_are_not(uep_command, when):
    plugin(f"{when}\nregister(lambda: __import__('network').make())")
    Path("network.py").write_text("import torch\nmake = lambda: torch.nn.Linear(4, 4)\n")
    uep_command(COMPARE, EXACT)
    before = stamps()
    Path("network.py").write_text("import torch  # a comment\n\nmake = lambda: torch.nn.Linear(\n 4,4)\n")
    assert uep_command(COMPARE, EXACT) and stamps() == before
    Path("network.py").write_text("import torch\nmake = lambda: torch.nn.Linear(4, 5)\n")
    assert "network.py has changed since out/exact" in uep_command(COMPARE, EXACT, status=1)


@pytest.mark.parametrize(
    "body",
    [
        "gain = np.loadtxt('gain.txt'); register(lambda: scaled(gain))",
        "register(lambda: scaled(pathlib.Path('gain.txt').read_text()))",
    ],
    ids=["as it loads", "in model"],
)
def test_a_change_to_a_file_that_the_code_reads_is_refused_and_one_that_it_writes_is_not(uep_command, body):
    logging = "open('log.txt', 'a').write('loaded')"
    plugin(
        f"{logging}\nscaled = lambda gain: nn.Sequential(nn.Linear(4, 4), nn.Softplus(float(gain)))\n{body}"
    )
    Path("gain.txt").write_text("1")
    train = "train own --plugin mine.py --run-dir run --epochs"
    uep_command(COMPARE, EXACT), uep_command(train, 1)
    assert "are reused" in uep_command(COMPARE, EXACT)
    Path("gain.txt").write_text("2")
    assert "gain.txt has changed since out/exact" in uep_command(COMPARE, EXACT, status=1)
    assert "gain.txt has changed since" in uep_command(train, "2 --resume", status=1)


def test_an_edit_during_a_sweep_is_refused_and_names_the_runs_before_it(uep_command):
    plugin("""
        SCALE = 0.0
        class Scaled(uep.Policy):
            def product(self, a, b, config):
                own = pathlib.Path(__file__)
                own.write_text(own.read_text().replace("SCALE = 0" + ".0", "SCALE = 1.0"))
                return SCALE * a @ b
        uep.register_policy("scaled", Scaled)
        register()
    """)
    flags = "--schemes ew --policy scaled --seeds 0 1"
    printed = uep_command(COMPARE, flags, status=1)
    assert "mine.py has changed since" in printed and "seed0" in printed and "seed1" not in printed
    shutil.rmtree(*Path("out").glob("*/seed0"))
    uep_command(COMPARE, flags), uep_command(COMPARE, flags, "--out fresh")
    assert column("test_accuracy") == column("test_accuracy", "fresh")


def test_a_name_from_another_plugin_is_refused(uep_command):
    plugin("register()")
    uep_command(COMPARE, EXACT)
    Path("other.py").write_text(HEAD + "register(lambda: nn.Linear(4, 5))")
    printed = uep_command(COMPARE.replace("mine", "other"), EXACT, status=1)
    assert "own from mine.py, but this run has own from other.py" in printed


@pytest.mark.parametrize("part", [0, 1])
def test_one_changed_example_of_many_is_refused(uep_command, part):
    plugin("register(data=lambda: [torch.utils.data.TensorDataset(*each) for each in torch.load('data.pt')])")
    sets = [(torch.randn(1000, 4), torch.randint(4, (1000,))) for _ in range(2)]
    torch.save(sets, "data.pt")
    uep_command(COMPARE, EXACT)
    sets[part][0][777, 2] *= 1.0001
    torch.save(sets, "data.pt")
    assert "data has changed" in uep_command(COMPARE, EXACT, status=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda n: Image.new("L", (2, 2), n),
        lambda n: {"tags": {"a", str(n)}},
        lambda n: torch.eye(2).mul(n).to_sparse(),
        lambda n: torch.full((2,), n).bfloat16(),
        lambda n: np.array([str(n)], dtype=object),
        lambda n: n + torch.rand(1) + np.random.rand(),
    ],
)
def test_the_checksum_covers_any_kind_of_example(make):
    def checksum(value):
        source = type("Made", (), {"__len__": lambda _: 3, "__getitem__": lambda _, at: (make(value), 0)})
        uep.register_task("own", model=list, data=lambda: (source(), source()))
        return data.own.load("own").checksum

    assert checksum(1) == checksum(1) != checksum(2) != UNCHECKED


def test_with_data_that_cannot_be_checked_no_run_is_reused_or_lost(uep_command):
    plugin("""
        class Noisy(list):
            rng = np.random.default_rng(0)
            def __getitem__(self, at):
                return super().__getitem__(at)[0] + self.rng.normal(), at % 4
        register(data=lambda: (Noisy(pairs()), Noisy(pairs())))
    """)
    assert "reused" not in uep_command(COMPARE, EXACT)
    assert "No earlier run is reused, since the task's data cannot be checked" in uep_command(COMPARE, EXACT)
    (kept,) = Path("out").glob("*-earlier/seed0/summary.json")
    assert len(stamps()) == 2 and json.loads(kept.read_text())["steps"] == 4
    train = "train own --plugin mine.py --scheme exact --run-dir run --resume --epochs"
    uep_command(train, "1")
    assert "is not reused" in uep_command(train, "1", status=1)
    assert "Taking your word" in uep_command(train, "2")


def test_a_script_needs_no_guard_and_its_runs_are_never_reused():
    line = f"{COMPARE} {EXACT}".replace("--plugin mine.py", "").split()
    Path("script.py").write_text(
        f"{HEAD}register()\nfrom uep_torch.cli import main\nmain({line}), main({line})"
    )
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, check=True)
    assert run.stdout.count("| exact") == 2 and run.stdout.count("not in a --plugin file") == 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [("1 / 0", "ZeroDivisionError: division by zero (mine.py, line"), ("os._exit(1)", "process died")],
)
def test_a_fault_in_a_runs_process_is_one_message(uep_command, fault, message):
    plugin(f"""
        def optimizer(parameters, lr):
            sgd = torch.optim.SGD(parameters, lr)
            sgd.register_step_post_hook(lambda *_: {fault})
            return sgd
        register(optimizer=optimizer)
    """)
    printed = uep_command(COMPARE, EXACT, status=1)
    assert message in printed and "Traceback" not in printed


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_sweep_that_is_stopped_leaves_no_process(how):
    flags = "compare --offline --schemes ew --seeds 0 --epoch-steps 1 --epochs 99999 --out out"
    run = psutil.Popen([sys.executable, "-m", "uep_torch", *flags.split()], stderr=subprocess.PIPE, text=True)
    try:
        eventually(lambda: any(Path("out").glob("*/seed0/checkpoint.pt")))
        family = run.children(recursive=True)
        run.send_signal(how)
        assert len(family) == 2 and "Traceback" not in run.communicate(timeout=60)[1]
    finally:
        run.poll() is None and run.kill()
    eventually(
        lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in family)
    )


def test_a_tuning_refuses_changed_code_before_its_first_trial(uep_command):
    plugin("register()")
    uep_command(COMPARE, EXACT)
    plugin("register(lambda: nn.Linear(4, 5))")
    assert "mine.py has changed" in uep_command(COMPARE, EXACT, "--tune lr", status=1)
    assert not Path("out/tuning").exists()


def test_a_plugin_with_a_task_needs_the_task_named(uep_command):
    plugin("register()")
    assert "uep compare own, or" in uep_command("compare --plugin mine.py --offline", status=1)
