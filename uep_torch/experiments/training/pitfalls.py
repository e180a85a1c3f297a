"""Warnings about a task that would otherwise train, in silence, something else than its author meant."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ...nn.base import CodedLayer
from ..data import Dataset
from ..data.own import NEAR
from ..settings import STEP_LEVEL, Settings
from ..tasks import IGNORED


def of_data(settings: Settings, dataset: Dataset) -> Iterator[str]:
    targets = {at: each for at, each in (dataset.targets or {}).items() if each != IGNORED}
    is_ordered, kept = _is_ordered(targets), len(dataset.train) - settings.validation
    if is_ordered and not settings.shuffle:
        yield (
            "the training data seems to be in the order of its targets, so each batch has only a few of "
            "them. Add --shuffle, or register the task with defaults={'shuffle': True}."
        )
    trained = {each for at, each in targets.items() if at < kept}
    unseen = collections.Counter(each for each in targets.values() if each not in trained)
    if settings.validation and (is_ordered or max(unseen.values(), default=0) >= 5):
        yield (
            f"--validation holds out the last {settings.validation} examples, and those seem to have other "
            "targets than the rest, so whole classes may never be trained on. Shuffle the examples in data()."
        )


def _is_ordered(targets: Mapping[int, float]) -> bool:
    """Whether the targets only rise or only fall, or neighbours agree far more often than by chance."""
    values, counts = list(targets.values()), collections.Counter(targets.values())
    if len(values) - max(counts.values(), default=0) < 10:  # too few differ to tell
        return False
    by_chance = sum((count / len(values)) ** 2 for count in counts.values())
    agree = [targets[at] == targets[other] for at, other in itertools.pairwise(targets) if other - at <= NEAR]
    return sorted(values) in (values, values[::-1]) or sum(agree) > len(agree) * (1 + by_chance) / 2


def of_model(settings: Settings, model: nn.Module) -> Iterator[str]:
    """It takes the model as it was built, and puts it in training mode."""
    frozen = {
        name: each
        for name, each in model.named_modules()
        # A model that is all in eval mode, as `from_pretrained` leaves it, does want its dropout.
        if not each.training
        and (
            getattr(each, "track_running_stats", False)
            or (model.training and "Dropout" in type(each).__name__)
        )
    }
    model.train()
    if thawed := [name for name, each in frozen.items() if each.training]:
        yield (
            f"{thawed[0] or 'the model'} ({type(frozen[thawed[0]]).__name__}) was in eval mode, but a run "
            "puts the whole model in training mode. To keep it frozen, override the model's train() to call "
            "eval() on it."
        )
    if any(isinstance(each, CodedLayer) for each in model.modules()):
        effect = (
            "They code their products beside the coding of --level step."
            if settings.level == STEP_LEVEL
            else "The run's settings replace those, apart from a weight_grad_config before the last layer."
        )
        yield (
            f"the model has layers with configs of their own. {effect} Use plain layers, and give "
            "the settings as flags. To vary them by layer, write a Policy, and name it with --policy."
        )


def of_loss(losses: Tensor, model: nn.Module) -> Iterator[str]:
    """It takes the losses of an output that has no gradient."""
    known: set[Any] = {None}
    nodes, own = [losses.grad_fn], {id(each) for each in model.parameters()}
    while nodes:
        if (node := nodes.pop()) in known:
            continue
        known.add(node)
        if isinstance(leaf := getattr(node, "variable", None), nn.Parameter) and id(leaf) not in own:
            yield (
                "the loss has parameters of its own, which are neither trained nor saved. Make them part of "
                "the model."
            )
            return
        nodes += [each for each, _ in getattr(node, "next_functions", ())]
