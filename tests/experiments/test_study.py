"""`uep study`, and the tuned comparisons that it shares with the benchmarks."""

import csv
import sys
from pathlib import Path

import pytest

import uep_torch as uep
from benchmarks import gradient_coding, policies
from uep_torch.experiments import study
from uep_torch.experiments.sweeps import axes, clocks, combinations, grid, races

QUICK = "study --quick --offline --jobs 1"


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("overhead", [0, 0.67])
def test_equal_work_takes_equal_time_for_a_smaller_batch_and_a_finer_grid(overhead):
    uep.Empirical([1.0]).save("constant.csv")
    entries = study.contenders("empirical:constant.csv", overhead)
    common = {"latency": "empirical:constant.csv", "charge_work": True, "overhead": overhead}

    def time(entry, **changes):
        """Of five products, each of which waits for tasks of equal work."""
        run = uep.train(**{**common, **entry, **changes}, offline=True, max_steps=1, eval_every=0)
        return run.summary["simulated_time"]

    # Padding adds up to a fifth to the smallest products.
    assert time(entries["mds"][0]) == pytest.approx(5, rel=0.1)
    quarter = 5 * (overhead + (1 - overhead) / 4)
    assert time(entries["a smaller batch with mds"][2]) == pytest.approx(quarter, rel=0.15)
    assert time(entries["mds with queues"][0], quorum=1) == pytest.approx(quarter, rel=0.15)


def test_the_command_tunes_what_each_contender_varies_and_reports_every_cell(uep_command):
    Path("times.csv").write_text("1\n2\n")
    names = "--contenders mds", Path("a smaller batch with mds"), "importance"  # a path is not split
    assert "≥ " in uep_command(QUICK, "--also-latency empirical:times.csv", *names)
    found = {
        (row["workers"], row["run"]): row["choice"] for row in rows("runs/study/quick/time-to-accuracy.csv")
    }
    assert len(found) == 6 and "quorum" in found["exponential", "importance"]
    assert "batch_size" in found["empirical:times.csv", "a smaller batch with mds"]


def test_the_table_has_standard_errors_and_marks_what_is_no_mean():
    def row(name, **fields):
        times = {"time_to_0.9_mean": 1000, "time_to_0.9_std": 40, "time_to_0.9_is_lower_bound": False}
        return {
            "workers": "fast",
            "run": name,
            "dataset": "mnist",
            "seeds": 4,
            "diverged": 0,
            **times,
            **fields,
        }

    lost = {"diverged": 1, "time_to_0.9_mean": None, "time_to_0.9_std": None}
    text = races.save(
        [row("a"), row("b", **{"time_to_0.9_is_lower_bound": True}), row("c", **lost)], 0.9, Path("t.csv")
    )
    assert [line.split("|")[2].strip() for line in text.splitlines()[4:]] == [
        "1,000 ± 20",
        "≥ 1,000 ± 20",
        "diverged",
    ]


@pytest.mark.parametrize("benchmark", [policies, gradient_coding])
def test_all_of_a_benchmarks_candidates_are_valid_and_on_one_clock(benchmark, monkeypatch):
    def check(every, *_):
        for settings in every.values():
            runs = combinations.build_each(
                grid.points({}, axes.read((settings, Path(), "")), baselines=False)
            )
            assert all(runs) and not clocks.difference({repr(run): run for run in runs})
        sys.exit(len(every))

    uep.Trace([[1.0] * 16]).save("trace.csv")
    monkeypatch.setattr(races, "run", check)
    monkeypatch.setattr(sys, "argv", ["benchmark", "trace.csv", "--seeds", "1"])
    with pytest.raises(SystemExit, match="3"):
        benchmark.main()
