"""A model and its data: one step, one evaluation, and the order of an epoch's batches."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._support.generators import generators_kept, seed_all
from ..._support.nested import tensors_in
from ...config import UEPConfig
from ...gradient_coding import coded_mean
from ...latency import at_step
from ...nn import convert
from ...nn.base import CodedLayer
from ...nn.policy import PolicyError
from ...observing import QUANTITIES, Observer, Product, by_layer, tag_of
from .. import tasks
from ..data import Dataset
from ..data.split import Examples, Split, splits_of
from ..errors import UserError
from ..settings import STEP_LEVEL, Settings
from ..stored import FORMAT_VERSION
from . import pitfalls, true_error
from .learner import Learner
from .policies import RunPolicies
from .run_folder import Row


class Diverged(Exception):
    """The model, the loss, a policy or the optimizer raised, and had been given a NaN or an inf."""


class Trainer:
    """
    Args:
        begun_in: The format of the checkpoint that this goes on from. Before 6, a task was refused nothing,
            held out its last examples, and did not train its loss's parameters.

    Attributes:
        held_out: What is evaluated during the run. Any other test set is seen only at the end.
        layers: The name of each coded layer. With gradient coding there is one entry, whose layer is None.
        has_labels: Whether there is an accuracy.
        columns: Those of `metrics.csv`, each with the TensorBoard tag of its mean over steps, if it has one.
    """

    def __init__(self, settings: Settings, dataset: Dataset, begun_in: int = FORMAT_VERSION) -> None:
        self.settings, self.begun_in, is_new = settings, begun_in, begun_in >= 6
        if settings.threads:
            torch.set_num_threads(settings.threads)
        at_random = is_new and tasks.holds_out_at_random(settings.task)
        self.train, self.held_out, self.test = splits_of(settings, dataset, at_random=at_random)
        self.epoch_steps = (
            settings.epoch_steps or (dataset.epoch_images - settings.validation) // settings.batch_size
        )
        self.reseed(0)
        self.learner = Learner(settings, trains_loss=is_new)
        self.model = self.learner.model
        self.has_labels = self._try_one_batch(is_new)
        self.config, self.layers = UEPConfig(scheme="exact"), self._convert()
        self.learner.finish_building()
        self.policies = RunPolicies(settings, self.layers)
        optional = {"error": settings.log_error, "sampled": settings.sample < 1}
        self.quantities = [what for what in QUANTITIES if optional.get(what, True)]
        kinds = ["accuracy", "loss"] if self.has_labels else ["loss"]
        #: The column that targets and the progress bar go by.
        self.evaluated = f"{self.held_out.name}_{kinds[0]}"
        self.columns: dict[str, str | None] = {
            "step": None,
            "epoch": None,
            **{f"train_{what}": f"{what}/train" for what in kinds},
            "simulated_time": None,
            "recovered": "recovered/all",
            **{f"{self.held_out.name}_{what}": None for what in kinds},
            **{
                f"{name}_{what}": tag_of(what, name)
                for name in self.layers.values()
                for what in self.quantities
            },
        }
        self.true_error = self._add_true_error() if settings.log_error else None

    def corrections(self) -> Iterator[str]:
        """How this task trains otherwise than it did in the release whose checkpoint this goes on from."""
        task, labels = self.settings.task, self._first_batch
        found = {
            "modules that the task left in eval mode stay so": self.learner.frozen,
            "the optimizer's mode follows the model's": self.learner.optimizer_has_modes,
            "labels of −100 do not count in the mean loss": tasks.count_losses(task, *labels[1:])
            < labels.size,
            "the run's settings replace the configs of the model's layers": self._had_configs,
        }
        return (words for words, applies in found.items() if applies and self.begun_in < 6)

    def _add_true_error(self) -> true_error.TrueError:
        weights = {name: layer.weight for layer, name in self.layers.items() if layer is not None}
        found, columns = true_error.TrueError(self.learner.modules, weights), dict[str, str]()
        for what in true_error.QUANTITIES:
            columns.update(
                {what: f"{what}/all", **{f"{name}_{what}": tag_of(what, name) for name in weights}}
            )
        if taken := sorted(columns.keys() & self.columns.keys()):
            found.give_up(f"a layer's name gives the column {taken[0]} another meaning; rename that layer")
        else:
            self.columns.update(columns)
        return found

    def _try_one_batch(self, is_new: bool) -> bool:
        """Try the task's functions before a run folder is made. Returns whether there is an accuracy."""
        task, batch = self.settings.task, self.train.batch(self.train.indices[: self.settings.batch_size])
        self._first_batch = batch
        self._had_configs = any(isinstance(each, CodedLayer) for each in self.model.modules())
        with self.learner.evaluating():
            with torch.no_grad():
                output = self._output(batch)
            if is_new:
                pitfalls.require_classes(task, output, batch.targets)
            losses = [tasks.losses_of(task, output, batch.targets, batch.size) for _ in range(2)]
        if has_labels := tasks.has_accuracy(task, output, batch.targets):
            tasks.count_correct(task, output, batch.targets)
        if is_new:
            pitfalls.require_plain_layers(task, self.model)
            pitfalls.require_trained(task, losses, list(self.learner.modules.parameters()))
        if is_new and has_labels:
            pitfalls.require_known_accuracy(task)
        for name in ("stop_accuracy", "stop_train_accuracy", "warmup_accuracy"):
            if getattr(self.settings, name) is not None and not has_labels:
                raise UserError(f"the task {task} has no class labels, so no accuracy; drop {name}")
        return has_labels

    def _convert(self) -> dict[Any, str]:
        if self.settings.level == STEP_LEVEL:
            return {None: STEP_LEVEL}
        convert(self.model, UEPConfig(scheme="exact"), convolutions=self.settings.coded_conv, policy=None)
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
        seed_all(int(np.random.SeedSequence([self.settings.seed, epoch]).generate_state(1)[0]))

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
                order = self.train.shuffled() if self.settings.shuffle else self.train.indices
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

    def _forward(self, batch: Examples, split: Split) -> tuple[Any, Tensor]:
        """The output, and each example's loss."""
        output = None
        try:
            output = self._output(batch)
            return output, tasks.losses_of(self.settings.task, output, batch.targets, batch.size)
        except UserError:  # some losses and layers refuse a NaN
            if self.learner.is_finite() and not any(each.isnan().any() for each in tensors_in(output)):
                raise
            self._blame_the_data(batch, split)
            raise Diverged from None

    def _blame_the_data(self, batch: Examples, split: Split) -> None:
        """For a batch whose loss is not finite. It raises if that is the data's fault, and not the rate's."""
        if self.learner.is_finite():
            pitfalls.require_finite_data(self.settings.task, batch, split.name)

    def step(self, batch: Examples, number: int = 0) -> tuple[Row, float]:
        """The step with this number: its metrics, and the time that its products waited."""
        task, targets = self.settings.task, batch.targets
        measuring = self.true_error if self.true_error and self.true_error.is_possible else None
        with measuring.hooks_only_once() if measuring else contextlib.nullcontext():
            output, losses = self._forward(batch, self.train)
        if (counted := tasks.count_losses(task, targets, batch.size)) < batch.size:
            losses = losses * (batch.size / max(counted, 1))
        is_coded = self.settings.level == STEP_LEVEL
        loss = coded_mean(losses, self.config, importance=losses) if is_coded else losses.mean()
        blamed = tasks.blaming(task, "model", "returned a module whose backward pass raised")
        try:
            with Observer(self.settings.log_error) as products, at_step(number), blamed:
                loss.backward(retain_graph=measuring is not None)
            errors = measuring.measure(loss) if measuring else {}
            if not math.isfinite(value := loss.item()):
                raise Diverged
            self.learner.update()
        except (Diverged, PolicyError, UserError):
            if loss.isfinite() and self.learner.is_finite(gradients_too=True):
                raise
            self._blame_the_data(batch, self.train)
            raise Diverged from None
        row = {"train_loss": value, **self._recovery(products), **errors}
        right, counted = tasks.count_correct(task, output, targets) if self.has_labels else (0, 0)
        if counted:
            row["train_accuracy"] = right / counted
        return row, sum([product.time for product in products])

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
        """The mean `loss`, and the `accuracy` if there are labels. It changes no later draw."""
        task, counts, losses, counted = self.settings.task, np.zeros(2), [], 0
        with self.learner.evaluating(), generators_kept(self.settings.device):
            for batch in split.in_order(self.settings.batch_size):
                output, own = self._forward(batch, split)
                losses.append(own)
                counted += tasks.count_losses(task, batch.targets, batch.size)
                counts += tasks.count_correct(task, output, batch.targets) if self.has_labels else 0
            if not math.isfinite(loss := torch.cat(losses).mean().item()):
                for batch, own in zip(split.in_order(self.settings.batch_size), losses, strict=True):
                    if not own.isfinite().all():
                        self._blame_the_data(batch, split)
        if not counted or (self.has_labels and not counts[1]):
            raise UserError(
                "no held-out prediction counts, so there is no accuracy; check the labels, or the task's "
                "correct"
            )
        found = {"loss": loss * (len(split.indices) / counted)}
        return {"accuracy": float(counts[0] / counts[1]), **found} if self.has_labels else found
