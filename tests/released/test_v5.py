"""What commit 759c8ba stored, its flags and its seeded results. That commit made the files in `v5/`."""

import importlib
import json
import lzma
import math
import shutil
import sys
from pathlib import Path

import pytest
import torch

import uep_torch as uep
from tests.released import seeded
from tests.released.comparing import assert_same, assert_same_metrics, assert_same_table
from tests.released.networks import facts, row_losses
from tests.released.opening import opened
from uep_torch.experiments import settings_file, stored
from uep_torch.experiments.sweeps import entries

V5 = Path(__file__).with_name("v5")
PLUGIN = ("--plugin", V5 / "plugin.py")
WITH_POLICY = (
    "train largest --policy feedback --tmax 2 --epochs 4 --validation 100 --eval-every 5 --threads 1"
)
MDS = (
    "train mnist --offline --scheme mds --latency empirical:times.csv --omega 1000 --lr 0.05 --epochs 4 "
    "--epoch-steps 10 --threads 1"
)
TRACED = (
    "train mnist --offline --scheme uncoded --tmax 3 --latency trace:trace.csv --epochs 4 --epoch-steps 2 "
    "--threads 1"
)
COMPARED = (
    "compare --offline --lr 0.1 --epochs 1 --epoch-steps 12 --eval-every 3 "
    "--schemes ew:tmax=2,label=Paper mds:tmax=inf --targets 0.3 --seeds 0 --jobs 1"
)
PICKLED = [
    "uep_torch.nn.linear.UEPLinear", "uep_torch.nn.policy.Seat", "tests.released.v5.plugin.Feedback",
    "torch.nn.modules.container.Sequential", "torch.nn.modules.activation.Tanh",
]  # fmt: skip


def files_of_runs(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("seed*/*")}


def table_in(text):
    return [line for line in text.splitlines() if line.startswith("|")]


@pytest.mark.parametrize("scheme", seeded.SCHEMES)
def test_a_seed_gives_the_same_stragglers_and_results(scheme):
    wanted = json.loads(lzma.decompress((V5 / "seeded.json.xz").read_bytes()))
    if scheme == "exact":  # a sampled convolution did not record that it needed no reply
        for product in wanted[scheme]["sampled, of_convolutions"][0]:
            product[2] = product[2] or 0
    assert_same(seeded.results(scheme), wanted[scheme])


def test_every_flag_is_still_there(uep_command):
    for command, flags in json.loads((V5 / "flags.json").read_text()).items():
        words = uep_command(command, "--help").replace(",", " ").split()
        assert not {flag for flag in flags if flag[-1] != "-"} - set(words), (
            command
        )  # a wrapped line ends in one


def test_a_pickled_model_keeps_its_policies_and_its_gradient_code():
    sys.modules.pop("tests.released.v5.plugin", None)
    importlib.import_module("tests.released.v5.plugin")
    saved = opened(V5 / "model.pt", PICKLED)
    model = saved["model"]
    assert model[2].weight_grad_config == uep.UEPConfig(scheme="pairs", workers=6, tmax=3)
    assert [(each.kind, each.calls, each.last.workers) for each in model[2].policies] == [
        ("input_grad", 1, 15),
        ("weight_grad", 1, 6),
    ]
    torch.manual_seed(1)
    with uep.observe(error=True) as seen:
        row_losses(model).mean().backward()
    assert_same(facts(seen), saved["facts"])
    assert_same([seeded.fingerprint(each.grad) for each in model.parameters()], saved["gradients"])


def test_pickled_configs_keep_their_deadlines():
    options = {"stragglers": 2, "decoder": "one-step"}
    assert torch.load(V5 / "config.pt") == {
        "mds": uep.UEPConfig(scheme="mds", tmax=0.5),
        "ew": uep.UEPConfig(tmax=0.5),
        "fractional": uep.UEPConfig(scheme="fractional", options=options, quorum=7),
    }


def test_a_killed_run_resumes_with_its_policies_split_accuracy_and_optimizer(runs, uep_command):
    uep_command(WITH_POLICY, *PLUGIN, "--resume")
    (folder,) = Path("runs/largest").iterdir()
    assert_same_metrics(folder, ("train_accuracy", "2_replies"), layer="0")


