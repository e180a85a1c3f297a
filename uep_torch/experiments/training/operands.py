"""The operands of a network's gradient products, at one step of training."""

from __future__ import annotations

import itertools

from torch import Tensor, nn

from .trainer import Trainer

#: The step at which the paper looks at them.
PAPERS_STEP = 389


def operands_at(trainer: Trainer, step: int, epoch: int = 1) -> dict[tuple[str, int], Tensor]:
    """Train up to a step of an epoch. Returns its `gradients`, `weights` and `inputs`, by layer."""
    found = {}

    def keep(layer: nn.Module, inputs: tuple[Tensor], output: Tensor) -> None:
        number = list(trainer.layers).index(layer) + 1
        found["weights", number], found["inputs", number] = layer.get_parameter("weight").clone(), inputs[0]
        output.register_hook(lambda grad: found.__setitem__(("gradients", number), grad))

    for batch in itertools.chain.from_iterable(map(trainer.batches, range(1, epoch))):
        trainer.step(batch)
    for index, batch in enumerate(itertools.islice(trainer.batches(epoch), step + 1)):
        if index == min(step, trainer.epoch_steps - 1):
            for layer in trainer.layers:
                layer.register_forward_hook(keep)
        trainer.step(batch)
    return {key: value.detach().float().cpu() for key, value in found.items()}
