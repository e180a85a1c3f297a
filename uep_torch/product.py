"""One approximate product: draw its plan, run it on the backend, and report it."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from . import backends, observing  # noqa: F401 - backends registers their names
from .checks import check_operands
from .coding import draw_plan
from .config import UEPConfig
from .registry import BACKENDS

_CPU = torch.device("cpu")


def draw_seed() -> Tensor:
    """One draw from torch's global CPU generator, whatever the default device."""
    return torch.randint(1 << 62, (), device=_CPU)


def sparsify(x: Tensor, threshold: float) -> Tensor:
    """Zero the entries that are no larger than the threshold. NaN stays."""
    if not threshold:
        return x
    return F.hardshrink(x, threshold) if x.is_floating_point() else x.masked_fill(x.abs() <= threshold, 0)


def approximate(
    a: Tensor,
    b: Tensor,
    config: UEPConfig,
    seed: int,
    a_threshold: float,
    kind: str = "matmul",
    layer: nn.Module | None = None,
    flipped: bool = False,
    a_is_zero: bool = False,
) -> tuple[Tensor, bool]:
    """The approximate `a @ b`, and whether it was recovered whole. Call it with autograd off.

    With `flipped`, the product that is cut and coded is `b.T @ a.T`, and its transpose is returned.
    With `a_is_zero`, a lossy simulation multiplies nothing, and draws its plan only for an observer.
    """
    (m, n), p = a.shape, b.shape[1]
    backend = BACKENDS[config.backend] if isinstance(config.backend, str) else config.backend
    known_zero = a_is_zero and backend.simulates and not config._scheme.lossless
    if not (m and n and p) or a.is_meta or (known_zero and not observing.watchers):
        return a.new_zeros(m, p), True
    device = "cpu" if a.is_cpu else a.device.type
    if torch.is_autocast_enabled(device):  # it would code in half precision
        with torch.autocast(device, enabled=False):
            return approximate(a, b, config, seed, a_threshold, kind, layer, flipped, a_is_zero)
    plan = draw_plan(config, seed, (p, n, m) if flipped else (m, n, p), a.dtype)
    plan.flipped = flipped
    if known_zero:
        result = a.new_zeros(m, p)
    elif a_threshold or config.value_threshold:
        result = backend.product(sparsify(a, a_threshold), sparsify(b, config.value_threshold), plan)
    else:
        result = backend.product(a, b, plan)
    if observing.watchers:
        observing.report(plan, layer, kind, a, b, result)
    return result, plan.share == 1


def matmul(a: Tensor, b: Tensor, config: UEPConfig | None = None) -> Tensor:
    """Approximate `a @ b` from the workers that reply in time. A block that is lost is zero.

    Each call takes one draw from torch's global CPU generator. The result carries no gradient.

    Args:
        a: (m, n).
        b: (n, p), of the same floating-point dtype and on the same device.
        config: Defaults to `UEPConfig()`.

    Returns:
        (m, p).
    """
    # The plan is Python on a fresh seed, so there is nothing to compile.
    return (torch.compiler.disable(_matmul) if torch.compiler.is_compiling() else _matmul)(a, b, config)


def _matmul(a: Tensor, b: Tensor, config: UEPConfig | None) -> Tensor:
    config = checked(config)
    check_operands(a, b)
    return approximate(a.detach(), b.detach(), config, int(draw_seed()), config.value_threshold)[0]


def checked(config: UEPConfig | None) -> UEPConfig:
    """The config itself, or the default one for None."""
    if config is None:
        return UEPConfig()
    if not isinstance(config, UEPConfig):
        raise TypeError(f"config must be a UEPConfig, such as UEPConfig(scheme='ew'), not {config!r}")
    return config
