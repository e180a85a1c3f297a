"""Whether `rescale` can make a user's scheme unbiased, if it decodes from too few replies.

`rescale` divides by the chance that anything is decoded. That is right for a scheme that estimates the whole
product, and wrong for one that returns a part of it. `Scheme.share` does not say which, so this tries it.
"""

from __future__ import annotations

import math
import statistics

import numpy as np
import torch

from .coder import Coder
from .plan import Outcome
from .scheme import SchemeError

_TRIALS = 200
#: A mean scale is taken to be 1 if it is within this, plus five standard errors.
_TOLERANCE = 0.02


def require_unbiased(coder: Coder) -> None:
    """Raise unless the scheme's results from random sets of replies have the product's scale on average."""
    coder.require_rescalable()
    if coder.is_unbiased or coder.exact_or_lost:
        return
    with torch.random.fork_rng([]), torch.no_grad():
        torch.default_generator.manual_seed(0)
        scales = [scale for seed in range(_TRIALS) if (scale := _scale(coder, seed)) is not None]
    if len(scales) < 2:
        return
    mean, error = statistics.fmean(scales), statistics.stdev(scales) / math.sqrt(len(scales))
    if abs(mean - 1) > _TOLERANCE + 5 * error:
        raise SchemeError(
            f"rescale cannot make the scheme {type(coder.scheme).__name__} unbiased: from too few replies, "
            f"it returns about {mean:.2f} of the product on average. Drop rescale, make decode return an "
            "unbiased estimate, or subclass BlockCode, whose blocks are rescaled one by one"
        )


def _scale(coder: Coder, seed: int) -> float | None:
    """⟨Ĉ, C⟩ / ⟨C, C⟩ for random operands and replies, or None if those decode to nothing or to all."""
    rng, size = np.random.default_rng([seed, 1]), min(4 * coder.blocks, 64)
    plan = coder.draw_plan(seed, "matmul", (size,) * 3, torch.float64)
    replied = sorted(rng.permutation(coder.workers)[: rng.integers(coder.workers) + 1].tolist())
    parts, share = coder.recover(replied, plan)
    if share in (0, 1):
        return None
    a, b = torch.from_numpy(rng.standard_normal((2, size, size)))
    tasks, state = coder.encode(a, b, plan)
    replies = {worker: torch.mm(*tasks[worker]) for worker in replied}
    result, exact = coder.decode(replies, state, Outcome(plan, replied, parts, share)), a @ b
    return float((result * exact).sum() / exact.square().sum())
