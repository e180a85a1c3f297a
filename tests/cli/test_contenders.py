"""Entries of `--schemes` with settings of their own, and the tables and pictures that compare them."""

import csv
import json
import statistics
import types
from pathlib import Path

import pytest
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins.hparams import hparams_plugin
from werkzeug.test import Client

from uep_torch.experiments import settings_file

COMPARE = "compare --offline --max-steps 2 --jobs 1 --seeds 0"


def table(path="runs/compare/results.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def columns(*names, path="runs/compare/results.csv"):
    return [tuple(row[name] for name in names) for row in table(path)]


def test_an_entrys_settings_win_and_are_not_swept_and_its_label_names_it(uep_command, drawn):
    entries = "mds:tmax=inf,lr=0.4 EW:Partition=CXR,rescale=true,label=My|Own cyclic:stragglers=2,epochs=1"
    printed = uep_command(COMPARE, "--schemes", entries, "--lr 0.1 0.2 --tmax 3 --baselines")
    assert columns("scheme", "lr", "tmax", "stragglers", "setting_epochs", "rescale")[:5] == [
        ("mds", "0.4", "inf", "", "3", "False"),
        *(("ew", lr, "3", "", "3", "True") for lr in ("0.1", "0.2")),
        *(("cyclic", lr, "3", "2", "1", "False") for lr in ("0.1", "0.2")),
    ]
    assert set(columns("lr", "partition", "setting_epochs")[5:]) == {("0.1", "rxc", "3"), ("0.2", "rxc", "3")}
    assert "| My\\|Own, learning rate 0.2 " in printed and "epochs1" in table()[3]["folder"]
    assert "My|Own, learning rate 0.1" in [text.get_text() for text in drawn[0].legends[0].get_texts()]


def test_a_label_is_no_part_of_a_runs_identity(uep_command):
    uep_command(COMPARE, "--schemes ew:label=A uncoded,now")
    before = {path: path.read_bytes() for path in Path("runs").rglob("summary.json")}
    uep_command(COMPARE, "--schemes ew:label=B uncoded,now")
    assert (
        before == {path: path.read_bytes() for path in Path("runs").rglob("summary.json")}
        and len(before) == 3
    )
    assert [table(f"runs/compare/summary{n}.csv")[0]["run"] for n in ("-1", "")] == ["A", "B"]


def test_a_table_in_toml_holds_lists_and_latencies(uep_command):
    Path("in").mkdir()
    Path("in/times.csv").write_text("time\n1\n2\n")
    Path("in/a.toml").write_text(
        'schemes = ["exact",\n'
        '{scheme = "ew", window-probs = [0.8, 0.1, 0.1], latency = "empirical:times.csv"},\n'
        '{scheme = "cyclic", options = {stragglers = 3}, latency = "pareto:scale=1,index=2", label = "a, b"}]'
    )
    uep_command(COMPARE, "--config in/a.toml --tmax 3")
    _, ew, cyclic = table()
    assert ew["window_probs"] == "0.8 0.1 0.1" and ew["latency"].startswith("Empirical")
    assert (cyclic["run"], cyclic["setting_latency"], cyclic["stragglers"]) == (
        "a, b",
        "pareto:scale=1,index=2",
        "3",
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("exact,ew:tmax=1", "put spaces between"),
        ("ew:label=A ew:label=B", "differ only in their label"),
        ("exact exact:tmax=1,label=B", "differ only in their label"),
        *((f"ew:{key}=1", "same for all contenders") for key in ("seed", "task", "run-dir", "data_dir")),
        ("ew:rescale", "KEY=VALUE"),
        ("ew:", "KEY=VALUE"),
        ("ew:label=a,label=b", "2 values"),
        ("ew:tmx=1", "did you mean 'tmax'"),
        ("cyclic:Stragglers=2", "did you mean 'stragglers'"),
        ("ew:grid=3", "is a list"),
        ("ew:lr=fast", "lr must be a number"),
        ("we:lr=1", "unknown scheme"),
        ('{scheme = "ew", lr = []}', "0 values"),
        ("{lr = 1}", "names no scheme"),
        ("ew --against lr", "has not"),
    ],
)
def test_a_bad_entry_is_explained_and_nothing_runs(uep_command, entry, message):
    Path("a.toml").write_text(f"schemes = [{entry}]")
    given = "--config a.toml" if entry.startswith("{") else f"--schemes {entry}"
    assert message in uep_command(COMPARE, given, status=1) and not Path("runs").exists()


def test_the_loss_command_takes_entries_too(uep_command):
    command = "loss --size 9 --trials 2 --deadlines 1 --schemes"
    printed = uep_command(command, "ew:workers=30,label=Many ew ew:norm=none")
    assert "| Many " in printed
    found = set(columns("run", "workers", path="runs/loss/loss.csv"))
    assert found == {("Many", "30"), ("ew-rxc-l1", "15"), ("ew-rxc-norm-none", "15")}
    assert "give --deadlines" in uep_command(command, "ew:tmax=1", status=1)


