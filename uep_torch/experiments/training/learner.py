"""What a run trains: the task's model, any parameters of its loss, and the optimizer."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from ...nn.base import CodedLayer
from .. import tasks
from ..settings import Settings
from .checkpoints import plain_state, what_cannot_load


class Learner:
    """
    Attributes:
        modules: The model, and the loss if that is a module.
        frozen: The modules that the task left in eval mode. They stay so.
    """

    def __init__(self, settings: Settings, *, trains_loss: bool) -> None:
        self._task, self._lr, loss = settings.task, settings.lr, tasks.TASKS[settings.task].loss
        self.model, self._loss = (
            tasks.build_model(settings.task),
            loss if isinstance(loss, nn.Module) else None,
        )
        self.modules = nn.ModuleList([self.model, *([self._loss] if self._loss is not None else [])])
        self._trained = self.modules if trains_loss else self.model
        # A model that is all in eval mode, as `from_pretrained` leaves it, does want its dropout.
        roots = [each for each in self.modules if each.training]
        self._were_frozen = [each for root in roots for each in root.modules() if not each.training]
        self.frozen: list[nn.Module] = []
        self.optimizer: Any = None
        self.modules.to(settings.device).train()
        if settings.channels_last:
            self.model.to(memory_format=torch.channels_last)

    def finish_building(self) -> None:
        """Call it once the layers are coded. By then a batch has given lazy layers their parameters."""
        # To a coded layer, eval mode would mean exact gradients, and to the plain one it meant nothing.
        self.frozen = [each for each in self._were_frozen if not isinstance(each, CodedLayer)]
        self.parameters = list(self._trained.parameters())
        self.optimizer = tasks.build_optimizer(self._task, self.parameters, self._lr)
        self._set_mode(training=True)

    @property
    def optimizer_has_modes(self) -> bool:
        """Whether it has `train` and `eval`, as the schedule-free optimizers have."""
        return all(callable(getattr(self.optimizer, name, None)) for name in ("train", "eval"))

    def _set_mode(self, *, training: bool) -> None:
        self.modules.train(training)
        for module in self.frozen:
            module.training = False
        if self.optimizer_has_modes:
            with tasks.blaming(self._task, "optimizer", "returned an optimizer that raised"):
                (self.optimizer.train if training else self.optimizer.eval)()

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """Eval mode, for which an optimizer may move the weights. So checkpoints are made in it too."""
        self._set_mode(training=False)
        try:
            yield
        finally:
            self._set_mode(training=True)

    @torch.no_grad()
    def update(self) -> None:
        with tasks.blaming(self._task, "optimizer", "returned an optimizer that raised"):
            self.optimizer.step()
        for parameter in self.parameters:
            parameter.grad = None

    def is_finite(self, *, gradients_too: bool = False) -> bool:
        gradients = [
            each.grad.to_dense() for each in self.parameters if gradients_too and each.grad is not None
        ]
        return all(bool(each.isfinite().all()) for each in (*self.parameters, *gradients))

    def state_dict(self) -> dict[str, Any]:
        found = {"model": self.model.state_dict(), "optimizer": plain_state(self.optimizer.state_dict())}
        return found if self._loss is None else {**found, "loss": self._loss.state_dict()}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        with self.evaluating():
            self.model.load_state_dict(saved["model"])
            self.optimizer.load_state_dict(saved.get("optimizer"))
            if self._loss is not None and "loss" in saved:
                self._loss.load_state_dict(saved["loss"])

    def require_loadable(self) -> None:
        for argument, state in self.state_dict().items() if self._task not in tasks.PAPERS_TASKS else ():
            if found := what_cannot_load(state):
                raise tasks.fault(
                    self._task,
                    argument,
                    f"keeps {found}, so the run could not resume. Keep tensors, Python's numbers, lists and "
                    "dictionaries, or write state_dict and load_state_dict",
                )
