import csv
import json
import os
import statistics
import threading
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from tqdm import tqdm

from uep_torch.experiments import report, settings_file
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.sweeps import grid, parallel, pictures, tables, watching

CONFIGS = Path(__file__).parents[2] / "configs"
REST = "lr0.2-epoch-steps20-eval-every5"
SHORT = "compare --offline --epochs 1 --epoch-steps 20 --eval-every 5 --lr 0.2 --out out"


def test_a_grid_runs_in_parallel_and_skips_what_has_finished(uep_command, events):
    axes = "--schemes exact EW --tmax 1 2 --seeds 0,1 --targets 0.2"
    printed = uep_command(SHORT, axes, "--jobs 2")
    summaries = {str(path.parent): path for path in Path("out").rglob("summary.json")}
    names = [f"{name}-{REST}" for name in ("exact", "ew-rxc-tmax1", "ew-rxc-tmax2")]
    assert summaries.keys() == {f"out/{name}/seed{seed}" for name in names for seed in (0, 1)}
    found = [
        json.loads(summaries[f"out/exact-{REST}/seed{seed}"].read_text())["test_accuracy"] for seed in (0, 1)
    ]
    assert f"{statistics.fmean(found):.3f} ± {statistics.stdev(found):.3f}" in printed
    assert "time to 0.2" in printed and Path("out/compare.png").stat().st_size > 10_000
    assert "_hparams_/session_start_info" in events(f"out/exact-{REST}/seed0")

    results = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert float(results[2]["simulated_time"]) == 20 * 5 * 1
    stamps = [path.stat().st_mtime_ns for path in summaries.values()]
    again = uep_command(SHORT, axes, "--jobs 1")
    assert again.replace("6 of the 6 runs had finished already, and are reused.\n", "") == printed != again
    assert stamps == [path.stat().st_mtime_ns for path in summaries.values()]
    assert "max_steps was None" in uep_command(SHORT, axes, "--max-steps 9", status=1)


def test_the_baselines_lose_nothing_and_take_their_time(uep_command):
    uep_command(SHORT, "--jobs 1 --scheme exact --seed 0 --quorum 2 --baselines")
    exact, everyone, mds, factored = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert (
        exact["test_accuracy"]
        == everyone["test_accuracy"]
        == mds["test_accuracy"]
        == factored["test_accuracy"]
    )
    assert [each["run"] for each in (everyone, mds, factored)] == list(grid.BASELINES)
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
    assert "exact-lr0.2-epoch-steps20-eval-every5-idx-" in uep_command(SHORT, flags, "--data-dir", tiny_mnist)
    uep_command(SHORT, flags)
    Path("times.csv").write_text("0.2\n")
    assert "made with latency" in uep_command(SHORT, flags, status=1)


@pytest.mark.parametrize("task", ["mnist", "cifar10"])
def test_the_defaults_are_the_papers_settings(task):
    assert settings_file.build(settings_file.load(CONFIGS / f"{task}.toml")) == settings_file.build(
        {"task": task}
    )


def runs_of(uep_command, *flags):
    uep_command("compare --offline --max-steps 1 --seed 0 --jobs 1 --out out", *flags)
    return [row["run"] for row in csv.DictReader(Path("out/results.csv").read_text().splitlines())]


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ("--scheme exact --lr 0.01 0.2 mnist", "exact-lr0.01 exact-lr0.2"),
        ("--scheme exact importance --quorum 1 none", "exact importance-quorum1 importance-tmax0.5"),
        ("--scheme weighted now --partition rxc cxr", "weighted-tmax0.5 now-rxc-tmax0.5 now-cxr-tmax0.5"),
        ("--scheme exact --max-steps 1 2", "exact-max-steps1 exact-max-steps2"),
        ("--scheme exact --epochs 1 2", "exact-epochs1 exact-epochs2"),
        ("--scheme importance --latency pareto exponential:rate=2 --quorum 1",
         "importance-quorum1-pareto importance-quorum1-exponential-rate2"),
    ],
)  # fmt: skip
def test_any_setting_is_swept_unless_the_scheme_ignores_it(uep_command, flags, names):
    assert runs_of(uep_command, flags) == names.split()


def test_a_file_sweeps_switches_and_lists(uep_command):
    Path("a.toml").write_text(
        "scheme = 'ew'\nrescale = [false, true]\nslowdowns = [[], [2, 3]]\ngrid = [3, 3]"
    )
    names = runs_of(uep_command, "--config a.toml")
    assert len(names) == 4 and names[-1] == "ew-rxc-tmax0.5-rescale-slowdowns2_3"


def test_a_swept_baseline_is_called_by_its_name_and_its_value(uep_command):
    names = runs_of(uep_command, "--scheme exact --partition cxr --lr 0.1 0.2 --baselines")
    assert names[2:] == [
        f"{name}, learning rate {lr}" for name in ("wait for all", "mds, no deadline") for lr in (0.1, 0.2)
    ]


