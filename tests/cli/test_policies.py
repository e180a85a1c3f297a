"""Policies in the commands, and those of examples/policies.py."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import uep_torch as uep

EXAMPLES = Path(__file__).parents[2] / "examples" / "policies.py"
SHORT = "train mnist --offline --epoch-steps 4 --eval-every 4 --tmax 1 --partition cxr"


def rows(folder):
    return list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))


def plugin(body):
    head = (
        "import numpy, torch, uep_torch as uep\nclass Mine(uep.Policy):\n    def product(self, a, b, "
        "config):\n"
    )
    Path("mine.py").write_text(f"{head}        {body}\nuep.register_policy('mine', Mine)\n")
    return "--plugin mine.py --policy mine"


@pytest.mark.parametrize(("name", "first"), [("together", 2), ("memory", 2), ("sparsify", 2)])
def test_a_resumed_run_equals_an_unbroken_one(uep_command, name, first):
    command = f"{SHORT} --warmup-epochs 1 --plugin {EXAMPLES} --policy {name}"
    uep_command(command, "--epochs 3 --run-dir whole")
    uep_command(command, f"--epochs {first} --run-dir parts")
    uep_command(command, "--epochs 3 --run-dir parts --resume")
    assert rows("whole") == rows("parts")
    states = torch.load("whole/checkpoint.pt", weights_only=True)["policies"]["dense3"]
    assert ("lost" in states[1]) == (name != "sparsify")


def run_whole_and_in_parts(uep_command, flags):
    uep_command(SHORT, flags, "--epochs 2 --run-dir whole")
    uep_command(SHORT, flags, "--epochs 1 --run-dir parts")
    uep_command(SHORT, flags, "--epochs 2 --run-dir parts --resume")


def test_a_resumed_policy_is_built_under_the_runs_config(uep_command):
    flags = plugin(
        "return self.multiply(a, b, self.own)\n"
        "    def __init__(self): self.own = self.layer.config\n"
        "    def state_dict(self): return {}\n"
        "    def load_state_dict(self, state): pass"
    )
    run_whole_and_in_parts(uep_command, flags)
    assert rows("whole") == rows("parts") and float(rows("parts")[-1]["recovered"]) < 1


def test_a_resumed_policy_has_its_slots(uep_command):
    flags = plugin(
        "self.__calls = getattr(self, '_Mine__calls', 0) + 1\n"
        "        return self.multiply(a, b, config) / self.__calls\n"
        "    __slots__ = ('__calls', 'unset')"
    )
    run_whole_and_in_parts(uep_command, flags)
    assert rows("whole") == rows("parts")


def test_a_resumed_policy_knows_its_last_product(uep_command):
    flags = plugin(
        "import dataclasses\n"
        "        tmax = 1 + (self.last.replies + sum(self.last.reply_times) % 1 if self.last else 0) / 9\n"
        "        return self.multiply(a, b, dataclasses.replace(config, tmax=tmax))"
    )
    run_whole_and_in_parts(uep_command, flags)
    assert rows("whole") == rows("parts")


def test_a_run_notices_a_change_to_the_module_that_defines_its_policy(uep_command, monkeypatch):
    Path("policy_library.py").write_text("import uep_torch as uep\nclass Base(uep.Policy): pass\n")
    Path("mine.py").write_text(
        "import functools, policy_library, uep_torch as uep\nclass Mine(policy_library.Base): pass\n"
        "uep.register_policy('mine', functools.partial(Mine))\n"
    )
    command = "compare --offline --max-steps 1 --seeds 0 --jobs 1 --plugin mine.py --schemes ew:policy=mine"
    uep_command(command)
    Path("policy_library.py").write_text("import uep_torch as uep\nclass Base(uep.Policy): tmax = 1\n")
    assert "policy_library.py has changed" in uep_command(command, status=1)


def test_a_policy_that_never_multiplies_has_no_share_recovered(uep_command):
    flags = plugin("return a @ b")
    assert "recovered" not in uep_command(SHORT, flags, "--epochs 1")
    assert "0.0%" not in uep_command("compare --offline --max-steps 1 --seeds 0 --jobs 1 --schemes ew", flags)
    assert (
        next(csv.DictReader(Path("runs/compare/summary.csv").read_text().splitlines()))["recovered_mean"]
        == ""
    )


def test_a_policy_knows_its_step_and_name_and_rests_in_the_warm_up(uep_command):
    flags = plugin("self.seen = [*getattr(self, 'seen', []), (self.name, self.step)]; return a @ b")
    printed = uep_command(SHORT, flags, "--warmup-epochs 1 --epochs 2 --run-dir run")
    seen = torch.load("run/checkpoint.pt")["policies"]["dense1"][1]["seen"]
    assert seen == [("dense1", step) for step in range(4, 8)] and "8 steps" in printed
    assert rows("run")[-1]["recovered"] == "" and rows("run")[-1]["simulated_time"] == "0"
    plugin("return a @ b  # changed")
    assert "mine.py has changed" in uep_command(
        SHORT, flags, "--warmup-epochs 1 --epochs 3 --run-dir run --resume", status=1
    )


@pytest.mark.parametrize(
    ("body", "flags", "message"),
    [
        (
            "return a / nothing",
            "",
            "the policy Mine (mine.py, line 4), for the input_grad of dense3, raised NameError",
        ),
        (
            "return a",
            "",
            "the policy Mine (mine.py, line 3), for the input_grad of dense3, must return a (64, 200)",
        ),
        (
            "self.rng = numpy.random.default_rng(); assert not self.step; return a @ b",
            "",
            "keeps rng, a Generator",
        ),
        ("self.w = self.layer.weight; return a @ b", "", "keeps a parameter of its layer as w"),
        ("self.w = [self.layer.weight.detach()[0]]; return a @ b", "", "or a view of one"),
        ("return a @ b", "--level step", "level step has none"),
        ("return a @ b", "--policy yours", "--plugin FILE.py"),
    ],
)
def test_a_mistake_gets_one_line_and_no_traceback(uep_command, body, flags, message):
    assert message in uep_command(SHORT, plugin(body), flags, status=1)


def test_with_a_policy_no_setting_is_ignored_and_baselines_take_none(uep_command):
    flags = plugin("return self.multiply(a, b, uep.UEPConfig(tmax=config.tmax))")
    uep_command(
        "compare --offline --max-steps 1 --seeds 0 --jobs 2 --schemes exact --tmax 0.1 0.2 --baselines", flags
    )
    found = list(csv.DictReader(Path("runs/compare/results.csv").read_text().splitlines()))
    assert [(row["policy"], row["simulated_time"]) for row in found[:2]] == [("mine", "0.5"), ("mine", "1")]
    assert [row["policy"] for row in found[2:]] == ["none"] * 3


@pytest.fixture
def example():
    return runpy.run_path(str(EXAMPLES))


def test_retry_brings_back_what_was_lost_and_memory_adds_it(example):
    x, grad = torch.randn(9, 4), torch.randn(9, 3)
    for name in ("Retry", "Memory"):
        layer = uep.UEPLinear(4, 3, config=uep.UEPConfig(partition="cxr", tmax=0), policy=example[name])
        layer(x).backward(grad)
        layer.config = uep.UEPConfig(scheme="exact")
        layer(x * 0).backward(grad * 0)
        torch.testing.assert_close(layer.weight.grad, grad.T @ x)


@pytest.mark.parametrize("name", ["Retry", "Memory"])
def test_error_feedback_forgets_an_overflow(example, name):
    layer = uep.UEPLinear(4, 3, config=uep.UEPConfig(partition="cxr", tmax=0), policy=example[name])
    layer(torch.ones(9, 4)).backward(torch.full((9, 3), torch.inf))
    layer.config, layer.weight.grad = uep.UEPConfig(scheme="exact"), None
    layer(torch.ones(9, 4)).sum().backward()
    assert layer.weight.grad.eq(9).all()


def test_skip_zeros_waits_for_nothing_and_inputs_first_shifts_the_deadline(example):
    def times(name, scale):
        layer = uep.UEPLinear(4, 3, config=uep.UEPConfig(tmax=0.1), policy=example[name])
        with uep.observe() as seen:
            (layer(torch.ones(9, 4, requires_grad=True)) * scale).sum().backward()
        return [each.time for each in seen]

    assert times("SkipZeros", 0) == [] and times("SkipZeros", 1) == [0.1, 0.1]
    assert times("InputsFirst", 1) == pytest.approx([0.16, 0.06])


def test_windows_follow_the_operands_on_a_trace_too(example):
    trace = uep.Trace(np.random.default_rng(0).exponential(4, (20, 15)))
    layer = uep.UEPLinear(
        4, 3, config=uep.UEPConfig(partition="cxr", latency=trace), policy=example["Windows"]
    )
    with uep.at_step(0):
        layer(torch.tensor([100.0] * 3 + [1.0] * 6)[:, None].expand(9, 4)).sum().backward()
    assert layer.policies[1].probs == pytest.approx((1, 0, 0), abs=0.01)
