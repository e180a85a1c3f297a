"""Decoding probabilities, and the loss that follows from them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import check_operands, is_non_negative
from ..coding.chances import chances, chances_from, closed_form, gains_for, table_of, why_no_formula
from ..coding.partitions import PARTITIONS
from ..coding.plan import working_dtype
from ..coding.scheme import Scheme
from ..coding.server import Server
from ..config import UEPConfig, require_config
from ..kernels.matrices import Matrices
from .waits import Deadline, Received, Wait, read_waits

Energies = Sequence[float] | np.ndarray


def decoding_probabilities(
    config: UEPConfig, *, received: Received = None, deadline: Deadline = None
) -> np.ndarray:
    """Compute the probability that a block of each class is recovered.

    The result is exact where a closed form exists. Otherwise it is estimated from 8,192 fixed simulations
    of the real decoder, with a standard error of at most 0.006. That is so for `now` and `ew` with the
    `factored` encoding, or with both `charge_work` and unequal `slowdowns`; for tasks of unequal work with
    both `charge_work` and a `quorum`; and for a user's scheme without `chance`. The loss of an
    ill-conditioned system is ignored. It is rare, except for `matdot` in float32.

    Args:
        config: The scheme and its settings.
        received: Take this many replies as given. No more than the config's `quorum` count. It may be a
            sequence.
        deadline: Count the replies that are in by this time. It may be a sequence. With neither argument,
            it is `config.tmax`.

    Returns:
        A (classes,) array, or a (values, classes) array for a sequence.

    Raises:
        ValueError: The scheme estimates the whole product and has no classes, it assigns workers, the
            latency is a `Trace`, both `received` and `deadline` are given, a value is out of range, or
            `received` is given for tasks of unequal charged work.

    Examples:
        >>> import uep_torch as uep
        >>> uep.analysis.decoding_probabilities(uep.UEPConfig(scheme="now"), received=2).round(4).tolist()
        [0.6975, 0.1225, 0.0]
    """
    waits, many = read_waits(require_config(config), received, deadline)
    by_class = [_class_means(config, _block_chances(config, wait)) for wait in waits]
    return np.array(by_class).reshape(-1, len(_classes(config))) if many else by_class[0]


def expected_loss(
    config: UEPConfig, energies: Energies, *, received: Received = None, deadline: Deadline = None
) -> float | np.ndarray:
    """Compute E‖C − Ĉ‖² / E‖C‖² from the decoding probabilities. This is the paper's Theorem 1, normalised.

    It spreads each class's energy evenly over its blocks, and with `cxr` it takes the blocks as
    uncorrelated. `measured_loss` needs neither assumption.

    Args:
        config: The scheme and its settings.
        energies: Each class's squared norm, as `class_energies` measures it. Only their ratios matter.
        received: Take this many replies as given. It may be a sequence.
        deadline: Count the replies that are in by this time. It may be a sequence. With neither argument,
            it is `config.tmax`.

    Returns:
        The loss, which is 0 for the exact product and 1 for a zero result. For a sequence, an array of them.

    Raises:
        ValueError: The config has a `sample` below 1, `energies` is not one non-negative number for each
            class, or `decoding_probabilities` refuses the other arguments.

    Examples:
        >>> import uep_torch as uep
        >>> uep.analysis.expected_loss(uep.UEPConfig(scheme="mds"), [100, 10, 1], received=[8, 9]).tolist()
        [1.0, 0.0]
    """
    if require_config(config).sample < 1:
        raise ValueError(
            "the loss formulas model lost blocks, and not the noise of sample, which depends on the "
            "operands; set sample=1 for the code's own loss, or use measured_loss"
        )
    fractions = _energy_fractions(config, energies)
    waits, many = read_waits(config, received, deadline)
    losses = [float(fractions @ _class_means(config, _block_losses(config, wait))) for wait in waits]
    return np.array(losses) if many else losses[0]


def loss_bound(
    config: UEPConfig, energies: Energies, *, received: Received = None, deadline: Deadline = None
) -> float | np.ndarray:
    """Bound the loss for `cxr`, however the blocks are correlated. This is the paper's Theorem 2.

    It bounds E‖C − Ĉ‖² divided by the blocks' total energy, and is K times `expected_loss`.

    Args:
        config: The scheme and its settings, with `partition="cxr"`.
        energies: Each class's squared norm, as `class_energies` measures it. Only their ratios matter.
        received: Take this many replies as given. It may be a sequence.
        deadline: Count the replies that are in by this time. It may be a sequence. With neither argument,
            it is `config.tmax`.

    Returns:
        The bound, or an array of them for a sequence.

    Raises:
        ValueError: The partition is `rxc`, or `expected_loss` refuses the arguments.

    Examples:
        >>> import uep_torch as uep
        >>> uep.analysis.loss_bound(uep.UEPConfig(partition="cxr"), [2, 1, 1], received=0)
        9.0
    """
    if require_config(config).server.scheme._settings.partition == "rxc":
        raise ValueError("the bound is for partition 'cxr'; for 'rxc', expected_loss is exact")
    return config.server.scheme.blocks * expected_loss(config, energies, received=received, deadline=deadline)


def class_energies(a: Tensor, b: Tensor, config: UEPConfig) -> np.ndarray:
    """Measure the squared norm of each class's part of `a @ b`, ranked and cut as the config would.

    Args:
        a: An (m, n) matrix.
        b: An (n, p) matrix, of the same floating-point dtype and on the same device.
        config: The scheme and its settings.

    Returns:
        A (classes,) array, to pass as `energies` to the other functions.

    Raises:
        TypeError: The operands are not tensors of one floating-point dtype.
        ValueError: The shapes do not match, or the scheme estimates the whole product and has no classes.

    Examples:
        >>> import uep_torch as uep
        >>> import torch
        >>> a = torch.tensor([[1.0], [3.0], [2.0]])
        >>> uep.analysis.class_energies(a, a.T, uep.UEPConfig()).tolist()
        [81.0, 72.0, 43.0]
    """
    check_operands(a, b)
    scheme = _blockwise(config)
    partition = PARTITIONS[scheme._settings.partition](
        scheme._settings, classed=getattr(scheme, "has_classes", False)
    )
    with torch.no_grad():
        operands = Matrices(a.to(working_dtype(a.dtype)), b.to(working_dtype(a.dtype)))
        parts = (
            operands.multiply(partition.terms(tuple(blocks), None, operands.shape, False))
            for blocks in _classes(config)
        )
        return np.array([float(part.abs().cpu().double().square().sum()) for part in parts])


def has_closed_form(config: UEPConfig, *, by_count: bool) -> bool:
    """Whether `expected_loss` is a formula for this config, against a count of replies or a deadline."""
    server = config.server
    if (
        not server.scheme._exact_or_lost
        or config.sample < 1
        or config.value_threshold
        or why_no_formula(server)
    ):
        return False
    by_deadline = closed_form(server, server.work(None)) is not None
    if not by_count:
        return by_deadline
    has_table = table_of(server.scheme) is not None and not _work_differs(server)
    return has_table and (by_deadline or not config.rescale)


def require_formula(config: UEPConfig) -> None:
    require_config(config)
    if assumed := why_no_formula(config.server):
        raise ValueError(f"the closed forms assume {assumed}; use measured_loss")


def _work_differs(server: Server) -> bool:
    return bool(np.ptp(server.work(None) or [0]) > 1e-12)


def _blockwise(config: UEPConfig) -> Scheme:
    require_config(config)
    if not config.server.scheme._exact_or_lost:
        raise ValueError(
            f"scheme {config.scheme!r} estimates the whole product, so it has no classes to analyse; "
            "use measured_loss, or observe(error=True)"
        )
    return config.server.scheme


def _classes(config: UEPConfig) -> list[range]:
    """Each class's blocks. A scheme without classes, on a grid that `class_sizes` does not fit, has one."""
    blocks = config.server.scheme.blocks
    edges = itertools.accumulate(
        config.class_sizes if sum(config.class_sizes) == blocks else [blocks], initial=0
    )
    return [range(*pair) for pair in itertools.pairwise(edges)]


