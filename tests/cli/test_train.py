import csv
import json
import re
from pathlib import Path

import pytest
import torch

import uep_torch as uep
from uep_torch.experiments import settings_file
from uep_torch.experiments.training import journal, loop
from uep_torch.experiments.training.run_folder import RunFolder

SHORT = "train mnist --offline --epochs 1 --epoch-steps 12"


def rows(folder):
    return list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_the_main_job_learns_on_the_sample_and_says_so(uep_command, events):
    printed = uep_command("train mnist --scheme EW --tmax 0.5 --offline")
    folder = "runs/mnist/ew-rxc-tmax0.5-seed0"
    found = summary(folder)
    assert found["test_accuracy"] > 0.5  # chance is 0.1
    assert (found["format_version"], found["dataset"], found["steps"]) == (6, "mnist-sample", 2811)
    assert [row["step"] for row in rows(folder)] == [str(step) for step in range(2811)]
    for words in (
        "built-in MNIST sample",
        "test accuracy",
        "blocks recovered",
        "tensorboard --logdir runs/mnist\n",
    ):
        assert words in printed
    assert "Warning" not in printed
    assert re.search(r"in the paper +train accuracy 0\.6\d at this step, and 0\.91 with exact", printed)
    tags = {
        "accuracy/train",
        "loss/train",
        "accuracy/test",
        "replies/dense1",
        "recovered/dense3",
        "waited/dense2",
    }
    assert tags | {"by_simulated_time/test_accuracy", "settings/text_summary"} <= events(folder).keys()


def test_without_replies_nothing_is_learnt(uep_command):
    uep_command("train mnist --offline --tmax 0 --max-steps 300 --run-dir run")
    assert summary("run")["test_accuracy"] < 0.25


def test_the_saved_config_repeats_the_curve_and_another_seed_does_not(uep_command):
    Path("times.csv").write_text("0,1\n0,4\n2,5\n")
    uep_command(SHORT, "--run-dir a --shuffle --slowdowns 4 inf --latency empirical:times.csv")
    uep_command("train mnist --config a/config.toml --run-dir b")
    uep_command("train mnist --config a/config.toml --run-dir c --seed 1")
    assert rows("a") == rows("b") != rows("c")


def test_a_run_folder_is_never_overwritten(uep_command):
    uep_command(SHORT)
    uep_command(SHORT)
    first, second = sorted(Path("runs/mnist").iterdir())
    assert second.name == first.name + "-2"
    before = {path: path.read_bytes() for path in first.iterdir()}
    assert "never overwritten" in uep_command(SHORT, "--run-dir", first, status=1)
    assert before == {path: path.read_bytes() for path in first.iterdir()}


def test_runs_that_start_together_get_folders_of_their_own(uep_command, monkeypatch):
    real, first = loop.Trainer, Path("runs/mnist/ew-rxc-tmax0.5-epoch-steps12-seed0")

    def overtaken(*arguments):
        first.mkdir(parents=True, exist_ok=True)
        (first / "config.toml").write_text("lr = 0.5")
        return real(*arguments)

    monkeypatch.setattr(loop, "Trainer", overtaken)
    assert f"{first}-2" in uep_command(SHORT)
    assert (first / "config.toml").read_text() == "lr = 0.5"


def test_a_folder_in_use_is_refused(uep_command):
    settings = settings_file.build({"offline": True, "resume": True})
    with RunFolder(Path("run")).claim(settings):
        assert "another process" in uep_command("train mnist --run-dir run --resume", status=1)


def test_a_value_that_is_not_utf8_is_refused_and_a_comment_is_not(uep_command):
    Path("a.toml").write_bytes('run_dir = "Größe"'.encode("cp1252"))
    assert "in run_dir: some of it is not UTF-8" in uep_command(SHORT, "--config a.toml", status=1)
    Path("a.toml").write_bytes("batch_size = 8  # Größe".encode("cp1252"))
    assert settings_file.load(Path("a.toml"))["batch_size"] == 8


