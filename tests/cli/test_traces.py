"""The commands on a trace."""

import csv
from pathlib import Path

import numpy as np
import pytest

import uep_torch as uep
from tests.cli.small_task import COMPARE, register
from uep_torch.latency import trace_file

SHORT = "--offline --epoch-steps 4 --threads 1 --latency trace:times.csv"


@pytest.fixture(autouse=True)
def trace(isolated):
    uep.Trace(np.arange(1, 4)[:, None] * np.ones(23)).save("times.csv")


def column(path, name):
    return [row[name] for row in csv.DictReader(Path(path).read_text().splitlines())]


@pytest.mark.parametrize("level", ["product", "step"])
def test_each_step_meets_its_round_also_after_resuming(uep_command, level):
    command = f"train mnist {SHORT} --level {level} --scheme uncoded --tmax 9"
    assert "Read 3 rounds of 23 workers" in uep_command(command, "--epochs 1")
    uep_command(command, "--epochs 2 --resume")
    (folder,) = Path("runs/mnist").iterdir()
    assert column(folder / "metrics.csv", "step_waited" if level == "step" else "dense1_waited") == list(
        "12312312"
    )
    assert "trace-times" in folder.name
    Path("times.csv").write_text(Path("times.csv").read_text().replace("3.0", "4.0"))
    assert "was made with latency Trace(3 rounds" in uep_command(command, "--epochs 3 --resume", status=1)


def test_a_file_of_settings_sweeps_the_overhead(uep_command):
    Path("a.toml").write_text(
        "latency = 'trace:times.csv'\ncharge_work = true\noverhead = [0, 1]\ntmax = inf"
    )
    uep_command(
        "compare --offline --config a.toml --schemes mds --epochs 1 --epoch-steps 3 --seeds 0 --jobs 1"
    )
    charged, fixed = map(float, column("runs/compare/results.csv", "simulated_time"))
    assert fixed == 5 * 6 and charged > 3 * fixed
    assert "overhead1" in column("runs/compare/results.csv", "run")[1]


def test_loss_takes_a_trace_and_a_scheme_that_assigns_workers_and_draws_no_closed_form(uep_command):
    plugin = Path(__file__).parents[2] / "examples" / "reliable.py"
    uep_command(
        "loss --plugin", plugin, "--schemes reliable mds --latency trace:times.csv --size 9 --trials 4"
    )
    assert set(column("runs/loss/loss.csv", "closed_form")) == {""}


def test_too_few_workers_are_refused(uep_command):
    assert "the trace has 23 workers" in uep_command("train mnist", SHORT, "--workers 30", status=1)


def test_the_study_takes_a_trace_with_its_overhead(uep_command):
    flags = "--only-also --also-latency trace:times.csv --overhead 0.5 --contenders mds"
    assert "trace:times.csv, overhead 0.5" in uep_command("study --quick --offline --jobs 1", flags)
    assert column("runs/study/quick/overhead.csv", "overhead") == ["0", "0.2", "0.4", "0.5", "0.85"]
    assert Path("runs/study/quick/overhead.png").exists()


def test_each_trace_of_a_sweep_is_read_once(uep_command, monkeypatch):
    read, real = [], trace_file.read_table
    monkeypatch.setattr(
        trace_file, "read_table", lambda path, how: (read.append(path.name), real(path, how))[1]
    )
    for number in range(5):
        uep.Trace(np.full((2, 9), number + 1.0)).save(f"{number}.csv")
    register()
    latencies = " ".join(f"trace:{number}.csv" for number in range(5))
    uep_command(COMPARE, "--schemes uncoded --tmax 9 --seeds 0 1 --max-steps 1 --latency", latencies)
    assert sorted(read) == [f"{number}.csv" for number in range(5)]
