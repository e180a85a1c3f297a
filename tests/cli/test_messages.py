"""What a run tells its user: its name, its warnings, its curves and its errors."""

import csv
import errno
import json
import re
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from uep_torch.cli.flags import SCHEME_LINES
from uep_torch.experiments import naming, settings_file
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.training.inputs import Inputs
from uep_torch.experiments.training.progress import Progress
from uep_torch.registry import BUILT_IN

SHORT = "train mnist --offline --epochs 1 --epoch-steps 12"


def losses(folder):
    return [row["train_loss"] for row in csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines())]


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ({"lr": 0.2, "epochs": 9, "max_steps": 5, "workers": 15}, "ew-rxc-tmax0.5-lr0.2"),
        ({"scheme": "exact", "tmax": 2, "rescale": True, "quorum": 3, "batch_size": 8}, "exact-batch-size8"),
        ({"scheme": "importance", "quorum": 2, "rescale": True, "norm": "l2"}, "importance-quorum2"),
        ({"scheme": "mds", "quorum": 9, "tmax": 3, "encoding": "factored"}, "mds-rxc-tmax3-quorum9-factored"),
        ({"scheme": "uncoded", "window_probs": (1, 0, 0), "omega": 2.0}, "uncoded-rxc-tmax0.5-omega2"),
        ({"tmax": 0.12345678, "latency": "pareto:index=3"}, "ew-rxc-tmax0.12345678-pareto-index3"),
    ],
)
def test_a_name_holds_what_differs_and_matters(values, name):
    assert naming.run_name(Settings.of(offline=True, **values)) == name


@pytest.mark.parametrize("scheme", BUILT_IN)
def test_what_a_name_leaves_out_has_no_effect(uep_command, scheme):
    others = {
        "partition": "--partition cxr", "norm": "--norm l2", "window_probs": "--window-probs 0.1 0.1 0.8",
        "rescale": "--rescale", "tmax": "--tmax 0", "class_shares": "--class-shares 0.1 0.1 0.8",
    }  # fmt: skip
    flags = [others[name] for name in naming.ignored(Settings.of(scheme=scheme)) & others.keys()]
    uep_command(SHORT, "--tmax 3 --run-dir a --scheme", scheme)
    uep_command(SHORT, "--tmax 3 --run-dir b --scheme", scheme, *flags)
    assert flags and losses("a") == losses("b")


def test_a_quorum_clears_a_tasks_deadline_and_not_a_files(uep_command):
    assert Settings.of("cifar10", quorum=2).tmax == float("inf")
    Path("a.toml").write_text("tmax = 1")
    uep_command(SHORT, "--config a.toml --quorum 2 --run-dir run")
    saved = settings_file.load(Path("run/config.toml"))
    assert (saved["tmax"], saved["quorum"]) == (1, 2)


def test_more_epochs_extend_a_run_and_an_open_tensorboard_follows(uep_command):
    uep_command(SHORT, "--epochs 3 --run-dir whole")
    uep_command(SHORT)
    (folder,) = Path("runs/mnist").iterdir()
    board = EventAccumulator(str(folder), size_guidance={"tensors": 0}).Reload()
    uep_command(SHORT, "--epochs 3 --resume")
    assert losses(folder) == losses("whole")
    assert [point.step for point in board.Reload().Tensors("loss/train")] == [9, 11, 21, 23, 33, 35]
    assert json.loads((folder / "summary.json").read_text())["epochs"] == 3
    assert "epochs was 3" in uep_command(SHORT, "--epochs 2 --resume", status=1)


def test_a_huge_simulated_time_is_logged_where_it_fits(uep_command, events):
    uep_command(SHORT, "--scheme uncoded --tmax inf --latency exponential:rate=1e-30 --run-dir run")
    assert events("run")["time/simulated"][-1][1] > 1e30
    assert "by_simulated_time/test_accuracy" not in events("run")


def test_each_layers_error_can_be_logged(uep_command, events):
    uep_command(SHORT, "--tmax 0 --log-error --run-dir run")
    assert events("run")["error/dense3"] == [(9, 1), (11, 1)]


def test_the_progress_bar_ends_at_max_steps():
    assert Progress(step=7, first_step=5).last_step(Settings.of(max_steps=20), 100) == 25


@pytest.mark.parametrize("command", ["", "train mnist", "compare"])
def test_help_opens_with_examples_and_the_schemes(uep_command, command):
    opening = uep_command(command, "--help").partition("options:")[0]
    assert "examples:" in opening and tuple(SCHEME_LINES) == BUILT_IN
    assert all(f"\n  {name} " in opening for name in BUILT_IN)


