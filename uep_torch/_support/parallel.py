"""What `keep_pace` and `steps` both need to know of a distributed model and its loader."""

from __future__ import annotations

import copy
import sys
from typing import Any

from torch import nn
from torch.utils.data import DataLoader, DistributedSampler

_LOADER_OPTIONS = (
    "num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context",
    "generator", "prefetch_factor", "persistent_workers", "pin_memory_device", "in_order",
)  # fmt: skip


def waits_for_other_ranks(model: nn.Module) -> str | None:
    """Words on a module whose forward pass has collectives, with the remedy, or None if there is none."""
    fsdp = sys.modules.get("torch.distributed.fsdp")
    sharded = (fsdp.FSDPModule, fsdp.FullyShardedDataParallel) if fsdp else ()
    for name, module in model.named_modules():
        if isinstance(module, nn.SyncBatchNorm):
            return f"{name or 'the model'} is a SyncBatchNorm; use BatchNorm"
        if isinstance(module, sharded) or any(hasattr(p, "device_mesh") for p in module.parameters(False)):
            return (
                f"{name or 'the model'} is sharded by FSDP or tensor parallelism; use DistributedDataParallel"
            )
    return None


def loader_options(loader: DataLoader) -> dict[str, Any]:
    """The arguments that make another `DataLoader` load as this one does."""
    return {name: getattr(loader, name) for name in _LOADER_OPTIONS}


def order_of_all_ranks(sampler: DistributedSampler) -> list[int]:
    """The sampler's indices for this epoch on all ranks. Rank r of R has `order[r::R]`."""
    whole = copy.copy(sampler)
    whole.rank, whole.num_replicas, whole.num_samples = 0, 1, sampler.total_size
    return list(whole)


#: It has an entry while `steps` runs the backward pass whose one purpose is to have DDP reduce.
steps_reducing: list[None] = []
