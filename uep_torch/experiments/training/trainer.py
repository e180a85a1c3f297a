"""A model and its data: one step, one evaluation, and the order of an epoch's batches."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.nested import tensors_in
from ...config import UEPConfig
from ...gradient_coding import coded_mean
from ...latency import at_step
from ...nn import convert
from ...nn.base import CodedLayer
from ...nn.policy import PolicyError
from ...observing import QUANTITIES, Observer, Product, by_layer
from .. import tasks
from ..data import Dataset
from ..data.split import Examples, Split
from ..errors import UserError
from ..settings import STEP_LEVEL, Settings
from . import pitfalls, true_error
from .policies import RunPolicies
from .run_folder import Row


class Diverged(Exception):
    """The model, the loss or a policy raised, and had been given a NaN or an inf."""


class Trainer:
    """
    Attributes:
        layers: The name of each coded layer. With gradient coding there is one entry, whose layer is None.
        has_labels: Whether the targets are class labels, so that there is an accuracy.
        notices: What the user must be told about the task.
        columns: Those of `metrics.csv`, each with the TensorBoard tag of its mean over steps, if it has one.
    """

    def __init__(self, settings: Settings, dataset: Dataset) -> None:
        self.settings, task, device = settings, settings.task, settings.device
        if settings.threads:
            torch.set_num_threads(settings.threads)
        train, test = dataset.anew() if dataset.anew else (dataset.train, dataset.test)
        if (kept := len(train) - settings.validation) < settings.batch_size:
            raise UserError(
                f"{max(kept, 0)} training examples do not fill a batch of {settings.batch_size}; lower "
                "--batch-size or --validation"
            )
        self.train = Split(task, train, range(kept), device)
        self.test = Split(task, test, range(len(test)), device)
        #: What is evaluated during the run. With a validation split, the test set is seen only at the end.
        self.held_out_name, self.held_out = "test", self.test
        if settings.validation:
            rest = range(kept, len(train))
            self.held_out_name, self.held_out = "validation", Split(task, self.train.source, rest, device)
        self.epoch_steps = (
            settings.epoch_steps or (dataset.epoch_images - settings.validation) // settings.batch_size
        )
        self.reseed(0)
        self.model, self.notices = tasks.build_model(task).to(device), list[str]()
        self._warn([*pitfalls.of_data(settings, dataset), *pitfalls.of_model(settings, self.model)])
        if settings.channels_last:
            self.model.to(memory_format=torch.channels_last)
        self.has_labels = self._try_one_batch()
        self.config, self.layers = UEPConfig(scheme="exact"), self._convert()
        self.policies = RunPolicies(settings, self.layers)
        self.parameters = list(self.model.parameters())
        self.optimizer = tasks.build_optimizer(task, self.parameters, settings.lr)
        optional = {"error": settings.log_error, "sampled": settings.sample < 1}
        self.quantities = [what for what in QUANTITIES if optional.get(what, True)]
        kinds = ["accuracy", "loss"] if self.has_labels else ["loss"]
        self.columns: dict[str, str | None] = {
            "step": None,
            "epoch": None,
            **{f"train_{what}": f"{what}/train" for what in kinds},
            "simulated_time": None,
            "recovered": "recovered/all",
            **{f"{self.held_out_name}_{what}": None for what in kinds},
            **{
                f"{name}_{what}": f"{what}/{name}"
                for name in self.layers.values()
                for what in self.quantities
            },
        }
        self.true_error = self._add_true_error() if settings.log_error else None

    def _warn(self, problems: Iterable[str]) -> None:
        self.notices += [f"Warning for {self.settings.task}: {problem}" for problem in problems]

    def _add_true_error(self) -> true_error.TrueError:
        weights = {name: layer.weight for layer, name in self.layers.items() if layer is not None}
        found, columns = true_error.TrueError(self.model, weights), dict[str, str]()
        for what in true_error.QUANTITIES:
            columns.update({what: f"{what}/all", **{f"{name}_{what}": f"{what}/{name}" for name in weights}})
        if taken := sorted(columns.keys() & self.columns.keys()):
            found.give_up(f"a layer's name gives the column {taken[0]} another meaning; rename that layer")
        else:
            self.columns.update(columns)
        return found

    def _try_one_batch(self) -> bool:
        """Try the task's functions before a run folder is made. Returns whether there is an accuracy."""
        task, batch = self.settings.task, self.train.batch(self.train.indices[: self.settings.batch_size])
        self.model.eval()
        with torch.no_grad():
            output = self._output(batch)
        self.model.train()
        self._warn(pitfalls.of_loss(tasks.losses_of(task, output, batch.targets, batch.size), self.model))
        if found := tasks.has_accuracy(task, output, batch.targets):
            tasks.count_correct(task, output, batch.targets)
        if found and tasks.TASKS[task].loss and not tasks.TASKS[task].correct:
            self.notices.append(
                "The accuracy is how often the output's largest entry is at the target's index. If the "
                "output is not a score for each class, give register_task a function correct(output, target)."
            )
        for name in ("stop_accuracy", "stop_train_accuracy", "warmup_accuracy"):
            if getattr(self.settings, name) is not None and not found:
                raise UserError(
                    f"the task {self.settings.task} has no class labels, so no accuracy; drop {name}"
                )
        return found

    def _convert(self) -> dict[Any, str]:
        if self.settings.level == STEP_LEVEL:
            return {None: STEP_LEVEL}
        convert(self.model, UEPConfig(scheme="exact"), convolutions=self.settings.coded_conv)
        layers = {layer: name for name, layer in self.model.named_modules() if isinstance(layer, CodedLayer)}
        if not layers:
            raise UserError(
                f"the model of {self.settings.task} has no layer to code; add --coded-conv for its "
                f"convolutions, or --level step for gradient coding"
            )
        hidden = tasks.TASKS[self.settings.task].hidden_prefix
        return {layer: name.removeprefix(hidden) or "root" for layer, name in layers.items()}

    def reseed(self, epoch: int) -> None:
        """An epoch's draws depend on the seed and its number alone, so a checkpoint needs no random state."""
        seed = int(np.random.SeedSequence([self.settings.seed, epoch]).generate_state(1)[0])
        tasks.seed_all(seed)

    def use(self, config: UEPConfig) -> None:
        self.config = config
        if self.settings.level != STEP_LEVEL:
            convert(self.model, config, convolutions=self.settings.coded_conv)
            list(self.layers)[-1].weight_grad_config = self.settings.last_weight_config(config)
            self.reseed(0)  # a policy may draw as it is built
            self.policies.attach()

    def batches(self, epoch: int) -> Iterator[Examples]:
        """The batches of an epoch, counted from 1. Too few examples are gone through again."""
        self.reseed(epoch)
        size, count = self.settings.batch_size, len(self.train.indices)
        for step in range(self.epoch_steps):
            if not (start := step % (count // size) * size):
                order = torch.randperm(count) if self.settings.shuffle else self.train.indices
            yield self.train.batch(order[start : start + size])

    def _output(self, batch: Examples) -> Any:
        inputs, task, half = batch.inputs, self.settings.task, self.settings.bfloat16
        if self.settings.channels_last and isinstance(inputs, Tensor) and inputs.dim() == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        autocast = torch.autocast(torch.device(self.settings.device).type, torch.bfloat16) if half else None
        with (
            autocast or contextlib.nullcontext(),
            tasks.blaming(task, "model", "returned a module that raised"),
        ):
            output = self.model(inputs)
        return output.float() if half and isinstance(output, Tensor) else output

    def _forward(self, batch: Examples) -> tuple[Any, Tensor]:
        """The output, and each example's loss."""
        output = None
        try:
            output = self._output(batch)
            return output, tasks.losses_of(self.settings.task, output, batch.targets, batch.size)
        except UserError:  # some losses and layers refuse a NaN
            if self.is_finite() and not any(each.isnan().any() for each in tensors_in(output)):
                raise
            raise Diverged from None

    def step(self, batch: Examples, number: int = 0) -> tuple[Row, float]:
        """The step with this number: its metrics, and the time that its products waited."""
        (output, losses), targets = self._forward(batch), batch.targets
        is_coded = self.settings.level == STEP_LEVEL
        loss = coded_mean(losses, self.config, importance=losses) if is_coded else losses.mean()
        blamed = tasks.blaming(self.settings.task, "model", "returned a module whose backward pass raised")
        measuring = self.true_error if self.true_error and self.true_error.is_possible else None
        try:
            with Observer(self.settings.log_error) as products, at_step(number), blamed:
                loss.backward(retain_graph=measuring is not None)
        except PolicyError:
            if loss.isfinite():
                raise
            raise Diverged from None
        errors = measuring.measure(loss) if measuring else {}
        self._update()
        row = {"train_loss": loss.item(), **self._recovery(products), **errors}
        right, counted = (
            tasks.count_correct(self.settings.task, output, targets) if self.has_labels else (0, 0)
        )
        if counted:
            row["train_accuracy"] = right / counted
        return row, sum([product.time for product in products])

    @torch.no_grad()
    def _update(self) -> None:
        with tasks.blaming(self.settings.task, "optimizer", "returned an optimizer that raised"):
            self.optimizer.step()
        for parameter in self.parameters:
            parameter.grad = None

    def _recovery(self, products: list[Product]) -> Row:
        if not products and self.settings.has_policy:
            return {}
        if not products:
            raise UserError(
                "no coded layer had a gradient to compute in this step; use --level step for this model"
            )
        row = {"recovered": sum([product.recovered for product in products]) / len(products)}
        for name, values in by_layer(products, self.layers).items():
            row.update({f"{name}_{what}": values[what] for what in self.quantities if what in values})
        return row

    @torch.no_grad()
    def evaluate(self, split: Split) -> Row:
        """The mean `loss`, and the `accuracy` if there are labels."""
        self.model.eval()
        counts, losses = np.zeros(2), []
        size = split.at_once or self.settings.batch_size
        for batch in (
            split.batch(split.indices[at : at + size]) for at in range(0, len(split.indices), size)
        ):
            output, own = self._forward(batch)
            losses.append(own)
            counts += tasks.count_correct(self.settings.task, output, batch.targets) if self.has_labels else 0
        self.model.train()
        found = {"loss": torch.cat(losses).mean().item()}
        if self.has_labels and not counts[1]:
            raise UserError(
                "no held-out prediction counts, so there is no accuracy; check the labels, or the task's "
                "correct"
            )
        return {"accuracy": float(counts[0] / counts[1]), **found} if self.has_labels else found

    def is_finite(self) -> bool:
        return all(bool(parameter.isfinite().all()) for parameter in self.parameters)
