"""Whether `rescale` can make a user's scheme unbiased, if it decodes from too few replies.

`rescale` divides by the chance that anything is decoded. That is right for a scheme that estimates the whole
product, and wrong for one that returns a part of it. `Scheme.share` does not say which, so this tries it.
"""

from __future__ import annotations

import math
import statistics

import numpy as np
import torch

from .block_code import BlockCode
from .codec import Codec
from .gradient_code import GradientCode
from .plan import Outcome
from .scheme import Scheme, SchemeError

_TRIALS = 200
#: A mean scale is taken to be 1 if it is within this, plus five standard errors.
_TOLERANCE = 0.02


def require_unbiased(scheme: Scheme) -> None:
    """Raise unless the scheme's results from random sets of replies have the product's scale on average."""
    if isinstance(scheme, GradientCode) and not scheme._matrix.all():
        raise SchemeError(
            f"rescale cannot make the gradient code {type(scheme).__name__} unbiased, since not every worker "
            "holds every part; drop rescale. To scale the weights up, use the decoder 'one-step'"
        )
    is_ours = "_terms" in scheme._shortcuts and not isinstance(scheme, GradientCode)
    if is_ours or isinstance(scheme, BlockCode) or scheme._exact_or_lost:
        return
    if scheme._settings.has_queues:
        raise SchemeError(
            f"rescale cannot make the scheme {type(scheme).__name__} unbiased on machines with queues, whose "
            "first tasks reply most often; drop rescale or machines"
        )
    with torch.random.fork_rng([]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        scales = [scale for seed in range(_TRIALS) if (scale := _scale(scheme, seed)) is not None]
    if len(scales) < 2:
        return
    mean, error = statistics.fmean(scales), statistics.stdev(scales) / math.sqrt(len(scales))
    if abs(mean - 1) > _TOLERANCE + 5 * error:
        raise SchemeError(
            f"rescale cannot make the scheme {type(scheme).__name__} unbiased: from too few replies, "
            f"it returns about {mean:.2f} of the product on average. Drop rescale, make decode return an "
            "unbiased estimate, or subclass BlockCode, whose blocks are rescaled one by one"
        )


def _scale(scheme: Scheme, seed: int) -> float | None:
    """⟨Ĉ, C⟩ / ⟨C, C⟩ for random operands and replies, or None if those decode to nothing or to all."""
    rng, size = np.random.default_rng([seed, 1]), min(4 * scheme.blocks, 64)
    plan = scheme._plan(seed, "matmul", (size,) * 3, torch.float64)
    replied = sorted(rng.permutation(scheme.workers)[: rng.integers(scheme.workers) + 1].tolist())
    parts, share = scheme._recovery(replied, plan)
    if share in (0, 1):
        return None
    a, b = torch.from_numpy(rng.standard_normal((2, size, size)))
    codec, exact = Codec(a, b, scheme, plan), a @ b
    result = codec.decode(codec.multiply(replied), Outcome(plan, replied, parts, share))
    return float((result * exact).sum() / exact.square().sum())
