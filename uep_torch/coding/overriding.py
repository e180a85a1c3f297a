"""Which of a scheme's methods a user has overridden. A quicker route must not skip one of those."""

from __future__ import annotations

from .scheme import Scheme


def _depth(scheme: Scheme, method: str) -> int:
    """How far up among the scheme's classes the method is defined."""
    return next(at for at, kind in enumerate(type(scheme).__mro__) if method in vars(kind))


def is_own(scheme: Scheme, *methods: str) -> bool:
    """Whether any of these methods is a user's."""
    kinds = (type(scheme).__mro__[_depth(scheme, method)] for method in methods)
    return any(not kind.__module__.startswith("uep_torch.") for kind in kinds)


def is_outdated(scheme: Scheme, shortcut: str, *methods: str) -> bool:
    """Whether a user overrides one of `methods` but inherits `shortcut`, which stands in for them."""
    return any(is_own(scheme, each) and _depth(scheme, each) < _depth(scheme, shortcut) for each in methods)
