"""Refusals of a run that would otherwise train, in silence, something else than its author meant."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from torch import Tensor, nn

from ..._support.nested import tensors_in
from ...nn.base import CodedLayer
from .. import tasks
from ..data.split import Examples
from ..errors import UserError
from ..settings import Settings


def require_scheme_is_used(settings: Settings, epoch_steps: int) -> None:
    if not (settings.waits or settings.sample < 1):
        return
    warmup = 0 if settings.warm_start or settings.warmup_accuracy else settings.warmup_epochs * epoch_steps
    if settings.epochs <= settings.warmup_epochs or (settings.max_steps or warmup + 1) <= warmup:
        raise UserError(
            f"this run would end inside its warm-up of {settings.warmup_epochs} exact epochs, and so never "
            f"use {settings.scheme!r}. Add --warmup-epochs 0, train for longer, or use --scheme exact"
        )


def require_plain_layers(task: str, model: nn.Module) -> None:
    for name, layer in model.named_modules():
        if isinstance(layer, CodedLayer):
            raise tasks.fault(
                task,
                "model",
                f"has a layer with a config of its own ({name or 'the root'}), which the run's settings "
                "would replace. Use plain layers. To vary the settings by layer, write a Policy, and name it "
                "with --policy",
            )


def require_trained(task: str, losses: list[Tensor], trained: Collection[Tensor]) -> None:
    """Refuse a parameter that only the loss reaches. It takes two results for an output with no gradient."""
    if set.intersection(*map(_leaves_of, losses)) - set(trained):
        raise tasks.fault(
            task,
            "loss",
            "reaches a parameter that would be neither trained nor saved. Make the loss an nn.Module that "
            "holds it, or freeze it with requires_grad_(False)",
        )


def _leaves_of(result: Tensor) -> set[Tensor]:
    nodes: list[Any] = [result.grad_fn]
    known = set()
    while nodes:
        if (node := nodes.pop()) is not None and node not in known:
            known.add(node)
            nodes += [each for each, _ in node.next_functions]
    return {node.variable for node in known if hasattr(node, "variable")}


def require_known_accuracy(task: str) -> None:
    """For a task whose output and targets look like scores and labels."""
    if tasks.TASKS[task].loss and tasks.TASKS[task].correct is None:
        raise UserError(
            f"the task {task} has a loss of its own, so its accuracy is unclear. If the output is a score "
            "for each class, give register_task correct=lambda output, target: output.argmax(1) == target. "
            "For no accuracy, give correct=False"
        )


def require_finite_data(task: str, batch: Examples, split: str) -> None:
    """For a batch whose loss is not finite, although the weights are."""
    tensors = (each for each in tensors_in(batch[:2]) if each.is_floating_point() and not each.is_sparse)
    if not all(each.isfinite().all() for each in tensors):
        raise tasks.fault(
            task,
            "data",
            f"has a NaN or an inf in its {split} examples, and so has the loss; remove or fill it",
        )


def require_classes(task: str, output: Any, targets: Any) -> None:
    """Refuse the default loss where it has no meaning. For one output it is always zero."""
    if tasks.TASKS[task].loss or not (isinstance(output, Tensor) and isinstance(targets, Tensor)):
        return
    are_labels = not targets.is_floating_point() or (
        targets.shape == output.shape
        and targets.dim() > 1
        and targets.min() >= 0
        and (targets.sum(1) - 1).abs().max() < 0.02
    )
    if output.dim() < 2 or output.shape[1] < 2 or not are_labels:
        raise UserError(
            f"the task {task} has the default loss, the cross-entropy, which needs scores for two or "
            "more classes, and labels or probabilities. Give register_task a loss, such as "
            "loss=lambda output, target: (output - target).square().mean(1)"
        )
