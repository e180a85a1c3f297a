"""Reaching the tensors in a batch, whatever holds them."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any

import torch


def leaves(value: Any) -> Iterator[Any]:
    """All that is inside nested lists, tuples, mappings and dataclasses."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from leaves(each)
    else:
        yield value


def tensors_in(value: Any) -> Iterator[torch.Tensor]:
    return (each for each in leaves(value) if isinstance(each, torch.Tensor))


def moved(value: Any, device: torch.device | str) -> Any:
    """A batch on a device, in containers of the same types. What has a method `to` moves itself."""
    if isinstance(value, Mapping):
        items = {key: moved(each, device) for key, each in value.items()}
        if not isinstance(value, MutableMapping):
            return items
        twin = copy.copy(value)
        for key, each in items.items():
            twin[key] = each
        return twin
    if callable(getattr(value, "to", None)):
        return value.to(device)
    if isinstance(value, list | tuple):
        parts = [moved(each, device) for each in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(value, field.name, moved(getattr(value, field.name, None), device))
    return value
