"""The global generators of torch, NumPy and Python. A user's code may draw from any of them."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Iterator

import numpy as np
import torch


def seed_all(seed: int) -> None:
    torch.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)


@contextlib.contextmanager
def generators_kept(device: torch.device | str = "cpu") -> Iterator[None]:
    """Undo the block's draws from them, and from this device's."""
    python, numpy, device = random.getstate(), np.random.get_state(), torch.device(device)
    try:
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
