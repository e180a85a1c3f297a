"""Hugging Face's `Trainer` with `uep.steps`, or with `pace.balance`. Use either class in its place.

Both take the seed and the loader's settings from the training arguments, and resume as `Trainer` does.
"""

from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep

_KEPT = (
    "collate_fn",
    "num_workers",
    "pin_memory",
    "persistent_workers",
    "prefetch_factor",
    "worker_init_fn",
    "multiprocessing_context",
)


def own_loader(usual: Any, args: Any) -> Any:
    """`Trainer`'s usual loader, with a `DistributedSampler` in place of accelerate's sharding."""
    if getattr(args, "train_sampling_strategy", "random") != "random" or getattr(
        args, "group_by_length", False
    ):
        raise ValueError("this trainer shuffles with a DistributedSampler; drop the other sampling strategy")
    seed = args.seed if args.data_seed is None else args.data_seed
    return DataLoader(
        usual.dataset,
        args.per_device_train_batch_size,
        sampler=DistributedSampler(usual.dataset, args.world_size, args.process_index, seed=seed),
        drop_last=args.dataloader_drop_last,
        **{name: getattr(usual, name) for name in _KEPT},
    )


class StepsTrainer(transformers.Trainer):
    """`Trainer` sees one batch for each step, and `training_step` runs that step's micro-batches.

    They come from `Trainer`'s usual loader, which must have a length.

    Args:
        accumulate: Replaces `gradient_accumulation_steps`, which has to stay 1.
        per_token: With False, the model is not told the step's number of tokens, even if it can use it.
    """

    def __init__(self, *args: Any, accumulate: int, per_token: bool = True, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.args.gradient_accumulation_steps != 1:
            raise ValueError("give accumulate= in place of gradient_accumulation_steps")
        if per_token and self.args.world_size > 1 and not self.args.average_tokens_across_devices:
            raise ValueError("per_token needs average_tokens_across_devices=True")
        self.accumulate, self.per_token = accumulate, per_token

    def get_train_dataloader(self) -> DataLoader:
        self.loader = super().get_train_dataloader()
        self.steps: Any = None
        self.steps_in_epoch = -(-len(self.loader) // self.accumulate)
        placeholders: Any = [{"step": 0}] * self.steps_in_epoch
        return DataLoader(placeholders, generator=torch.Generator())  # so that dropout's draws stay the same

    def training_step(self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        epoch, number = divmod(self.state.global_step, self.steps_in_epoch)
        if self.steps is None or number == 0:
            self.loader.set_epoch(epoch)
            self.steps = iter(
                uep.steps(model, self.loader, accumulate=self.accumulate, start=number, hand_over=True)
            )
        step = next(self.steps)
        # All ranks' tokens are counted first, since a loss may have a term that is not divided by them.
        own, tokens = self.get_batch_samples(iter(step.own), self.accumulate, self.args.device)
        self.current_gradient_accumulation_steps = len(own)
        loss = torch.zeros((), device=self.args.device)
        for batch in step:
            loss += super().training_step(model, batch, tokens if self.per_token else None)
        return loss


class BalancedTrainer(transformers.Trainer):
    """Its ranks get batches of different sizes.

    Args:
        loss: `"global"` if the model divides its loss by `num_items_in_batch`, and otherwise `"mean"`.
    """

    def __init__(self, *args: Any, loss: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.pace, self.loss_kind = uep.keep_pace(self.model), loss
        self.add_callback(_Shuffle())

    def get_train_dataloader(self) -> DataLoader:
        return self.pace.balance(own_loader(super().get_train_dataloader(), self.args), loss=self.loss_kind)


class _Shuffle(transformers.TrainerCallback):
    """When transformers 5.0 resumes within an epoch, it leaves the sampler at the first epoch's shuffle."""

    def on_epoch_begin(self, args: Any, state: Any, control: Any, train_dataloader: Any, **_: Any) -> None:
        train_dataloader.set_epoch(int(state.epoch or 0))
