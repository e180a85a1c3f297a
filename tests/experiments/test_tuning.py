"""Choosing each contender's settings."""

import csv
import json
import math
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import uep_torch as uep
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps import searching, tables
from uep_torch.experiments.training.trial import Verdict

#: The loss is (w − 1)² / 2 for every example, so the best rate is 1, which ends it in one step.
#: Each evaluation on the test set is written down.
PLUGIN = """
import torch, uep_torch as uep

class Test(torch.utils.data.TensorDataset):
    def __getitem__(self, at):
        return torch.full((1,), -1.0), torch.full((1,), -1.0)

def note(layer, inputs):
    with open("tested", "a") as file:
        file.write("x" * bool((inputs[0] < 0).any()))

def model():
    layer = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.zeros_(layer.weight)
    layer.register_forward_pre_hook(note)
    return layer

ones = torch.ones(400, 1)
uep.register_task(
    "line", model=model, data=lambda: (torch.utils.data.TensorDataset(ones, ones), Test(ones[:4])),
    loss=lambda output, target: (output - target).square()[:, 0] / 2,
    defaults={"batch_size": 9, "epochs": 1, "eval_every": 1},
)
"""
TUNE = "compare line --plugin line.py --targets 1e-6 --seeds 0 1 --max-steps 25 --schemes"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def driven(candidates, cost, climbs=True, rates=()):
    """What the search chooses, and what it asked for, if a trial's cost is `cost(settings)`."""
    asked, search = [], searching.search(candidates, [7, 8, 9], [candidates[0].lr, *rates] * climbs)
    try:
        requests = next(search)
        while True:
            asked += requests
            costs = [(cost(each.settings), each.limit) for each in requests]
            requests = search.send(
                [Verdict(own if own <= limit else math.inf, own, 1) for own, limit in costs]
            )
    except StopIteration as stop:
        return stop.value, asked


@pytest.mark.parametrize("first", [0.4 / 16, 0.4 * 16])
def test_the_search_finds_the_best_rate_of_the_best_candidate(first):
    def cost(run):
        return 10 + math.log2(run.lr * run.quorum / 1.2) ** 2 + abs(run.quorum - 3)

    best, asked = driven([Settings.of(quorum=quorum, lr=first) for quorum in (1, 3, 8)], cost)
    assert (best.quorum, best.lr) == (3, 0.4)
    assert asked[0].limit == math.inf > asked[1].limit and len(set(asked)) == len(asked)


def test_one_seeds_luck_is_overruled_and_a_clear_winner_needs_no_more_seeds():
    candidates = [Settings.of(quorum=quorum) for quorum in (1, 2)]
    assert (
        driven(candidates, lambda run: 11 if run.quorum == 2 else 10 if run.seed == 7 else 15, False)[
            0
        ].quorum
        == 2
    )
    assert len(driven(candidates, lambda run: 10 * run.quorum, False)[1]) == 2


def test_a_rate_that_wins_on_the_other_seeds_has_its_own_neighbours_tried():
    def cost(run):
        return 10 + abs(math.log2(run.lr)) if run.seed == 7 else 10 + 3 * abs(math.log2(run.lr / 4))

    best, asked = driven([Settings.of(lr=1)], cost)
    assert best.lr == 4 and 8 in {each.settings.lr for each in asked}


def test_the_rate_falls_while_all_diverge_and_moves_at_most_eight_times():
    assert driven([Settings.of(lr=64)], lambda run: math.inf if run.lr > 1 else 10 / run.lr)[0].lr == 1
    assert driven([Settings.of(lr=1)], lambda run: 1000 / run.lr)[0].lr == 256


def test_the_search_climbs_from_the_best_rate_that_is_given():
    assert (
        driven([Settings.of(lr=1e-9)], lambda run: 1 + abs(math.log2(run.lr / 0.8)), rates=[0.1, 9])[0].lr
        == 0.8
    )


def test_it_finds_a_known_rate_and_quorum_and_only_the_final_runs_see_the_test_set(uep_command):
    Path("line.py").write_text(PLUGIN)
    # One example's loss is the batch's, so one reply of `importance` is as good as any number, and soonest.
    printed = uep_command(TUNE, "importance:quorum=4,quorum=1,lr=16 exact --tune lr quorum --lr 1/16")
    assert "| lr 1, quorum 1 (at an edge) " in printed and "| lr 1  " in printed and "beyond it" in printed
    trials = rows("runs/compare/tuning.csv")
    assert {row["seed"] for row in trials} <= {"1000", "1001", "1002"}
    assert {(row["lr"], row["quorum"]) for row in trials if row["is_chosen"] == "True"} == {
        ("1", "1"),
        ("1", ""),
    }
    assert all(row["cost"] == row["steps"] for row in trials if row["scheme"] == "exact" and row["cost"])
    final = uep.load("runs/compare").runs
    assert len(Path("tested").read_text()) == final["steps"].sum() and not final["validation"].any()
    assert "| lr 1, quorum 1 (at an edge) " in uep_command("report runs/compare")


