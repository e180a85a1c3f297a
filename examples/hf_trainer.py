"""Hugging Face's `Trainer` with `uep.steps`, or with `pace.balance`. Use either class in its place.

Both take the seed and the loader's settings from the training arguments, and resume as `Trainer` does.
"""

from typing import Any

import torch
import transformers
from torch import Tensor, distributed, nn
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
#: It has a rank that got no micro-batch take part in counting the tokens.
_NO_TOKENS = {"labels": torch.full((1, 2), -100)}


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

    Args:
        accumulate: Replaces `gradient_accumulation_steps`, which has to stay 1.
        per_token: True if the model divides its loss by `num_items_in_batch`, as causal language models do.
            False if its loss is a mean over the batch, as a classifier's is.
    """

    def __init__(self, *args: Any, accumulate: int, per_token: bool, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.args.gradient_accumulation_steps != 1:
            raise ValueError("give accumulate= in place of gradient_accumulation_steps")
        if per_token and self.args.world_size > 1 and not self.args.average_tokens_across_devices:
            raise ValueError("per_token needs average_tokens_across_devices=True")
        self.accumulate, self.per_token = accumulate, per_token

    def get_train_dataloader(self) -> DataLoader:
        self.loader = own_loader(super().get_train_dataloader(), self.args)
        self.steps: Any = None
        self.steps_in_epoch = -(-len(self.loader) // self.accumulate)
        placeholders: Any = [{"step": 0}] * self.steps_in_epoch
        return DataLoader(placeholders)

    def training_step(self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        epoch, number = divmod(self.state.global_step, self.steps_in_epoch)
        if self.steps is None or number == 0:
            self.loader.sampler.set_epoch(epoch)
            self.steps = iter(uep.steps(model, self.loader, accumulate=self.accumulate, start=number))
        loss, batches = torch.zeros((), device=self.args.device), []
        for batch in next(self.steps):
            batches.append(batch)
            # The number of all ranks' tokens is not known yet, so the division comes afterwards.
            loss += super().training_step(
                model, dict(batch), torch.ones_like(loss) if self.per_token else None
            )
        if self.per_token:
            tokens = self.get_batch_samples(iter([_NO_TOKENS, *batches]), len(batches) + 1, self.args.device)[
                1
            ]
            divisor = tokens.sum()  # over all ranks. `compute_loss` has undone DDP's average
        else:
            divisor = torch.full_like(loss, len(batches) / self.args.world_size)
            if self.args.world_size > 1:
                distributed.all_reduce(divisor)
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.grad /= divisor
        return loss / divisor


class BalancedTrainer(transformers.Trainer):
    """Its ranks get batches of different sizes.

    Args:
        loss: `"global"` if the model divides its loss by `num_items_in_batch`, and otherwise `"mean"`.
    """

    def __init__(self, *args: Any, loss: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.pace, self.loss_kind = uep.keep_pace(self.model, least_share=1), loss
        self.add_callback(_Shuffle())

    def get_train_dataloader(self) -> DataLoader:
        return self.pace.balance(own_loader(super().get_train_dataloader(), self.args), loss=self.loss_kind)


class _Shuffle(transformers.TrainerCallback):
    """When transformers 5.0 resumes within an epoch, it leaves the sampler at the first epoch's shuffle."""

    def on_epoch_begin(self, args: Any, state: Any, control: Any, train_dataloader: Any, **_: Any) -> None:
        train_dataloader.set_epoch(int(state.epoch or 0))
