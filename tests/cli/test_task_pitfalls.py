"""A user's task gives the right values, or a refusal that names the remedy."""

import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import TensorDataset, default_collate

import uep_torch as uep
from tests.cli.small_task import COMPARE, TRAIN, X, Y, cross_entropy, register, summary, table
from uep_torch.experiments import data, settings_file
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.training.trainer import Trainer
from uep_torch.tasks import DEFAULT_TYPES

SCALE = nn.Parameter(torch.ones(()))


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
    uep_command(TRAIN)
    assert (summary()["test_accuracy"], summary()["steps"]) == (1, 20)
    assert settings_file.load(Path("run/config.toml"))["lr"] == 0.1  # the flag wins


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ({"collate": lambda examples: examples}, "must return (inputs, targets)"),
        ({"collate": lambda examples: (X, X, Y)}, "not 3 things; to pass several inputs"),
        ({"collate": lambda examples: default_collate(examples[1:])}, "a batch of 63 from 64 examples"),
        ({"correct": lambda output, target: output.argmax(1, True) == target}, "more than the predictions"),
        ({"loss": cross_entropy}, "correct=lambda output, target: output.argmax(1) == target"),
        (
            {"loss": lambda output, target: cross_entropy(SCALE * output, target), "correct": False},
            "neither trained",
        ),
        ({"model": lambda: uep.UEPLinear(4, 4)}, "name it with --policy"),
        ({"x": X.masked_fill(X[99, 1] == X, math.nan)}, "has a NaN or an inf in its training examples"),
        ({"data": lambda: (TensorDataset(X, Y), TensorDataset(X / 0, Y))}, "in its test examples"),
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


ORDER = Y.argsort(stable=True)


@pytest.mark.parametrize("shuffle", [None, True, False])
def test_ordered_data_is_shuffled_and_held_out_at_random_unless_the_task_says_not_to(shuffle):
    register(x=X[ORDER], y=Y[ORDER], defaults={} if shuffle is None else {"shuffle": shuffle})
    trainers = [
        Trainer(Settings.of("own", validation=100, seed=n), data.load("own", None, True)) for n in (0, 1)
    ]
    held_out, other = (list(map(int, each.held_out.indices)) for each in trainers)
    trained = [int(at) for at in trainers[0].train.shuffled()]
    assert held_out == other and sorted(held_out + trained) == list(range(640))
    classes = [len(Y[ORDER][held_out].unique()), len(next(trainers[0].batches(1)).targets.unique())]
    assert classes == ([1, 1] if shuffle is False else [4, 4])


@pytest.mark.parametrize("whole", [False, True])
def test_a_part_in_eval_mode_stays_so_and_its_layers_are_still_coded(uep_command, whole):
    def model():
        layers = nn.Sequential(nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 4)).eval(), nn.Linear(4, 4))
        return layers.eval() if whole else layers

    register(model=model)
    uep_command(TRAIN, "--scheme ew --eval-every 3")
    assert bool(torch.load("run/checkpoint.pt")["model"]["0.0.running_mean"].any()) == whole
    assert all(row["0.1_replies"] for row in table("run/metrics.csv"))


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, output, target):
        return cross_entropy(self.scale * output, target)


class Averaging(torch.optim.SGD):
    """As a schedule-free optimizer does, it has other weights in eval mode."""

    is_training = False

    def _shift(self, training):
        for parameter in self.param_groups[0]["params"] if training != self.is_training else ():
            parameter.data.mul_(2 if training else 0.5)
        self.is_training = training

    def train(self):
        self._shift(True)

    def eval(self):
        self._shift(False)

    def step(self):
        assert self.is_training
        super().step()


def test_a_losss_parameters_and_an_optimizers_modes_are_followed_and_resumed(uep_command):
    for folder, epochs in (("whole", 2), ("parts", 1), ("parts", 2)):
        register(loss=Tempered(), correct=False, optimizer=Averaging)
        uep_command(TRAIN, f"--run-dir {folder} --epochs {epochs} --resume --eval-every 10")
    assert table("whole/metrics.csv") == table("parts/metrics.csv") and "test_accuracy" not in summary(
        "parts"
    )
    saved = torch.load("parts/checkpoint.pt")
    assert saved["loss"]["scale"] != 1
    wanted = F.cross_entropy(saved["loss"]["scale"] * F.linear(X, **saved["model"]), Y)
    assert summary("parts")["test_loss"] == pytest.approx(float(wanted), rel=1e-4)


