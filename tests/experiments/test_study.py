import csv
import math
from pathlib import Path

import pytest

from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps.parallel import placed, run_one
from uep_torch.experiments.sweeps.study import contenders, tuning
from uep_torch.experiments.sweeps.study.contenders import CONTENDERS, LATENCIES, Choice, Entry, Study
from uep_torch.experiments.training.run_folder import RunFolder

BASE = Settings.of(offline=True, epochs=1, epoch_steps=100, eval_every=10)
STUDY = Study(out=Path("out"), base=BASE, validation=500, timed_steps=300)


@pytest.mark.parametrize(
    ("contender", "choice"),
    [
        ("wait for all", Choice()),
        ("ew, rescaled", Choice(reply_share=0.8)),
        ("weighted, rescaled", Choice(quorum=3)),
        ("importance", Choice(reply_share=0.4, workers=9)),
        ("sample with mds", Choice(encoding="factored", sample=0.125)),
    ],
)
def test_a_shared_run_and_the_mean_step_time_stand_for_the_real_run(contender, choice):
    cell = Entry(LATENCIES[1], True, contender)
    real = placed(contenders.settings_of(STUDY, cell, choice), Path("real"))
    shared = placed(contenders.training_of(STUDY, cell, choice), Path("shared"))
    times = [run_one(run)["simulated_time"] for run in (real, shared)]
    losses = [[row["train_loss"] for row in RunFolder.of(run).read_rows()] for run in (real, shared)]
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)
    assert contenders.step_time(STUDY, cell, choice) == pytest.approx(times[0] / 100, rel=0.05)


@pytest.mark.parametrize(("charged", "work"), [(False, 1), (True, 8 * 9 / 64)])
def test_a_deadline_is_the_time_by_which_its_share_replies(charged, work):
    settings = contenders.settings_of(
        STUDY, Entry(LATENCIES[2], charged, "importance"), Choice(reply_share=0.4)
    )
    assert settings.tmax == pytest.approx(work / math.sqrt(0.6) * 15 / 9)


def test_the_small_batch_is_exact_and_waits_for_the_first_reply():
    cell, choice = Entry(LATENCIES[0], True, "a ninth of the batch"), Choice(1, workers=15, batch=1 / 9)
    training = contenders.training_of(STUDY, cell, choice)
    assert (training.scheme, training.batch_size) == ("exact", 7)
    assert contenders.step_time(STUDY, cell, choice) == pytest.approx(
        5 * 2 / 9 * 63 / 64, rel=0.1
    )  # 4 errors


@pytest.mark.parametrize(("charged", "ratio"), [(True, 3 / 16), (False, 1)])
def test_a_sample_and_a_smaller_batch_are_charged_alike_against_the_whole_batch(charged, ratio):
    def seconds(contender, **fields):
        cell = Entry(LATENCIES[1], charged, contender)
        return contenders.step_time(STUDY, cell, Choice(encoding="factored", **fields))

    sampled = seconds("sample with mds", sample=3 / 16)
    assert sampled == seconds("a smaller batch with mds", batch=3 / 16)
    assert sampled == pytest.approx(ratio * seconds("mds"), rel=0.02)  # 64 rows are padded to 66


@pytest.mark.parametrize("best", [0.025, 0.2, 3.2])
def test_the_best_rate_is_never_the_largest_or_the_least_tried(best):
    tried = []

    def trial(rate):
        tried.append(rate)
        return [(100 + abs(math.log(rate / best)), 1.0)]

    assert tuning.best_rate(0.2, trial)[0] == best and min(tried) < best < max(tried)


def test_tuning_picks_the_soonest_and_never_looks_at_the_test_set(monkeypatch):
    monkeypatch.setattr(tuning, "TARGETS", (0.5, 0.7))
    cell = Entry(LATENCIES[0], True, "mds")
    assert tuning.tune(STUDY, [cell])[cell].choice.encoding == "factored"
    logs = [path.read_text() for path in Path("out").rglob("metrics.csv")]
    assert len(logs) >= 3 and not any("test_accuracy" in log for log in logs)


def test_the_command_reports_every_cell(uep_command, monkeypatch):
    monkeypatch.delitem(CONTENDERS, "ew, rescaled")  # its chances take seconds to estimate
    Path("times.csv").write_text("1\n2\n")
    assert "not reached" in uep_command("study --quick --offline --jobs 1 --also-latency empirical:times.csv")
    rows = list(csv.DictReader(Path("runs/study/quick/time-to-accuracy.csv").read_text().splitlines()))
    assert len(rows) == 4 * len(CONTENDERS) and {row["seed"] for row in rows} == {"1"}
    assert {row["latency"] for row in rows} == {LATENCIES[0], "empirical:times.csv"}
