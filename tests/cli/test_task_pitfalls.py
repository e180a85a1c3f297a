"""A user's task gives the right values, or a warning that names the remedy."""

import collections
import csv
import dataclasses
import json
import math
import types
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset

import uep_torch as uep
from uep_torch._support.nested import moved, tensors_in
from uep_torch.experiments import report, settings_file
from uep_torch.latency import trace_file
from uep_torch.tasks import DEFAULT_TYPES

Y = torch.arange(640) % 4
X = 5 * torch.eye(4)[Y] + torch.arange(2560).square().sin().view(640, 4)
TRAIN, COMPARE = "train own --scheme exact --lr 0.1 --run-dir run", "compare own --lr 0.1 --epochs 1 --jobs 1"


def register(x=X, y=Y, **arguments):
    usual = {"model": lambda: nn.Linear(4, 4), "data": lambda: (TensorDataset(x, y), TensorDataset(x, y))}
    uep.register_task("own", **{**usual, **arguments})


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text())


def table(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def cross_entropy(output, target):
    return F.cross_entropy(output, target, reduction="none")


@pytest.mark.parametrize(
    "labels",
    [
        Y.byte(),
        Y.int(),
        Y.masked_fill(torch.arange(640) % 3 > 0, -100),
        Y.masked_fill(torch.arange(640) < 64, -100),
    ],
    ids=["bytes", "int32", "some ignored", "a whole batch ignored"],
)
def test_labels_of_any_width_count_unless_they_are_ignored(uep_command, labels):
    register(y=labels)
    assert "Warning" not in uep_command(TRAIN, "--lr 0.5")
    assert summary()["test_accuracy"] == 1 and summary()["train_accuracy"] > 0.8


def test_collate_correct_and_defaults_train_a_tagger_on_ragged_examples(uep_command):
    examples = [{"tokens": torch.arange(at, at + 1 + at % 5) % 4} for at in range(160)]

    def collate(some):
        tokens = nn.utils.rnn.pad_sequence([each["tokens"] for each in some], True, padding_value=-100)
        return tokens.clamp(min=0), tokens

    register(
        model=lambda: nn.Sequential(nn.Embedding(4, 8), nn.Linear(8, 4)),
        data=lambda: (examples, examples),
        loss=lambda output, target: cross_entropy(output.transpose(1, 2), target).sum(1),
        collate=collate,
        correct=lambda output, target: (output.argmax(2) == target)[target >= 0],
        defaults={"batch_size": 16, "epochs": 2, "lr": 5},
    )
    assert "The accuracy is" not in uep_command(TRAIN)
    assert (summary()["test_accuracy"], summary()["steps"]) == (1, 20)
    assert settings_file.load(Path("run/config.toml"))["lr"] == 0.1  # the flag wins


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"collate": lambda examples: examples}, "must return (inputs, targets)"),
        ({"collate": lambda examples: 1 / 0}, "collate=<lambda> raised ZeroDivisionError"),
        ({"correct": lambda output, target: output.mean()}, "tensor of booleans"),
        ({"correct": lambda output, target: target[:0] > 0}, "no held-out prediction counts"),
        ({"defaults": {"lr": -1}}, "lr must be a positive"),
    ],
)
def test_a_mistake_in_a_new_argument_is_named(uep_command, argument, message):
    register(**argument)
    assert message in uep_command("train own --scheme exact", status=1)


@pytest.mark.parametrize(
    "defaults", [{"tmax": 1}, {"seed": 1}, {"max_steps": 1}, {"epochs": 1.5}, {"shuffle": 1}]
)
def test_other_defaults_are_refused(defaults):
    with pytest.raises(ValueError, match=next(iter(defaults))):
        register(defaults=defaults)


def test_a_default_has_its_settings_type_and_is_no_field_of_a_config():
    assert {name: type(settings_file.FIELDS[name].default) for name in DEFAULT_TYPES} == DEFAULT_TYPES
    assert not DEFAULT_TYPES.keys() & {field.name for field in dataclasses.fields(uep.UEPConfig)}


class Frozen(nn.Sequential):
    def train(self, mode=True):
        return super().train(mode) and self[0].eval() and self


SCALE = nn.Parameter(torch.ones(()))
ORDER, GROUPS = Y.argsort(stable=True), (Y * 3 % 4).argsort(stable=True)
ONLY_AT_THE_END = torch.cat([Y[:540] % 3, torch.full((100,), 3)])


