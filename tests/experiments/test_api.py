"""Experiments from Python."""

import json
import math
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
import torch

import uep_torch as uep
from uep_torch.experiments import report, settings_file, user_code
from uep_torch.experiments.sweeps import pictures, tables

SHORT = {"offline": True, "max_steps": 4}
NOTEBOOK = """
import torch, uep_torch as uep

def data():
    x = torch.randn(300, 2)
    return torch.utils.data.random_split(torch.utils.data.TensorDataset(x, (x[:, 0] > 0).long()), [250, 50])

class Nothing(uep.Policy):
    def product(self, a, b, config):
        return 0 * self.multiply(a, b, config)

def model():
    layer = torch.nn.Linear(2, 2, bias=False)
    torch.nn.init.zeros_(layer.weight)
    return layer

uep.register_task("halves", model=model, data=data)
uep.register_policy("nothing", Nothing)
race = uep.compare("halves", schemes=["mds", {"scheme": "mds", "policy": "nothing"}], lr=1, seeds=[0], jobs=1)
plain, idle = race.summary["test_accuracy_mean"]
assert plain > 0.9 > 0.7 > idle
"""


def test_train_gives_the_commands_run_from_python_values(uep_command):
    torch.set_num_threads(2)
    latency, probs = uep.Pareto(1, 2.5), np.array([0.5, 0.25, 0.25])
    run = uep.train(
        scheme="now", tmax=np.float64(3), latency=latency, window_probs=probs, quorum=None, threads=1, **SHORT
    )
    assert torch.get_num_threads() == 2
    flags = (
        "--scheme now --tmax 3 --latency pareto:scale=1,index=2.5 --window-probs 0.5 0.25 0.25 --threads 1"
    )
    uep_command("train mnist --offline --max-steps 4 --run-dir typed", flags)
    typed = uep.load("typed")
    assert typed.settings == run.settings and run.metrics["recovered"].any()
    pd.testing.assert_frame_equal(typed.metrics, run.metrics)


def test_compare_sweeps_lists_and_entries_and_load_reads_the_same(events):
    schemes = [
        {"scheme": "mds", "encoding": "factored", "tmax": math.inf, "label": "Exact/MDS"},
        {"scheme": "ew", "quorum": [None, 3], "window_probs": [[0.45, 0.35, 0.2], (1, 0, 0)]},
    ]
    race = uep.compare(schemes=schemes, seeds=range(2), targets=[0.01], eval_every=2, **SHORT)
    assert race.folder == Path("runs/compare-1") and (len(race.summary), len(race.runs)) == (5, 10)
    assert race.summary["window_probs"].tolist()[-1] == (1, 0, 0) and race.summary["ratio_0.01"][0] == 1
    for frame in (race.summary, race.runs):
        unsaved = {"options", "run_dir", "resume", "seed"}
        assert all({name, f"setting_{name}"} & set(frame) for name in settings_file.FIELDS.keys() - unsaved)
    again = uep.load(race.folder)
    pd.testing.assert_frame_equal(again.summary, race.summary)
    assert repr(again) == repr(race) and len(again.plot().legends[0].get_texts()) == 5
    means = events(race.folder / "means" / "Exact_MDS")
    seeds = [uep.load(each).metrics["test_accuracy"].dropna() for each in race.folder.glob("mds*/seed*")]
    assert [value for _, value in means["accuracy/test"]] == pytest.approx(np.mean(seeds, 0))
    assert events(next(race.folder.glob("mds*/seed0"))).keys() >= means.keys()
    assert uep.compare(schemes=["exact"], seeds=[0], **SHORT).folder == Path("runs/compare-2")
    uep.compare(schemes=["exact"], seeds=[0], out=race.folder, **SHORT)
    assert [each.name for each in (race.folder / "means").iterdir()] == ["exact"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: uep.train(tmaxx=1), "did you mean"),
        (lambda: uep.train("nothing"), "unknown task"),
        (lambda: uep.train(tmax=[1, 2]), "must be a number"),
        (lambda: uep.train(latency=uep.Empirical([1])), "empirical:FILE"),
        (lambda: uep.compare(schemes=[{"scheme": "ew", "quorum": []}]), "0 values"),
        (lambda: uep.compare(targets="high"), "targets must be"),
        (lambda: uep.compare(run_dir="here"), "give out"),
        (lambda: uep.compare(jobs=0), "jobs must be"),
        (lambda: uep.load("nowhere"), "no finished run"),
    ],
)
def test_bad_input_is_a_value_error_and_writes_nothing(call, words):
    with pytest.raises(ValueError, match=words):
        call()
    assert not Path("runs").exists()


