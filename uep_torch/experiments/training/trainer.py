"""A model and its data: one step, one evaluation, and the order of an epoch's batches."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...config import UEPConfig
from ...gradient_coding import coded_mean
from ...latency import at_step
from ...nn import convert
from ...nn.base import CodedLayer
from ...observing import QUANTITIES, Product, by_layer, observe
from ...tasks import OWN_TASKS
from .. import own_tasks
from ..data import Dataset
from ..errors import UserError
from ..settings import STEP_LEVEL, Settings
from . import models
from .run_folder import Row

_EVAL_PIXELS = 1 << 18


class Trainer:
    """
    Attributes:
        layers: The name of each coded layer. With gradient coding there is one entry, whose layer is None.
        has_labels: Whether the targets are class labels, so that there is an accuracy.
    """

    def __init__(self, settings: Settings, dataset: Dataset) -> None:
        self.settings, self.is_own = settings, settings.task in OWN_TASKS
        if settings.threads:
            torch.set_num_threads(settings.threads)
        kept = dataset.train.size - settings.validation
        if kept < settings.batch_size:
            raise UserError(
                f"{max(kept, 0)} training {'examples' if self.is_own else 'images'} do not fill a batch of "
                f"{settings.batch_size}; lower --batch-size or --validation"
            )
        self.train, self.test = (
            dataset.train.part(slice(kept)).to(settings.device),
            dataset.test.to(settings.device),
        )
        #: What is evaluated during the run. With a validation split, the test set is seen only at the end.
        self.held_out_name = "validation" if settings.validation else "test"
        self.held_out = (
            dataset.train.part(slice(kept, None)).to(settings.device) if settings.validation else self.test
        )
        self.epoch_steps = (
            settings.epoch_steps or (dataset.epoch_images - settings.validation) // settings.batch_size
        )
        self.layout = torch.channels_last if settings.channels_last else torch.contiguous_format
        self.reseed(0)
        self.model = (own_tasks.build_model if self.is_own else models.build)(settings.task).to(
            settings.device
        )
        if settings.channels_last:
            self.model.to(memory_format=self.layout)
        self.has_labels = not self.is_own or self._finds_labels()
        self.config, self.layers = UEPConfig(scheme="exact"), self._convert()
        self.parameters = list(self.model.parameters())
        self.optimizer = own_tasks.build_optimizer(settings.task, self.parameters, settings.lr)
        optional = {"error": settings.log_error, "sampled": settings.sample < 1}
        self.quantities = [what for what in QUANTITIES if optional.get(what, True)]
        columns = [
            "step", "epoch", "train_accuracy", "train_loss", "simulated_time", "recovered",
            f"{self.held_out_name}_accuracy", f"{self.held_out_name}_loss",
            *(f"{name}_{what}" for name in self.layers.values() for what in self.quantities),
        ]  # fmt: skip
        self.columns = [name for name in columns if self.has_labels or not name.endswith("_accuracy")]

    @torch.no_grad()
    def _finds_labels(self) -> bool:
        """Try a user's functions on one batch, before a run folder is made."""
        self.model.eval()
        output, target, _ = self._forward(self.train.part(slice(self.settings.batch_size)))
        self.model.train()
        are_tensors = isinstance(output, Tensor) and isinstance(target, Tensor)
        is_label = are_tensors and target.dim() == 1 and target.dtype == torch.int64
        found = is_label and output.dim() == 2 and output.shape[1] > 1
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
        return {
            layer: (name or "root") if self.is_own else name.rpartition(".")[2]
            for layer, name in layers.items()
        }

    def reseed(self, epoch: int) -> None:
        """An epoch's draws depend on the seed and its number alone, so a checkpoint needs no random state."""
        seed = int(np.random.SeedSequence([self.settings.seed, epoch]).generate_state(1)[0])
        (own_tasks.seed_all if self.is_own else torch.manual_seed)(seed)

    def use(self, config: UEPConfig) -> None:
        self.config = config
        if self.settings.level != STEP_LEVEL:
            convert(self.model, config, convolutions=self.settings.coded_conv)
            list(self.layers)[-1].weight_grad_config = self.settings.last_weight_config(config)

    def batches(self, epoch: int) -> Iterator[Any]:
        """The batches of an epoch, counted from 1. Too few examples are gone through again."""
        self.reseed(epoch)
        size, count = self.settings.batch_size, self.train.size
        order = None
        for step in range(self.epoch_steps):
            start = step % (count // size) * size
            if not start and self.settings.shuffle:
                order = torch.randperm(count).to(self.settings.device)
            yield self.train.part(
                slice(start, start + size) if order is None else order[start : start + size]
            )

    def _forward(self, batch: Any) -> tuple[Any, Any, Tensor | None]:
        """The output, the targets, and each example's loss if the step needs that."""
        (inputs, targets), task, half = batch.loaded(), self.settings.task, self.settings.bfloat16
        if not self.is_own:
            inputs = inputs.to(torch.float32, memory_format=self.layout).div_(255)
        autocast = torch.autocast(torch.device(self.settings.device).type, torch.bfloat16) if half else None
        with (
            autocast or contextlib.nullcontext(),
            own_tasks.blaming(task, "model", "returned a module that raised"),
        ):
            output = self.model(inputs)
        output = output.float() if half and isinstance(output, Tensor) else output
        by_example = self.is_own or self.settings.level == STEP_LEVEL
        return output, targets, own_tasks.losses_of(task, output, targets, batch.size) if by_example else None

    def step(self, batch: Any, number: int = 0) -> tuple[Row, float]:
        """The step with this number: its metrics, and the time that its products waited."""
        output, targets, losses = self._forward(batch)
        if losses is None:
            loss = F.cross_entropy(output, targets)
        elif self.settings.level == STEP_LEVEL:
            loss = coded_mean(losses, self.config, importance=losses)
        else:
            loss = losses.mean()
        blamed = own_tasks.blaming(
            self.settings.task, "model", "returned a module whose backward pass raised"
        )
        with observe(error=self.settings.log_error) as products, at_step(number), blamed:
            loss.backward()
        self._update()
        row = {"train_loss": loss.item(), **self._recovery(products)}
        if self.has_labels:
            row = {"train_accuracy": int((output.argmax(1) == targets).sum()) / len(output), **row}
        return row, sum([product.time for product in products])

    @torch.no_grad()
    def _update(self) -> None:
        if self.optimizer:
            with own_tasks.blaming(self.settings.task, "optimizer", "returned an optimizer that raised"):
                self.optimizer.step()
        for parameter in self.parameters:
            if parameter.grad is not None and not self.optimizer:
                parameter.sub_(parameter.grad, alpha=self.settings.lr)
            parameter.grad = None

    def _recovery(self, products: list[Product]) -> Row:
        if not products:
            raise UserError(
                "no coded layer had a gradient to compute in this step; use --level step for this model"
            )
        row = {"recovered": sum([product.recovered for product in products]) / len(products)}
        for name, values in by_layer(products, self.layers).items():
            row.update({f"{name}_{what}": values[what] for what in self.quantities})
        return row

    @torch.no_grad()
    def evaluate(self, split: Any) -> Row:
        """The mean `loss`, and the `accuracy` if there are labels."""
        self.model.eval()
        size = self.settings.batch_size if self.is_own else _EVAL_PIXELS // split.images[0].numel()
        right, losses = 0, []
        for start in range(0, split.size, size):
            output, targets, own = self._forward(split.part(slice(start, start + size)))
            losses.append(F.cross_entropy(output, targets, reduction="none") if own is None else own)
            right += int((output.argmax(1) == targets).sum()) if self.has_labels else 0
        self.model.train()
        found = {"loss": torch.cat(losses).mean().item()}
        return {"accuracy": right / split.size, **found} if self.has_labels else found

    def is_finite(self) -> bool:
        return all(bool(parameter.isfinite().all()) for parameter in self.parameters)
