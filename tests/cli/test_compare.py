import csv
import json
import statistics
from pathlib import Path

import pytest

from uep_torch.experiments import settings_file

CONFIGS = Path(__file__).parents[2] / "configs"
SHORT = "compare --offline --epochs 1 --epoch-steps 20 --eval-every 5 --lr 0.2 --out out"


def test_a_grid_runs_in_parallel_and_skips_what_has_finished(uep_command, events):
    grid = "--schemes exact EW --tmax 1 2 --seeds 0,1 --targets 0.2"
    printed = uep_command(SHORT, grid, "--jobs 2")
    summaries = {str(path.parent): path for path in Path("out").rglob("summary.json")}
    names = ("exact", "ew-rxc-tmax1", "ew-rxc-tmax2")
    assert summaries.keys() == {f"out/{name}/seed{seed}" for name in names for seed in (0, 1)}
    found = [json.loads(summaries[f"out/exact/seed{seed}"].read_text())["test_accuracy"] for seed in (0, 1)]
    assert f"{statistics.fmean(found):.3f} ± {statistics.stdev(found):.3f}" in printed
    assert "time to 0.2" in printed and Path("out/compare.png").stat().st_size > 10_000
    assert "_hparams_/session_start_info" in events("out/exact/seed0")

    results = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert float(results[2]["simulated_time"]) == 20 * 5 * 1
    stamps = [path.stat().st_mtime_ns for path in summaries.values()]
    assert uep_command(SHORT, grid, "--jobs 1") == printed
    assert stamps == [path.stat().st_mtime_ns for path in summaries.values()]
    assert "lr was 0.2" in uep_command(SHORT, grid, "--lr 0.1", status=1)


def test_the_baselines_lose_nothing_and_take_their_time(uep_command):
    uep_command(SHORT, "--jobs 1 --scheme exact --seed 0 --baselines")
    exact, everyone, mds = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert exact["test_accuracy"] == everyone["test_accuracy"] == mds["test_accuracy"]
    assert float(everyone["simulated_time"]) / 100 == pytest.approx(5.66, abs=1)  # 4 standard errors
    assert float(mds["simulated_time"]) / 100 == pytest.approx(2.89, abs=0.4)


def test_a_file_gives_the_grid_and_a_diverged_run_is_counted(uep_command):
    printed = uep_command(
        SHORT, "--jobs 1 --scheme exact --seed 0 --lr 1e30 --config", CONFIGS / "mnist-grid.toml"
    )
    assert "0 (+1 diverged)" in printed


def test_finished_runs_on_other_inputs_are_never_mixed_in(uep_command, tiny_mnist):
    Path("times.csv").write_text("0.1\n")
    flags = "--jobs 1 --seed 0 --schemes exact ew --latency empirical:times.csv"
    uep_command(SHORT, flags, "--partition cxr --class-sizes 2 2 --window-probs 0.5 0.5")
    assert "dataset mnist-sample" in uep_command(SHORT, flags, "--data-dir", tiny_mnist, status=1)
    Path("times.csv").write_text("0.2\n")
    assert "made with latency" in uep_command(SHORT, flags, status=1)


@pytest.mark.parametrize("task", ["mnist", "cifar10"])
def test_the_defaults_are_the_papers_settings(task):
    assert settings_file.build(settings_file.load(CONFIGS / f"{task}.toml")) == settings_file.build(
        {"task": task}
    )