@pytest.mark.parametrize(
    ("arguments", "flags", "remedy"),
    [
        ({"x": X[ORDER], "y": Y[ORDER]}, "", "--shuffle"),
        ({"x": X[GROUPS], "y": Y[GROUPS]}, "", "--shuffle"),
        ({"x": X[ORDER], "y": Y[ORDER]}, "--shuffle", None),
        ({"x": X[ORDER], "y": Y[ORDER]}, "--shuffle --validation 100", "Shuffle the examples in data()"),
        ({"y": ONLY_AT_THE_END}, "--validation 100", "Shuffle the examples in data()"),
        ({}, "--validation 100", None),
        ({"y": (torch.arange(640) % 97 == 0).long()}, "--validation 100", None),
        ({"model": lambda: nn.Sequential(nn.BatchNorm1d(4).eval(), nn.Linear(4, 4))}, "", "override"),
        ({"model": lambda: nn.Sequential(nn.Dropout().eval(), nn.Linear(4, 4))}, "", "override"),
        ({"model": lambda: nn.Sequential(nn.Dropout(), nn.Linear(4, 4)).eval()}, "", None),
        ({"model": lambda: Frozen(nn.BatchNorm1d(4).eval(), nn.Linear(4, 4))}, "", None),
        ({"loss": lambda output, target: cross_entropy(SCALE * output, target)}, "", "part of the model"),
        ({"model": lambda: uep.UEPLinear(4, 4)}, "", "settings replace those"),
        ({"model": lambda: uep.UEPLinear(4, 4)}, "--level step", "beside the coding of --level step"),
    ],
)
def test_a_pitfall_gets_one_warning_with_its_remedy(uep_command, monkeypatch, arguments, flags, remedy):
    monkeypatch.setattr(report, "save_results", lambda *_: None)
    register(**arguments)
    for command in (TRAIN, f"{COMPARE} --schemes exact ew --tmax 4 --seeds 0 1"):
        warned = [
            line for line in uep_command(command, flags, "--max-steps 1").splitlines() if "Warning" in line
        ]
        assert [remedy in line for line in warned] == [True] * bool(remedy)


def test_with_a_loss_of_the_users_the_run_says_what_it_calls_accuracy(uep_command):
    register(loss=cross_entropy)
    assert "correct(output, target)" in uep_command(TRAIN, "--max-steps 1")


class Noisy(TensorDataset):
    def __init__(self, seed, y=Y):
        super().__init__(X, y)
        self.rng = np.random.default_rng(seed)

    def __getitem__(self, at):
        return self.tensors[0][at] + self.rng.normal(), self.tensors[1][at]


@pytest.mark.parametrize(
    "changed", [{"y": Y % 2}, {"x": X * 1.1}, {"data": lambda: (Noisy(0, Y % 2),) * 2}], ids=len
)
def test_a_run_on_data_that_has_changed_is_refused(uep_command, changed):
    register(**{"data": lambda: (Noisy(None),) * 2} if "data" in changed else {})
    for epochs in (1, 2):  # a generator with no seed is no change
        uep_command(COMPARE, f"--schemes exact --seeds 0 --epochs {epochs}")
    register(**changed)
    assert "data has changed" in uep_command(COMPARE, "--schemes exact --seeds 0 --epochs 2", status=1)


def test_a_seed_does_not_depend_on_the_runs_before_it(uep_command):
    register(data=lambda: (Noisy(0), Noisy(1)))
    uep_command(COMPARE, "--schemes exact --seeds 0 1")
    uep_command(TRAIN, "--epochs 1 --seed 1")
    assert table("run/metrics.csv") == table(next(Path("runs").rglob("seed1/metrics.csv")))


def test_numpys_numbers_in_an_optimizer_resume_even_from_an_earlier_release(uep_command):
    register(optimizer=lambda parameters, lr: torch.optim.SGD(parameters, lr * np.sqrt(2)))
    uep_command(TRAIN, "--epochs 1")
    saved = torch.load("run/checkpoint.pt", weights_only=True)
    saved["optimizer"]["param_groups"][0]["lr"] = 0.1 * np.sqrt(2)
    torch.save(saved, "run/checkpoint.pt")
    assert "20 steps" in uep_command(TRAIN, "--epochs 2 --resume")