@pytest.mark.parametrize(
    "flags",
    [
        "--scheme mds --tmax 0.5",
        "--latency pareto",
        "--latency empirical:ms.csv",
        "--scheme matdot --quorum 5",
    ],
)
def test_a_hopeless_run_is_warned_of_and_both_suggestions_work(uep_command, flags):
    Path("ms.csv").write_text("820\n1100\n4050\n")
    printed = uep_command(SHORT, flags, "--run-dir a")
    suggested = re.search(r"Warning.*Try (--tmax \S+) .* (--quorum \d+)", printed).groups()
    assert printed.index("Warning") < printed.index("test accuracy")
    for number, remedy in enumerate(suggested):
        assert "Warning" not in uep_command(
            SHORT, flags.removesuffix("--quorum 5").removesuffix("--tmax 0.5"), remedy, f"--run-dir {number}"
        )
        assert json.loads(Path(f"{number}/summary.json").read_text())["recovered"] > 0.08


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"scheme": "uncoded", "tmax": 0.05}, "almost nothing"),
        ({"scheme": "mds", "quorum": 3, "backend": "dask"}, "Try --quorum 9."),
        ({"scheme": "importance", "quorum": 1, "last_weight_scheme": "mds"}, "Warning for the last layer"),
        ({"scheme": "importance", "quorum": 1, "last_weight_scheme": "uncoded"}, "--last-weight-scheme same"),
    ],
)
def test_other_ways_to_lose_a_gradient_are_told_of(fields, words):
    assert words in Inputs.read(Settings.of(offline=True, **fields)).notices()[-1]


@pytest.mark.parametrize("scheme", ["uncoded", "repetition", "now", "ew"])
def test_the_papers_shortest_deadline_is_not_hopeless(scheme):
    assert "Warning" not in str(Inputs.read(Settings.of(offline=True, scheme=scheme, tmax=0.25)).notices())


def test_runs_on_two_data_sets_are_kept_apart(uep_command, tiny_mnist):
    compare, own = (
        "compare --offline --max-steps 1 --schemes exact --seeds 0 --jobs 1",
        ("--data-dir", tiny_mnist),
    )
    uep_command(compare)
    assert "exact-idx-" in uep_command(compare, *own)
    uep_command(SHORT, *own)
    uep_command(SHORT)
    assert "-idx-" in uep_command(SHORT, *own, "--resume")


def test_evaluations_within_one_unit_of_simulated_time_are_kept_apart(uep_command, events):
    command = "train mnist --offline --scheme mds --tmax 0.1 --epoch-steps 2 --eval-every 1 --run-dir a"
    uep_command(command, "--epochs 1")
    uep_command(command, "--epochs 3 --resume")
    charts = {tag: [x for x, _ in points] for tag, points in events("a").items() if "simulated_time" in tag}
    assert charts == {  # a step has five products, each of which waits until the deadline
        "by_simulated_time/test_accuracy": [1, 2, 3],
        "by_simulated_time_x1000/test_accuracy": [500, 1000, 1500, 2000, 2500, 3000],
    }


def test_too_many_dead_workers_are_named_as_the_cause(uep_command):
    assert "add --workers" in uep_command(SHORT, "--scheme mds --tmax inf --slowdowns" + " inf" * 7)


NUMERIC = [name for name in settings_file.FIELDS if settings_file.field_type(name)[0] in (int, float)]


@pytest.mark.parametrize("name", [name for name in NUMERIC if name not in ("tmax", "slowdowns")])
def test_a_huge_number_is_refused_in_a_flag_or_a_file(uep_command, name):
    huge, many = "9" * 400, settings_file.field_type(name)[1]
    Path("a.toml").write_text(f"{name} = [{huge}]" if many else f"{name} = {huge}")
    for given in (f"--{name.replace('_', '-')} {huge}", "--config a.toml"):
        assert name in uep_command("train mnist --offline", given, status=1)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("a = " + "[" * 5000 + "]" * 5000, "", "nested too deeply"),
        ("lr = " + "[" * 200 + "]" * 200, "", "lr must be a number"),
        ("lr" + ".a" * 3000 + " = 1", "", "lr must be a number|nested too deeply"),  # by Python's version
        ("seed = " + "9" * 5000, "", "too long"),
        ("#" * 1_000_001, "", "limit of 1 MB"),
        ("", "--threads 100000", "threads must be"),
        ("", "--lr 1e300", "lr must be"),
    ],
    ids=range(7),
)
def test_an_extreme_input_is_one_line(uep_command, text, flags, message):
    Path("a.toml").write_text(text)
    printed = uep_command(SHORT, "--config a.toml", flags, status=1)
    assert re.search(message, printed) and printed.count("\n") == 1 and not Path("runs").exists()


@pytest.mark.parametrize("victim", ["checkpoint", "metrics", "events", "summary"])
def test_a_full_disk_is_one_line_and_the_run_resumes(uep_command, monkeypatch, events, victim):
    uep_command(SHORT, "--epochs 2 --run-dir whole")
    uep_command(SHORT, "--run-dir run")
    real = Path.open

    def full(path, mode="r", *arguments, **options):
        if victim in path.name and mode[0] in "wax":
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(path, mode, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", full)
        printed = uep_command(SHORT, "--epochs 2 --run-dir run --resume", status=1)
    assert re.fullmatch("error: .*No space left.*\n", printed.rpartition("\r")[2])
    uep_command(SHORT, "--epochs 2 --run-dir run --resume")
    assert losses("run") == losses("whole") and events("run")["loss/train"] == events("whole")["loss/train"]


@pytest.mark.parametrize("flags", ["train mnist --backend dask --scheduler", "compare --cluster"])
def test_a_tls_address_without_credentials_is_one_line(uep_command, flags):
    assert "needs TLS credentials" in uep_command(flags, "tls://127.0.0.1:1 --offline", status=1)