def test_a_notebook_defines_a_task_and_a_policy_and_compares_them(tmp_path):
    notebook = nbformat.v4.new_notebook(
        cells=[nbformat.v4.new_code_cell(NOTEBOOK), nbformat.v4.new_code_cell("race")]
    )
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=120)
    assert "| mds-policy-nothing" in notebook.cells[1].outputs[0]["data"]["text/plain"]


@pytest.mark.parametrize("schemes", [["ew"] * 12, ["exact", "uncoded", "now", "ew"] * 3])
def test_twelve_contenders_have_styles_of_their_own_and_leave_the_axes_their_size(schemes):
    styles, heights = report.styles(schemes), []
    assert (
        len({(each["color"], each["linestyle"]) for each in styles})
        == len({each["marker"] for each in styles})
        == 12
    )
    for count in (1, 12):
        figure, (axes,) = report.panels(1, 1)
        for number in range(count):
            axes.plot(
                [0, 1], label=f"{number}, with a long name that takes a whole row of the legend for itself"
            )
        report.with_legend(figure).draw_without_rendering()
        heights.append(axes.bbox.height)
    assert heights[1] == pytest.approx(heights[0], rel=0.05)


def test_load_gives_the_latest_comparison_and_refuses_to_mix_what_differs(capsys):
    uep.compare(schemes=["now"], seeds=[0], validation=64, out="o", **SHORT)
    uep.compare(schemes=["ew"], seeds=[0, 1], out="o", **SHORT)
    assert uep.load("o").runs["scheme"].tolist() == ["ew", "ew"] and "1 other runs" in capsys.readouterr().out
    Path("o/results.csv").unlink()
    with pytest.raises(ValueError, match="differ in validation"):
        uep.load("o")
    first, second = sorted(Path("o").glob("ew*/seed*"))
    for folder, checksum in ((first, "a"), (second, "b")):
        summary = {**uep.load(folder).summary, "code": {"helper": ["helper.py", checksum]}}
        (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(ValueError, match="differ in the code of helper"):
        uep.load(first.parent)
    (first / "metrics.csv").write_text("".join((first / "metrics.csv").read_text().splitlines(True)[:3]))
    with pytest.raises(ValueError, match="lacks steps"):
        uep.load(first)


def test_a_target_that_the_runs_did_not_watch_for_is_not_said_to_be_missed():
    race = uep.compare(schemes=["uncoded"], seeds=[0], targets=[0.01], offline=True, max_steps=40)
    assert "| 0 of 1 seen" in repr(uep.load(race.folder, [0.99]))
    assert "| ≥ " in repr(
        uep.compare(schemes=["uncoded"], seeds=[0], targets=[0.99], offline=True, max_steps=40)
    )


def test_seeds_that_were_evaluated_at_other_steps_keep_their_curve():
    logs = [
        [
            {
                "step": n,
                "simulated_time": n + 1,
                "train_accuracy": 0,
                **({"test_accuracy": n / 10} if n in at else {}),
            }
            for n in range(10)
        ]
        for at in ((1, 4, 9), (2, 7, 9))
    ]
    figure = pictures.plot(
        [pictures.Line("a", "ew", True, logs, [])], tables.Measure("test", "accuracy", ()), "", "", None
    )
    assert figure.axes[1].lines[0].get_ydata().tolist() == pytest.approx([0.2, 0.4, 0.7, 0.9])


def test_a_module_that_only_the_runs_import_is_found_after_the_project_moves(monkeypatch):
    Path("moved/package").mkdir(parents=True)
    (file := Path("moved/package/gain.py")).write_text("G = 1")
    saved = {"package.gain": ["gone/package/gain.py", user_code.checksum(b"G = 1")]}
    monkeypatch.syspath_prepend("moved")
    assert user_code.changed(saved, in_this_process=False) is None
    file.write_text("G = 0")
    assert user_code.changed(saved, in_this_process=False) == "gain.py"
