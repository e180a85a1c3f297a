"""Searching for window probabilities and deadlines."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._support.checks import is_non_negative
from ..coding.chances import closed_form
from ..config import UEPConfig, require_config
from .loss import Energies, expected_loss, require_formula


def optimal_window_probs(config: UEPConfig, energies: Energies) -> tuple[float, ...]:
    """Search for the `window_probs` that minimise `expected_loss` at the config's latency and deadline.

    The loss has several local minima, so a local search is run from the best few of many starting points.

    Args:
        config: A config of `now` or `ew`.
        energies: Each class's squared norm, as `class_energies` measures it.

    Returns:
        One probability for each class. They sum to 1.

    Raises:
        ValueError: The scheme has no classes, its loss has no closed form, or `expected_loss` refuses the
            arguments.

    Examples:
        >>> import uep_torch as uep
        >>> probs = uep.analysis.optimal_window_probs(uep.UEPConfig(tmax=0.25), [100, 1, 1])
        >>> [round(prob, 2) for prob in probs]  # with few replies, protect only the first class
        [1.0, 0.0, 0.0]
    """
    from scipy.optimize import minimize  # slow to import, and needed nowhere else

    if not getattr(require_config(config).server.scheme, "has_classes", False):
        raise ValueError(f"scheme {config.scheme!r} draws no windows; use 'now' or 'ew'")
    _require_closed_form(config)

    def probs(point: np.ndarray) -> tuple[float, ...]:
        positive = point.clip(0) if point.max() > 0 else np.ones(len(point))
        return tuple((positive / positive.sum()).tolist())

    def log_loss(point: np.ndarray) -> float:  # the logarithm keeps tiny losses apart
        return math.log(
            expected_loss(dataclasses.replace(config, window_probs=probs(point)), energies) + 1e-14
        )

    classes = len(config.class_sizes)
    scattered = np.random.default_rng(0).dirichlet(np.full(classes, 0.7), 20 * classes)
    points = sorted([np.array(config.window_probs), *np.eye(classes), *scattered], key=log_loss)
    simplex = {
        "bounds": [(0, 1)] * classes,
        "constraints": {"type": "eq", "fun": lambda point: point.sum() - 1},
    }
    found = [minimize(log_loss, start, method="SLSQP", tol=1e-9, **simplex).x for start in points[:5]]
    return probs(min([points[0], *found], key=log_loss))


def shortest_deadline(config: UEPConfig, energies: Energies, target: float) -> float:
    """Find the shortest deadline at which `expected_loss` is at most `target`.

    Args:
        config: The scheme and its settings. Its own `tmax` is ignored.
        energies: Each class's squared norm, as `class_energies` measures it.
        target: The largest acceptable loss, where 1 is the loss of a zero result.

    Returns:
        A value for `tmax`.

    Raises:
        ValueError: No deadline meets the target, the loss has no closed form, or `expected_loss` refuses the
            arguments.

    Examples:
        >>> import uep_torch as uep
        >>> round(uep.analysis.shortest_deadline(uep.UEPConfig(scheme="uncoded"), [1, 1, 1], 0.5), 3)
        1.386
    """
    if not is_non_negative(target):
        raise ValueError(f"target must be a normalised loss of zero or more, not {target!r}")
    _require_closed_form(config)

    def loss(deadline: float) -> float:
        return float(expected_loss(config, energies, deadline=deadline))

    if loss(0.0) <= target:
        return 0.0
    if (least := loss(math.inf)) > target:
        raise ValueError(
            f"no deadline meets a loss of {target:g}: waiting for ever still loses {least:.3g}; "
            "add workers, raise any quorum, change window_probs or raise the target"
        )
    # Rescaling can make the loss rise for a while, so the first crossing is bracketed from below.
    times = config.latency.quantile(np.array([1e-6, 0.01, 0.5])) / config.server.waiting.arrivals.omega
    low, high = 0.0, min([time for time in times.tolist() if 0 < time < math.inf], default=1e-9)
    while loss(high) > target:
        low, high = high, high * 1.25
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if loss(middle) <= target else (middle, high)
    return high


def _require_closed_form(config: UEPConfig) -> None:
    require_formula(config)
    if closed_form(config.server, config.server.work(None)) is None:
        raise ValueError(
            "this config's loss has no closed form to search; use the 'stacked' encoding, and charge_work "
            "with neither slowdowns nor a quorum, or compare a few settings with expected_loss"
        )
