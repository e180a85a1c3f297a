"""Opening a pickle that a release wrote."""

import pkgutil

import torch


def opened(path, names, others=()):
    """It may name only these classes of ours, and `others`.

    `weights_only=True` would check the same, but in torch 2.11 it cannot fill an `Audit`, which is a list.
    """
    with torch.serialization.safe_globals([*((pkgutil.resolve_name(name), name) for name in names), *others]):
        assert not torch.serialization.get_unsafe_globals_in_checkpoint(path)
    return torch.load(path, weights_only=False)