def test_any_container_of_tensors_moves():
    from transformers import BatchEncoding

    one, pair = torch.ones(1), collections.namedtuple("pair", "a b")
    frozen = dataclasses.make_dataclass("frozen", ["a"], frozen=True)
    batch = [BatchEncoding({"a": one}), collections.UserDict(a=[one]), pair(one, "text"), frozen(one)]
    found = moved([*batch, types.MappingProxyType({"a": one})], "meta")
    assert [each.device.type for each in tensors_in(found)] == ["meta"] * 5
    assert list(map(type, found[:4])) == list(map(type, batch)) and all(
        each.is_cpu for each in tensors_in(batch)
    )


@pytest.mark.parametrize("setting", ["device", "product_device"])
def test_a_run_from_a_gpu_resumes_on_a_cpu_as_its_error_advises(uep_command, setting):
    command = "train mnist --offline --epoch-steps 2 --run-dir run"
    uep_command(command, "--epochs 1 --product-device cpu")
    config = Path("run/config.toml")
    config.write_text(config.read_text().replace(f'\n{setting} = "cpu"', f'\n{setting} = "cuda:99"'))
    assert "use 'cpu'" in uep_command(command, "--epochs 2 --resume", status=1)
    assert "4 steps" in uep_command(command, f"--epochs 2 --resume --{setting.replace('_', '-')} cpu")


@pytest.mark.parametrize("name", ["a,b", 'a"b', "=1+1", "'=a", "a\nb"])
def test_a_layers_name_stays_text_in_the_metrics_of_a_resumed_run(uep_command, events, name):
    register(model=lambda: nn.Sequential(collections.OrderedDict({name: nn.Linear(4, 4)})))
    for epochs in (1, 2):
        uep_command(f"train own --tmax 4 --run-dir run --resume --epochs {epochs}")
    with Path("run/metrics.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[-1] == "'" * ("=" in name) + f"{name}_waited" and all(row[len(header) - 1] for row in rows)
    assert len(events("run")[f"waited/{name}"]) == 2


def test_options_and_names_stay_text_and_stay_apart(uep_command, drawn):
    uep.register_scheme("_tagged", type("Tagged", (uep.BlockCode,), {"default_options": {"tag": ""}}))
    register()
    tags = ["a+b", "a|b", "A+b", "é" * 140, "é" * 141]
    flags = "--schemes _tagged --options " + " ".join(f"tag={tag}" for tag in tags)
    uep_command(COMPARE, flags, "--tmax 9 --seeds 0 --max-steps 2")
    assert len({row["folder"].casefold() for row in table("runs/compare/results.csv")}) == 5
    printed = uep_command("loss --size 9 --trials 2 --deadlines 1", flags)
    assert "a\\|b" in printed and len({row["run"] for row in table("runs/loss/loss.csv")}) == 5
    assert [len(figure.legends[0].get_texts()) for figure in drawn] == [5, 5]
    report.write_csv(Path("a.csv"), [{"=a": "=b", "c": -1.5, "d": "-x"}])
    assert Path("a.csv").read_text() == "'=a,c,d\n'=b,-1.5,'-x\n"


@pytest.mark.parametrize(
    "loss", [cross_entropy, lambda output, y: -torch.distributions.Categorical(logits=output).log_prob(y)]
)
def test_a_seed_that_diverges_neither_ends_a_comparison_nor_cuts_the_others_short(uep_command, drawn, loss):
    seeds = []

    def optimizer(parameters, lr):
        seeds.append(torch.initial_seed())
        sgd = torch.optim.SGD(parameters, lr)
        if seeds[-1] != seeds[0]:
            sgd.register_step_post_hook(lambda *_: parameters[0].data.fill_(math.nan))
        return sgd

    register(optimizer=optimizer, loss=loss)
    assert "1 (+1 diverged)" in uep_command(COMPARE, "--schemes ew --tmax 4 --seeds 0 1 --eval-every 2")
    assert [len(axes.lines[0].get_xdata()) for axes in drawn[0].axes] == [10, 5]
    assert "1 of 2 seeds diverged" in drawn[0].legends[0].get_texts()[0].get_text()


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_comparison_in_which_all_diverge_or_wait_for_ever_has_its_table(uep_command):
    register(x=X * 1e25)
    assert "0 (+2 diverged)" in uep_command(COMPARE, "--schemes ew --tmax 9 --seeds 0 1")
    register()
    flags = "--schemes uncoded --tmax 1e308 --latency exponential:rate=1e-308 --seeds 0 1 --out long"
    assert "| inf " in uep_command(COMPARE, flags)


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