def test_hparams_keeps_two_comparisons_apart(uep_command):
    groups = set()
    for out in ("a/out", "b/out"):
        uep_command("compare --offline --max-steps 1 --seed 0 --scheme exact --out", out)
        loaded = EventAccumulator(f"{out}/exact/seed0").Reload().PluginTagToContent("hparams")
        groups |= {parse_session_start_info_plugin_data(each).group_name for each in loaded.values()}
    assert len(groups) == 2


def test_a_combination_that_one_scheme_cannot_take_is_skipped(uep_command):
    command = "compare --offline --max-steps 1 --seeds 0 1 --jobs 1 --workers 15 --schemes"
    printed = uep_command(command, "ew uncoded")
    assert printed.count("Skipping a combination with uncoded: 'uncoded' cannot use 15 workers") == 1
    assert {path.name for path in Path("runs/compare").glob("*/")} == {"ew-rxc-tmax0.5", "means"}
    assert "set workers to 9" in uep_command(command, "uncoded", status=1)
    assert "did you mean 'uncoded'" in uep_command(command, "ew uncodde", status=1)


def test_a_second_comparison_keeps_the_first_ones_table_and_picture(uep_command):
    runs_of(uep_command, "--scheme exact")
    first = [Path(f"out/{name}").read_bytes() for name in ("results.csv", "compare.png")]
    printed = uep_command("compare --offline --max-steps 1 --seed 0 --out out --scheme ew")
    assert "kept as results-1.csv and summary-1.csv and compare-1.png" in printed
    assert runs_of(uep_command, "--scheme now") == ["now-rxc-tmax0.5"]
    assert first == [Path(f"out/{name}").read_bytes() for name in ("results-1.csv", "compare-1.png")]
    assert "ew-rxc" in Path("out/results-2.csv").read_text()


def test_exact_is_given_no_simulated_time(uep_command):
    printed = uep_command(SHORT, "--scheme exact --seed 0 --targets 0.01")
    assert printed.count("no workers") == 2
    (row,) = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert row["simulated_time"] == row["time_to_0.01"] == ""


def test_the_picture_looks_back_only_and_shows_the_spread_and_what_differs():
    axes = {"scheme": ["exact", "ew", "importance"], "tmax": [1.0], "quorum": [None, 3], "seed": [0, 1]}
    cells = grid.cells(grid.points({"offline": True, "lr": 0.2}, axes, baselines=False), axes, Path("out"))
    rising = [
        [
            {"step": n, "simulated_time": n + 1, "train_accuracy": n / 100 + seed / 10, "test_accuracy": 0.7}
            for n in range(80)
        ]
        for seed in (0, 1)
    ]
    names, common = pictures.labels_of(cells)
    lines = [
        pictures.Line(name, cell.first.scheme, cell.first.waits, rising, [])
        for name, cell in zip(names, cells, strict=True)
    ]
    figure = pictures.plot(lines, tables.Measure("test", "accuracy", ()), common, "", None)
    by_step, by_time = figure.axes
    labels = ["exact", "ew", "ew, quorum 3", "importance", "importance, quorum 3"]
    assert [line.get_label() for line in by_step.lines] == labels
    assert "learning rate 0.2, rxc, deadline 1" in figure.get_suptitle()
    assert by_step.lines[0].get_ydata()[[0, 2, 79]].tolist() == pytest.approx([0.05, 0.06, 0.595])
    band = by_step.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * statistics.stdev([0, 0.1]))
    assert list(by_time.lines[0].get_ydata()) == pytest.approx([0.7, 0.7])
    assert "no simulated time" in by_time.get_title()
    _, plain, with_quorum, *_ = by_step.lines
    assert plain.get_color() == with_quorum.get_color() == report.colour("ew")
    assert plain.get_linestyle() != with_quorum.get_linestyle()


def test_the_ablation_of_ranking_has_a_name_of_its_own(uep_command):
    printed = uep_command(
        "compare --offline --schemes ew uncoded --norm l1 none --max-steps 2 --seeds 0 --jobs 1"
    )
    assert "ew-rxc-tmax0.5-norm-none" in printed and printed.count("| uncoded") == 1


def test_the_progress_bar_shows_the_epochs_of_a_long_run(monkeypatch, capsys):
    monkeypatch.setattr(watching, "INTERVAL", 0.001)
    run, shown = (
        parallel.placed(Settings.of(offline=True, epochs=5, epoch_steps=2), Path("a")),
        threading.Event(),
    )
    real = watching.Epochs.__call__
    monkeypatch.setattr(
        watching.Epochs, "__call__", lambda self: (text := real(self), text and shown.set())[0]
    )

    epochs, metrics = watching.Epochs([run]), Path("a/metrics.csv")
    metrics.parent.mkdir()
    metrics.write_text("step,epoch\n0,31\n1,32\n2,3")  # the last row is still being written
    os.utime(metrics, (2**32, 2**32))
    with tqdm(total=1) as bar, watching.showing(bar, epochs):
        assert shown.wait(60)
    assert "ew: 2 of 5 epochs" in capsys.readouterr().err