def _class_means(config: UEPConfig, by_block: np.ndarray) -> np.ndarray:
    return np.array([by_block[blocks].mean() for blocks in _classes(config)])


def _energy_fractions(config: UEPConfig, energies: Energies) -> np.ndarray:
    values = energies.tolist() if hasattr(energies, "tolist") else list(energies)
    if len(values) != len(_classes(config)) or not all(map(is_non_negative, values)) or not any(values):
        raise ValueError(
            f"energies must be {len(_classes(config))} numbers, one for each class, none negative and not "
            f"all zero, not {values}"
        )
    return np.array(values) / sum(values)


def _block_losses(config: UEPConfig, wait: Wait) -> np.ndarray:
    """(blocks,) each block's expected squared error, relative to its energy."""
    recovered = _block_chances(config, wait)
    if not config.rescale:
        return 1 - recovered
    gains = gains_for(config.server.scheme, _block_chances(config, Wait(None, wait.deadline)))
    return 1 - recovered + (0 if gains is None else recovered * (gains - 1) ** 2)  # too large by its gain


def _block_chances(config: UEPConfig, wait: Wait) -> np.ndarray:
    """(blocks,) each block's chance. A scheme that recovers all or nothing has the same for all."""
    require_formula(config)
    blocks, server = _blockwise(config).blocks, config.server
    if wait.received is None:
        return np.resize(chances(server.with_deadline(wait.deadline), server.work(None)), blocks)
    if _work_differs(server):
        raise ValueError(
            "with charge_work, small tasks reply first, so a count is not enough; give a deadline"
        )
    return np.resize(chances_from(server, wait.received), blocks)
