"""The figures on synthetic matrices."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import torch

from ... import analysis
from ...config import UEPConfig
from ...latency import Exponential
from ..loss.matrices import synthetic
from ..report import Record
from .base import FigureOptions, PaperCurve, publish
from .points import paper_points

SYNTHETIC = UEPConfig(
    workers=30, latency=Exponential(rate=1), omega=1, class_sizes=(3, 3, 3), window_probs=(0.40, 0.35, 0.25)
)
#: The published bound needs these, and not the text's.
BOUND_WINDOW_PROBS = (0.55, 0.30, 0.15)
ENERGIES = {"rxc": (120, 3, 0.21), "cxr": (300, 3, 0.03)}
TIMES = np.round(np.arange(43) * 0.025, 3)
_CODES = ("now", "ew")


def _configs(*schemes: str) -> Iterator[UEPConfig]:
    for partition, scheme in itertools.product(ENERGIES, schemes):
        yield dataclasses.replace(SYNTHETIC, scheme=scheme, partition=partition)


def decoding(options: FigureOptions) -> list[Record]:
    curves, counts = [], np.arange(31)
    for scheme in _CODES:
        config = dataclasses.replace(SYNTHETIC, scheme=scheme)
        table = analysis.decoding_probabilities(config, received=counts)
        for number, chances in enumerate(table.T, 1):
            where = {"scheme": scheme, "class": number}
            paper = paper_points("decoding_probability", "received", "probability", **where)
            curves.append(PaperCurve(scheme, f"class {number}", counts, chances, paper))
    return publish("decoding", curves, options, x="replies", y="probability", columns=2)


def loss_against_time(options: FigureOptions) -> list[Record]:
    curves = []
    for c in _configs(*_CODES, "mds"):
        losses = np.asarray(analysis.expected_loss(c, ENERGIES[c.partition], deadline=TIMES))
        paper = paper_points(
            "loss_vs_time", "time", "normalized_loss", scheme=c.scheme, partition=c.partition
        )
        curves.append(PaperCurve(c.partition, c.scheme, TIMES, losses, paper))
    return publish("loss-time", curves, options, x="time", y="normalised_loss", columns=2)


def loss_against_replies(options: FigureOptions) -> list[Record]:
    curves, counts = [], np.arange(16)
    for c in _configs(*_CODES, "mds"):
        losses = np.asarray(analysis.expected_loss(c, ENERGIES[c.partition], received=counts))
        where = {"scheme": c.scheme, "partition": c.partition}
        paper = paper_points("loss_vs_received", "received", "normalized_loss", **where)
        curves.append(PaperCurve(c.partition, c.scheme, counts, losses, paper))
    return publish("loss-replies", curves, options, x="replies", y="normalised_loss", columns=2)


def bound(options: FigureOptions) -> list[Record]:
    curves, times = [], TIMES[::3]
    for scheme in _CODES:
        config = dataclasses.replace(
            SYNTHETIC, scheme=scheme, partition="cxr", window_probs=BOUND_WINDOW_PROBS
        )
        ours = {
            "bound": analysis.loss_bound(config, ENERGIES["cxr"], deadline=times),
            "simulated": _simulated_losses(config, times, 10 if options.quick else 3000),
        }
        for kind, losses in ours.items():
            paper = paper_points("loss_bound_cxr", "time", "normalized_loss", scheme=scheme, kind=kind)
            curves.append(PaperCurve(scheme, kind, times, np.array(losses), paper))
    return publish("bound", curves, options, x="time", y="normalised_loss", columns=2)


def _simulated_losses(config: UEPConfig, times: np.ndarray, products: int) -> float | np.ndarray:
    """The mean loss of real products. The paper's matrices are ten times as wide, which the mean ignores."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return analysis.measured_loss(*synthetic("cxr", 90), config, deadline=times, trials=products)