def test_a_killed_tuning_resumes_to_the_same_choices_and_an_edit_tunes_anew(uep_command):
    Path("line.py").write_text(PLUGIN)
    flags = f"{TUNE} uncoded --tmax 4 --tune lr --lr 0.25 --jobs 1"
    uep_command(flags, "--out whole")
    command = [sys.executable, "-m", "uep_torch", *flags.split(), "--out", "killed"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while not [*Path("killed/tuning").glob("*.json")] and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    kept = {path: path.stat().st_mtime_ns for path in Path("killed/tuning").glob("*.json")}
    uep_command(flags, "--out killed --jobs 2")
    assert 0 < len(kept) < len(rows("killed/tuning.csv")) and rows("killed/tuning.csv") == rows(
        "whole/tuning.csv"
    )
    assert all(path.stat().st_mtime_ns == then for path, then in kept.items())
    Path("line.py").write_text(PLUGIN.replace("/ 2", "/ 4"))
    for folder in Path("killed").glob("uncoded*"):
        shutil.rmtree(folder)
    uep_command(flags, "--out killed")
    assert all(
        json.loads(path.read_text())["code"] != {} and path.stat().st_mtime_ns > then
        for path, then in kept.items()
    )


def test_a_sweep_that_is_not_tuned_is_tuned_apart_and_an_option_can_be_tuned(uep_command):
    Path("line.py").write_text(PLUGIN)
    flags = "fractional:stragglers=0,stragglers=8 --tune stragglers --lr 1 --tmax inf"
    assert uep_command(TUNE, flags, "--omega 1 9").count("| stragglers 8 (at an edge) ") == 2


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tune quorum", "give it several"),
        ("--tune qourum", "quorum"),
        ("--tune seed", "unknown"),
        ("--schemes uncoded --level product step --tune level", "Give one --level"),
    ],
)
def test_what_cannot_be_tuned_is_refused(uep_command, flags, words):
    assert words in uep_command("compare --offline", flags, status=1)


def test_the_intervals_cover_a_known_ratio_95_times_in_100():
    rng = np.random.default_rng(0)
    for seeds in (2, 5):
        found = [tables.ratio_of(1.7 * rng.lognormal(0, 0.3, seeds)) for _ in range(4000)]
        assert np.mean([low <= 1.7 <= high for _, low, high in found]) == pytest.approx(0.95, abs=0.012)


def test_a_missed_target_is_a_lower_bound_with_no_ratio_and_a_diverged_seed_leaves_a_count():
    def seeds(name, times, status="finished"):
        common = {
            "run": name,
            "dataset": "d",
            "test_accuracy": 1,
            "train_accuracy": 1,
            "recovered": 1,
            "epochs": 1,
        }
        common |= {"simulated_time": 1000, "warmup_end": 0, "time_to_0.9_is_coarse": False}
        return [
            {**common, "seed": seed, "time_to_0.9": time, "status": status if seed else "finished"}
            for seed, time in enumerate(times)
        ]

    records = [
        seeds("a", [100, 400]),
        seeds("b", [200, 1600]),
        seeds("c", [200, None]),
        seeds("d", [200, None], "diverged"),
    ]
    lines = tables.text(records, tables.Measure("test", "accuracy", [0.9]), None).splitlines()
    cells = [[cell.strip() for cell in line.split("|")[-3:-1]] for line in lines if line[:1] == "|"]
    assert "standard deviation" in lines[0] and cells[0] == ["time to 0.9", "ratio at 0.9"]
    assert cells[2:] == [
        ["250 ± 212", "1.00"],
        ["900 ± 990", "2.83 (0.03 to 231.22)"],
        ["≥ 600 ± 566 (1 of 2)", "-"],
        ["1 of 2", "-"],
    ]


def test_entries_with_one_label_are_tuned_together_and_two_contenders_may_choose_the_same(uep_command):
    Path("line.py").write_text(PLUGIN)
    linked = "exact:lr=0.25,batch_size=5,label=Both exact:lr=0.5,batch_size=9,label=Both"
    printed = uep_command(TUNE, linked, "exact:lr=1,label=Plain --tune lr batch_size")
    for text in (printed, uep_command("report runs/compare")):
        assert [line.split("|")[1].strip() for line in text.splitlines() if "| lr 1" in line] == [
            "Both",
            "Plain",
        ]
    printed = uep_command(TUNE, "exact:lr=1,label=One exact:lr=2,label=Two --tune lr --out same")
    assert len(list(Path("same").glob("exact*"))) == 1 and len(uep.load("same").runs) == 4
