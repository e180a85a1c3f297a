"""The times and the accuracies in a comparison's table are what they claim to be."""

import csv
from pathlib import Path

import numpy as np
import pytest

from uep_torch.experiments.training.evaluations import Race

COMPARE = "compare --offline --seeds 0 --jobs 1 --out out"


def table(path="out/results.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def raced(curve, targets, warmup=0):
    """A race whose evaluations are those that it asks for, and their number."""
    race, count = Race("test_accuracy", targets), 0
    for step, value in enumerate(curve, 1):
        count += (is_due := race.is_due)
        race.add({"simulated_time": max(0, step - warmup), **({"test_accuracy": value} if is_due else {})})
    return race, count


@pytest.mark.parametrize("warmup", [0, 777])
@pytest.mark.parametrize("true", [1, 2, 3, 13, 21, 51, 99, 101, 204, 731, 5001])
def test_a_time_is_right_to_a_tenth(true, warmup):
    race, count = raced(np.arange(1, 7000) - warmup >= true, [0.5], warmup)
    assert true <= race.times[0.5] <= max(2, 1.1 * true) and not race.coarse and count < 125


def test_a_noisy_curve_is_caught_when_it_first_touches_a_target():
    curve = 0.7 + 0.08 * np.sin(np.arange(1, 500))
    curve[343] = 0.8
    assert raced(curve, [0.8])[0].times == {0.8: 344}


def test_evaluating_for_targets_changes_no_step_and_a_later_target_is_marked(uep_command):
    flags = "--schemes uncoded:lr=0.1 --tmax inf --shuffle --max-steps 100"
    uep_command(COMPARE, flags, "--targets 0.3")
    uep_command(COMPARE, flags, "--targets 0.3 --eval-every 1 --out true")
    ours, true = (table(*Path(folder).glob("*/seed0/metrics.csv")) for folder in ("out", "true"))
    assert [row["train_loss"] for row in ours] == [row["train_loss"] for row in true]
    step = next(at for at, row in enumerate(true) if float(row["test_accuracy"]) >= 0.3)
    bounds = [float(true[at]["simulated_time"]) for at in (step, step + max(1, step // 10))]
    assert bounds[0] - 1e-6 <= float(table()[0]["time_to_0.3"]) <= bounds[1]
    assert "≤ marks runs" in uep_command(COMPARE, flags, "--targets 0.75")
    assert table()[0]["time_to_0.75_is_coarse"] == "True"


def test_two_clocks_give_no_times_until_the_advised_flag_makes_them_one(uep_command, drawn):
    flags = "--level step --workers 18 --schemes fractional repetition --tmax inf --max-steps 200"
    printed = uep_command(COMPARE, flags)
    assert "| simulated time" not in printed and "time to" not in printed and "give all --omega 1" in printed
    assert all(
        float(row["simulated_time"]) > 0 and not row["time_to_0.8"] for row in table()
    )  # each run's own
    assert [axes.get_xlabel() for axes in drawn[0].axes] == ["step", "step"]
    assert "No times" in uep_command("report out") and "No times" not in uep_command(
        COMPARE, flags, "--omega 1"
    )
    one, other = (float(row["simulated_time"]) for row in table())
    assert one == pytest.approx(other, rel=0.15)  # four standard errors of their difference


def test_with_validation_the_test_set_is_not_shown_and_contenders_must_agree(uep_command):
    flags = "--max-steps 2 --schemes ew"
    for printed in (
        uep_command(COMPARE, flags, "--validation 100"),
        uep_command("report out"),
        uep_command("train mnist --offline --max-steps 2 --validation 100"),
    ):
        assert "validation accuracy" in printed and "test accuracy" not in printed
    assert "same --validation" in uep_command(COMPARE, flags, "now:validation=100", status=1)


def test_every_table_names_the_sample(uep_command, drawn):
    assert "| mnist-sample |" in uep_command(COMPARE, "--max-steps 1 --schemes exact")
    assert table()[0]["dataset"] == table("out/summary.csv")[0]["dataset"] == "mnist-sample"
    assert "built-in sample" in drawn[0].get_suptitle()
    uep_command("loss --offline --matrices mnist --schemes ew --trials 2 --deadlines 1")
    assert "mnist-sample" in table("runs/loss/loss.csv")[0]["matrices"]


def test_report_prints_the_comparisons_table_and_refuses_an_empty_folder(uep_command):
    def lines(printed):
        return sorted(line for line in printed.splitlines() if line.startswith("|"))

    printed = uep_command(COMPARE, "--max-steps 12 --lr 0.3 --schemes mds exact --targets 0.2")
    assert lines(uep_command("report out --targets 0.2")) == lines(printed)
    assert "no finished run" in uep_command("report nowhere", status=1)


def test_a_label_may_not_be_another_contenders_name(uep_command):
    assert "both be called exact" in uep_command(COMPARE, "--schemes exact ew:label=exact", status=1)


@pytest.mark.parametrize(
    ("command", "file"),
    [
        ("reproduce decoding", "decoding.csv"),
        ("study --quick --contenders mds", "quick/time-to-accuracy.md"),
    ],
)
def test_no_command_overwrites_a_file(uep_command, command, file):
    (path := Path("out", file)).parent.mkdir(parents=True)
    path.write_text("my own")
    assert "kept as" in uep_command(command, "--offline --jobs 1 --out out")
    assert path.with_stem(f"{path.stem}-1").read_text() == "my own"
    assert "kept as" not in uep_command(command, "--offline --jobs 1 --out out")