@pytest.mark.parametrize("has_folder", [False, True])
def test_a_killed_run_keeps_its_default_deadline_and_the_unit_of_its_times(runs, uep_command, has_folder):
    (folder,) = Path("runs/mnist").glob("mds-*")
    uep_command(MDS, "--resume", *["--run-dir", folder] * has_folder)
    Path("unbroken-mds.csv").replace("unbroken.csv")
    assert_same_metrics(folder, ("dense1_waited",))


def test_a_finished_comparison_is_read_and_not_run_again(runs, uep_command):
    before, printed = files_of_runs("runs/compare"), uep_command(COMPARED)
    assert files_of_runs("runs/compare") == before
    stored = Path("compared.txt").read_text().replace("not reached", "0 of 1 seen")
    # It was evaluated at every third of its 12 steps, so its time may be late by over a tenth.
    assert_same_table(printed, stored.replace("97.23", "≤ 97.23"))


def test_a_study_opens_and_a_new_one_keeps_its_runs_and_its_table(runs, uep_command):
    before, table = (
        files_of_runs("runs/study/quick/runs"),
        Path("runs/study/quick/time-to-accuracy.md").read_text(),
    )
    assert set(uep.load("runs/study/quick/runs/fresh").runs["scheme"]) == {"exact"}
    uep_command("study --offline --quick --jobs 1 --contenders mds")
    assert before and files_of_runs("runs/study/quick/runs") == before
    assert Path("runs/study/quick/time-to-accuracy-1.md").read_text() == table


def test_a_killed_run_goes_on_with_a_traces_last_workers_and_says_so(runs, uep_command):
    printed = uep_command(TRACED, "--resume")
    assert "8 steps" in printed and printed.count("a trace's last workers take part too") == 1


def test_a_run_stays_as_it_was_stored_when_it_is_extended(runs, uep_command):
    for _ in range(2):
        assert "50 steps" in uep_command(MDS, "--resume --epochs 5")


def test_a_comparison_refuses_a_stored_run_whose_unit_differs_until_that_is_given(runs, uep_command):
    (folder,) = Path("runs/mnist").glob("mds-*")
    shutil.copytree(folder, Path("old", folder.name.removesuffix("-seed0"), "seed0"))
    line = MDS.replace("train", "compare") + " --tmax 0.5 --seeds 0 --jobs 1 --out old"
    assert "unit=s" in uep_command(line, status=1)
    uep_command(line.replace("times.csv", "times.csv,unit=s"))
    assert len([*Path("old").glob("*/seed0")]) == 1


def test_a_stored_run_goes_on_once_its_column_is_named(runs, uep_command):
    Path("times.csv").write_text(Path("times.csv").read_text().replace("latency_ms", "value"))
    assert "column=NAME" in uep_command(MDS, "--resume", status=1)
    assert "40 steps" in uep_command(MDS.replace("times.csv", "times.csv,column=value"), "--resume")


@pytest.mark.parametrize(("header", "tmax", "time"), [("format_version = 5", 0.5, 120), ("", math.inf, 0.12)])
def test_a_config_keeps_the_defaults_of_its_format(runs, header, tmax, time):
    Path("old.toml").write_text(f'{header}\nscheme = "mds"\nlatency = "empirical:times.csv"')
    config = settings_file.build(settings_file.load(Path("old.toml"))).config()
    assert (config.tmax, config.latency.times[0]) == (tmax, time)
    entry = stored.migrated({"schemes": ["ew:tmax=1,latency=empirical:times.csv"]}, 5)["schemes"][0]
    assert entries.parse(entry, Path())[0].settings["latency"].endswith("times.csv,unit=s")


def test_a_comparison_of_a_plugin_is_refused_but_can_be_read_and_resumed(runs, uep_command):
    flags = ("--policy feedback --tmax 2 --epochs 1", *PLUGIN)
    assert "| ew-policy-feedback-rxc-tmax2 " in uep_command("report runs/own")
    printed = uep_command("compare largest --schemes ew --seeds 0 --out runs/own", *flags, status=1)
    assert "--resume" in printed and "uep report" in printed
    folder = next(Path("runs/own").glob("*/seed0"))
    printed = uep_command("train largest", *PLUGIN, "--epochs 2 --resume --run-dir", folder)
    assert "Taking your word" in printed and "22 steps" in printed