def test_a_file_sets_any_setting_and_flags_win(uep_command):
    Path("conf").mkdir()
    Path("conf/times.csv").write_text("1\n")
    text = 'scheme = "NOW"\r\ntmax =\xa02\r\nclass-sizes = [3, 3, 3]\r\nrescale = true\r\n'
    text += 'latency = "empirical:times.csv"'
    Path("conf/a.toml").write_bytes(text.encode("utf-16"))
    uep_command(SHORT, "--config conf/a.toml --tmax inf --no-rescale --run-dir run")
    config = settings_file.build(settings_file.load(Path("run/config.toml"))).config()
    assert config == uep.UEPConfig(
        scheme="now", tmax=float("inf"), class_sizes=(3, 3, 3), latency=uep.Empirical([1])
    )


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("shceme = 'ew'", "", "did you mean 'scheme'"),
        ("scheme = ew", "", "not valid TOML.*line 1"),
        ("[code]\nscheme = 'ew'", "", "section"),
        ("epochs = 1.5\nrescale = 'yes'", "", "(?s)whole number.*true or false"),
        ("task = 'cifar10'", "", "task 'cifar10'"),
        ("format_version = 7", "", "upgrade"),
        ("", "--tmax -1 --lr 0 --latency pareto:index=0", "(?s)Pareto.*tmax.*lr"),
        ("", "--tmax 0,5", "must be a number"),
        ("", "--scheduler tcp://127.0.0.1:1", "--backend dask"),
        ("", "--batch-size 9000", "fill a batch"),
        ("", "--warm-start absent", "no checkpoint"),
        ("", "--data-dir a.toml", "is a file"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(uep_command, text, flags, message):
    Path("a.toml").write_text(text)
    assert re.search(message, uep_command(SHORT, "--config a.toml", flags, status=1))
    assert not Path("runs").exists()


def test_a_misspelt_flag_suggests_the_right_one(uep_command):
    assert "did you mean --tmax" in uep_command(SHORT, "--tmx 1", status=2)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
@pytest.mark.parametrize("flag", ["--device", "--product-device"])
def test_a_missing_gpu_is_one_line(uep_command, flag):
    assert re.fullmatch(
        "error: device 'cuda' is not available.*\n", uep_command(SHORT, flag, "cuda", status=1)
    )


@pytest.mark.parametrize("task", ["mnist", "cifar10"])
def test_help_lists_every_setting(uep_command, task):
    printed = uep_command("train", task, "--help")
    assert all(f"--{name.replace('_', '-')}" in printed for name in settings_file.FIELDS if name != "task")


def test_a_diverged_run_stops_with_a_message(uep_command):
    assert "diverged" in uep_command(SHORT, "--scheme exact --lr 1e30 --run-dir run", status=1)
    assert summary("run")["status"] == "diverged" and len(rows("run")) < 12


@pytest.mark.parametrize("victim", ["_close_epoch", "save_checkpoint", "_summarise"])
@pytest.mark.parametrize("calls", [0, 2])
def test_resuming_after_an_interruption_gives_the_unbroken_run(
    uep_command, events, monkeypatch, victim, calls
):
    command = "train mnist --offline --epochs 3 --epoch-steps 12 --shuffle"
    command += " --warmup-epochs 1 --eval-every 5 --tmax 2"
    uep_command(command, "--run-dir whole")
    module = journal if victim == "save_checkpoint" else loop
    real, left = getattr(module, victim), iter(range(calls if victim != "_summarise" else 0))

    def interrupted(*arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(module, victim, interrupted)
        assert "--resume" in uep_command(command, status=130)
    (folder,) = Path("runs/mnist").iterdir()
    with (folder / "metrics.csv").open("a") as file:
        file.write("99,torn")
    assert "lr was 0.01 and is now 0.5" in uep_command(command, "--resume --lr 0.5", status=1)
    uep_command(command, "--resume")
    assert (rows(folder), events(folder)) == (rows("whole"), events("whole"))
    assert {**summary(folder), "seconds": 0} == {**summary("whole"), "seconds": 0}


def test_resuming_on_other_data_or_from_an_unsafe_file_is_refused(uep_command, tiny_mnist):
    uep_command(SHORT, "--run-dir run")
    Path("run/summary.json").unlink()
    assert "dataset mnist-sample" in uep_command(
        "train mnist --run-dir run --resume --data-dir", tiny_mnist, status=1
    )
    torch.save({"format_version": 1, "model": Path()}, "run/checkpoint.pt")
    assert "more than tensors" in uep_command("train mnist --run-dir run --resume", status=1)


def test_cifar_schemes_start_from_one_warm_up(uep_command, tiny_cifar):
    command = (
        "train cifar10 --offline --batch-size 8 --epoch-steps 2 --channels-last --data-dir",
        tiny_cifar,
    )
    uep_command(*command, "--warmup-epochs 1 --epochs 2 --run-dir whole")
    uep_command(*command, "--warmup-epochs 1 --epochs 2 --run-dir branch --warm-start whole")
    assert rows("branch") == rows("whole")[2:]
    assert [row["recovered"] == "1" for row in rows("whole")] == [True, True, False, False]
    uep_command(
        *command, "--warmup-epochs 30 --epochs 31 --run-dir conv --warm-start whole/warmup.pt --coded-conv"
    )
    assert [row["epoch"] for row in rows("conv")] == ["2", "2"] and "conv2_recovered" in rows("conv")[0]


def test_the_last_weight_gradient_of_cifar_is_uncoded(uep_command, tiny_cifar):
    flags = "--warmup-epochs 0 --epochs 1 --epoch-steps 1 --batch-size 2 --tmax inf --bfloat16 --run-dir run"
    uep_command("train cifar10 --offline --data-dir", tiny_cifar, flags)
    assert [rows("run")[0][f"dense{layer}_replies"] for layer in (2, 3)] == ["15", "12"]


def test_a_warm_up_can_end_at_an_accuracy(uep_command):
    uep_command(
        "train mnist --offline --epoch-steps 20 --lr 0.1",
        "--warmup-accuracy 0.6 --warmup-epochs 8 --epochs 9 --run-dir run",
    )
    end, accuracy = (
        summary("run")["warmup_end"],
        torch.tensor([float(row["train_accuracy"]) for row in rows("run")]),
    )
    assert (
        (accuracy.view(-1, 20).mean(1) > 0.6).tolist().index(True) + 1 == end == summary("run")["epochs"] - 1
    )


@pytest.mark.parametrize(
    "command", [SHORT, "compare --offline --epochs 1 --epoch-steps 12 --schemes exact ew"]
)
@pytest.mark.parametrize("flags", ["", "--epochs 2 --max-steps 12"])
def test_a_run_that_would_be_all_warm_up_is_refused(uep_command, command, flags):
    assert "--warmup-epochs 0" in uep_command(command, "--warmup-epochs 1", flags, status=1)
    assert not Path("runs").exists()


def test_a_run_that_happens_to_end_in_its_warm_up_says_so(uep_command):
    assert "never used" in uep_command(SHORT, "--warmup-accuracy 0.99 --run-dir run")
    assert "never used" in uep_command("report run")


def test_max_steps_counts_a_runs_own_steps_and_completes_no_warm_up(uep_command):
    uep_command(SHORT, "--scheme exact --warmup-epochs 1 --max-steps 2 --run-dir cut")
    assert not Path("cut/warmup.pt").exists()
    uep_command(SHORT, "--scheme exact --warmup-epochs 1 --run-dir warm")
    uep_command(SHORT, "--warm-start warm --max-steps 5 --run-dir run")
    assert [row["step"] for row in rows("run")] == [str(step) for step in range(12, 17)]
