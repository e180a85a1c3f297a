"""What `steps` needs to know of a model: its DDP wrapper, its process group and its device."""

from __future__ import annotations

from typing import Any

import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

from .._support import torch_internals
from .._support.parallel import waits_for_other_ranks


def wait_for(device: torch.device) -> None:
    """Wait until an accelerator has done all that it has been given."""
    if device.type != "cpu":
        event = torch.Event(device)
        event.record(torch.accelerator.current_stream(device))
        event.synchronize()


def device_of(model: nn.Module | None) -> torch.device:
    """The model's device. With no model, the accelerator if this process has used it."""
    if model is not None and (parameter := next(model.parameters(), None)) is not None:
        return parameter.device
    device = torch.accelerator.current_accelerator(check_available=True)
    in_use = device is not None and getattr(torch.get_device_module(device), "is_initialized", lambda: True)()
    return device if device is not None and in_use else torch.device("cpu")


def wrapper_and_group(model: nn.Module | None) -> tuple[DistributedDataParallel | None, Any]:
    world = distributed.group.WORLD if distributed.is_available() else None
    if model is None:
        return None, world
    if not isinstance(model, nn.Module):
        raise TypeError(f"uep.steps takes the DDP model or None first, not a {type(model).__name__}")
    if found := waits_for_other_ranks(model):
        raise ValueError(f"uep.steps would hang if the forward pass waits for other ranks, and {found}")
    wrappers = [each for each in model.modules() if isinstance(each, DistributedDataParallel)]
    if not wrappers and world and world.size() > 1:
        raise ValueError(
            "uep.steps needs the DistributedDataParallel wrapper, and not the module inside it. If your loop "
            "reduces the gradients itself, pass None"
        )
    if not wrappers:
        return None, world
    wrapper, *others = wrappers
    if others:
        raise ValueError(
            "uep.steps takes one DistributedDataParallel wrapper; wrap the modules together in one"
        )
    if wrapper.static_graph:
        raise ValueError(
            "uep.steps needs no_sync, which static_graph=True does not allow; drop that argument"
        )
    if torch_internals.reduces_by_itself(wrapper):
        raise ValueError(
            "uep.steps needs DDP's usual reducer; drop the Python reducer or delay_all_reduce_named_params"
        )
    return wrapper, wrapper.process_group