def test_the_summary_has_plain_numbers_and_against_draws_them(uep_command, drawn):
    flags = "--schemes exact ew:label=Ours --tmax 4 1 --seeds 0 1 --targets 0.01 1"
    uep_command(COMPARE, flags, "--against tmax")
    exact, *ours = table("runs/compare/summary.csv")
    seeds = [float(row["test_accuracy"]) for row in table() if row["tmax"] == "1"]
    assert float(ours[1]["test_accuracy_mean"]) == pytest.approx(statistics.fmean(seeds))
    assert float(ours[1]["test_accuracy_std"]) == pytest.approx(statistics.stdev(seeds))
    assert [ours[1][key] for key in ("tmax", "seeds", "time_to_0.01_count", "time_to_1_count")] == [
        "1",
        "2",
        "2",
        "0",
    ]
    assert (exact["tmax"], exact["simulated_time_mean"]) == ("", "")
    flat, line = drawn[1].axes[0].lines[:2]
    assert list(line.get_xdata()) == [1, 4] and flat.get_ydata()[0] == pytest.approx(
        float(exact["test_accuracy_mean"])
    )
    assert list(line.get_ydata()) == pytest.approx([float(row["test_accuracy_mean"]) for row in ours[::-1]])
    assert [text.get_text() for text in drawn[1].legends[0].get_texts()] == ["exact", "Ours"]
    uep_command(COMPARE, "--schemes cyclic --tmax 3 --options stragglers=1 stragglers=2 --against stragglers")
    assert [text.get_text() for text in drawn[3].legends[0].get_texts()] == ["cyclic"]
    uep_command(COMPARE, "--schemes exact")
    names = {path.name for path in Path("runs/compare").glob("[as]*.*")}
    assert names == {"against-1.png", "against-2.png", "summary-1.csv", "summary-2.csv", "summary.csv"}


@pytest.mark.parametrize(
    ("flags", "lines"),
    [
        ("--level step --schemes cyclic --workers 6 9 12 --tmax 3 --against workers", [[6, 9, 12]]),
        ("--schemes exact --sample 0.5 1 --against sample", [[0.5, 1]]),
        ("--schemes ew:tmax=1,label=Short ew:tmax=2,label=Long --against tmax", [[1], [2]]),
    ],
)
def test_against_draws_one_line_for_each_contender(uep_command, drawn, flags, lines):
    uep_command(COMPARE, flags)
    assert [list(each.lines[0].get_xdata()) for each in drawn[1].axes[0].containers] == lines


def test_an_entry_that_only_runs_longer_does_not_replace_a_baseline(uep_command):
    uep_command(COMPARE, "--schemes mds:tmax=inf,max_steps=4 --baselines")
    assert [row["steps"] for row in table()] == ["4", "2", "2", "2"]


def test_tensorboards_hparams_sorts_and_filters_every_setting(uep_command):
    uep_command(COMPARE, "--schemes ew:tmax=10 ew:tmax=2,workers=30 ew:tmax=0.5,quorum=10 ew:quorum=2")
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory("runs/compare")
    runs.Reload()
    provider = data_provider.MultiplexerDataProvider(runs, "runs/compare")
    plugin = hparams_plugin.HParamsPlugin(types.SimpleNamespace(data_provider=provider))

    def ask(name, **column):
        request = {"colParams": [{"hparam": name, **column}], "sliceSize": 9, "allowedStatuses": [0, 1, 2, 3]}
        environment = {}
        context.set_in_environ(environment, context.RequestContext())
        client = Client(plugin.get_plugin_apps()["/session_groups"])
        reply = client.post("/", data=json.dumps(request), environ_base=environment)
        return [group["hparams"].get(name) for group in reply.json["sessionGroups"]]

    assert ask("tmax", order="ORDER_ASC") == [0.5, 2, 10, 1e308]
    assert ask("quorum", order="ORDER_ASC", missingValuesFirst=True) == [None, None, 2, 10]
    assert ask("workers", filterInterval={"minValue": 20, "maxValue": 40}, excludeMissingValues=True) == [30]
    assert sorted(ask("tmax", filterInterval={"minValue": 1, "maxValue": 10})) == [2, 10]
    assert all(len(ask(name, order="ORDER_DESC")) == 4 for name in settings_file.FIELDS)
    uep_command(COMPARE, "--workers 16 --schemes cyclic --options stragglers=10 stragglers=2")
    runs.AddRunsFromDirectory("runs/compare").Reload()
    assert ask("stragglers", order="ORDER_ASC", excludeMissingValues=True) == [2, 10]