def test_ignored_labels_do_not_count_in_the_mean_loss(uep_command):
    register(y=(y := Y.masked_fill(torch.arange(640) % 7 > 1, -100)))
    trainer = Trainer(Settings.of("own", scheme="exact"), data.load("own", None, True))
    batch = next(trainer.batches(1))
    wanted = [F.cross_entropy(trainer.model(x), y).item() for x, y in ((X, y), batch[:2])]
    assert [trainer.evaluate(trainer.test)["loss"], trainer.step(batch)[0]["train_loss"]] == pytest.approx(
        wanted
    )


def test_state_that_a_checkpoint_cannot_hold_is_refused_after_one_step(uep_command):
    steps = []

    def optimizer(parameters, lr):
        sgd = torch.optim.SGD(parameters, lr)
        sgd.register_step_post_hook(lambda *_: steps.append(sgd.state[parameters[0]].update(basis=Path())))
        return sgd

    register(optimizer=optimizer)
    assert "keeps basis, a" in uep_command(TRAIN, status=1) and len(steps) == 1


@pytest.mark.parametrize("fault", ["a step", "the checkpoint"])
def test_a_resume_that_fails_changes_nothing(uep_command, fault):
    def optimizer(parameters, lr):
        sgd = torch.optim.SGD(parameters, lr)
        sgd.register_step_post_hook(lambda *_: 1 / 0)
        return sgd

    register()
    uep_command(TRAIN, "--epochs 1")
    before = {path: path.read_bytes() for path in Path("run").iterdir()}
    register(**{"optimizer": optimizer} if fault == "a step" else {"model": lambda: nn.Linear(4, 5)})
    uep_command(TRAIN, "--epochs 2 --resume", status=1)
    assert {path: path.read_bytes() for path in Path("run").iterdir()} == before


@pytest.mark.parametrize("on", ["weight", "output", "module"])
def test_logging_the_error_calls_no_gradient_hook_twice(uep_command, on):
    calls = []

    def model():
        layers = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
        if on == "weight":
            layers[0].weight.register_hook(calls.append)
        elif on == "module":
            layers[1].register_full_backward_hook(lambda *each: calls.append(each))
        else:
            layers[0].register_forward_hook(
                lambda _, __, y: (y.requires_grad and y.register_hook(calls.append), None)[1]
            )
        return layers

    register(model=model)
    uep_command(TRAIN, "--max-steps 3 --log-error")
    assert len(calls) == 3 and float(table("run/metrics.csv")[-1]["gradient_error"]) < 1e-6


def test_evaluating_random_test_data_changes_no_step(uep_command):
    class Jittered(TensorDataset):
        def __getitem__(self, at):
            return X[at] + torch.randn(4) + np.random.rand(), Y[at]

    register(data=lambda: (Jittered(X), Jittered(X[:9])))
    for every in (1, 100):
        uep_command(TRAIN, f"--epochs 1 --eval-every {every} --run-dir {every}")
    assert len({table(f"{every}/metrics.csv")[-1]["train_loss"] for every in (1, 100)}) == 1


class Noisy(TensorDataset):
    def __init__(self, seed):
        super().__init__(X, Y)
        self.rng = np.random.default_rng(seed)

    def __getitem__(self, at):
        return self.tensors[0][at] + self.rng.normal(), self.tensors[1][at]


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


@pytest.mark.parametrize(("width", "y"), [(1, X[:, :1]), (1, X[:, 0]), (1, Y * 0), (4, X)])
def test_the_default_loss_is_refused_for_what_is_no_classification(uep_command, width, y):
    register(y=y, model=lambda: nn.Linear(4, width))
    assert "Give register_task a loss" in uep_command(TRAIN, status=1)


def test_the_default_loss_takes_probabilities(uep_command):
    register(y=X.softmax(1))
    uep_command(TRAIN)
    assert 0 < summary()["test_loss"] < 0.5
