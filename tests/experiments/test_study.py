import csv
import math
from pathlib import Path

import pytest

from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps import study
from uep_torch.experiments.sweeps.parallel import folder_of, placed, run_one

STUDY = study.Study(
    Path("out"), Settings.of(offline=True, epochs=1, epoch_steps=150), validation=500, timed_steps=300
)
PARETO = study.LATENCIES[2]


@pytest.mark.parametrize("charged", [False, True])
@pytest.mark.parametrize(("contender", "share"), [("wait for all", None), ("ew, rescaled", 0.8)])
def test_a_shared_run_and_the_mean_step_time_stand_for_the_real_run(contender, share, charged):
    cell, choice = study.Cell(study.LATENCIES[1], charged, "best rate", contender), study.Choice(0.05, share)
    real = placed(study.settings_of(STUDY, cell, choice), Path("real"))
    shared = placed(study.training_of(STUDY, cell, choice), Path("shared"))
    times = [run_one(run)["simulated_time"] for run in (real, shared)]
    losses = [[row["train_loss"] for row in folder_of(run).read_rows()] for run in (real, shared)]
    assert losses[0] == losses[1]
    assert study.step_time(real, 1000) == pytest.approx(times[0] / 150, rel=0.05)


def test_a_deadline_is_the_time_by_which_its_share_replies():
    settings = study.settings_of(STUDY, study.Cell(PARETO, False, "best rate", "ew"), study.Choice(0.2, 0.4))
    assert settings.tmax == pytest.approx(1 / math.sqrt(0.6) * 15 / 9)


def test_tuning_picks_the_soonest_and_never_looks_at_the_test_set(monkeypatch):
    monkeypatch.setitem(study.ROWS, "best rate", ((0.001, 0.2, 0.02), 0.7))
    cell = study.Cell(PARETO, False, "best rate", "wait for all")
    assert study.tune(STUDY, [cell]) == {cell: study.Choice(0.2, None)}
    logs = [path.read_text() for path in Path("out").rglob("metrics.csv")]
    assert len(logs) == 3 and not any("test_accuracy" in log for log in logs)


def test_the_command_reports_every_cell(uep_command, monkeypatch):
    monkeypatch.setattr(
        study, "CONTENDERS", {name: study.CONTENDERS[name] for name in ("wait for all", "ew")}
    )
    assert "not reached" in uep_command("study --quick --offline --jobs 1")
    rows = list(csv.DictReader(Path("runs/study/quick/time-to-accuracy.csv").read_text().splitlines()))
    assert len(rows) == 8 and {row["seed"] for row in rows} == {"1"}
