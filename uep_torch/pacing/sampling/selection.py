"""Which of a model's layers `keep_pace` replaces, and which of their gradients may be sampled."""

from __future__ import annotations

import functools
import warnings
from typing import Any

import torch
from torch import nn

from ...kernels.operands import INPUT_GRAD, KINDS, WEIGHT_GRAD
from ...nn.late_layers import Watch
from ...nn.survey import Filter, batch_norms, late_layers_warning, stays_exact_warning, survey
from .layers import PacedLayer, ShareSource, make_paced

#: On an accelerator, a layer with fewer weights than this gains little from sampling in float32, and loses
#: in half precision, since launching the kernels takes about as long as exact gradients. It is 4096 × 4096.
LEAST_WEIGHTS_ON_ACCELERATOR = 1 << 24
_REMEDY = "Call remove() on the pace, and then uep.keep_pace again."


class Selection:
    """Replaces the chosen layers at once, and chooses again when the model's device and last layer are known.

    Attributes:
        layers: Those that are replaced now.
        watch: Notices modules that are added later.
    """

    def __init__(
        self,
        model: nn.Module,
        source: ShareSource,
        filter: Filter | None,
        *,
        convolutions: bool,
        sampling: bool,
    ) -> None:
        self._model, self._source, self._filtered = model, source, filter is not None
        sites = survey(model, filter, convolutions=convolutions) if sampling else []
        if sampling and (warning := stays_exact_warning(sites, "keep_pace")):
            warnings.warn(warning, stacklevel=4)
        self._wanted = {site.module for site in sites if site.coded_type}
        everything = survey(model, None, convolutions=convolutions) if self._wanted else []
        self._types: dict[Any, Any] = {site.module: site.coded_type for site in everything if site.coded_type}
        self._last = next(reversed(self._types), None)
        self._probes: list[Any] = []
        self.layers: dict[PacedLayer, tuple[str, ...]] = {}
        late = functools.partial(late_layers_warning, "keep_pace", _REMEDY, filter, convolutions)
        self.watch = Watch(model, lambda model, new: late(model, new) if self.layers else None)
        self.choose()

    def choose(self) -> None:
        """Replace the layers that are worth sampling on their present device, and make the others plain."""
        # BatchNorm gives dropped examples a gradient again, so sampling inputs' gradients would compound.
        kinds: tuple[str, ...] = (WEIGHT_GRAD,) if batch_norms(self._model) else KINDS
        chosen = {layer: kinds for layer in self._types if layer in self._wanted and self._is_worth_it(layer)}
        if chosen and INPUT_GRAD in kinds:
            # The top layer drops examples for all below it. Without it, skip connections keep them all.
            chosen.setdefault(self._last, (INPUT_GRAD,))
        for layer in self.layers.keys() - chosen.keys():
            layer.make_plain()
        for layer, own in chosen.items():
            if self.layers.get(layer) != own:
                (layer if layer in self.layers else make_paced(layer, self._types[layer])).follow(
                    self._source, own
                )
        self.layers = chosen

    def _is_worth_it(self, layer: Any) -> bool:
        return self._filtered or layer.weight.is_cpu or layer.weight.numel() >= LEAST_WEIGHTS_ON_ACCELERATOR

    def watch_for_last_layer(self) -> None:
        """Note which layer runs last in the coming forward pass. If compiled, it is the last one defined."""

        def note(layer: nn.Module, *_: object) -> None:
            if not torch.compiler.is_compiling():
                self._last = layer

        if self.layers and not self._wanted.intersection(self.layers).issuperset(self._types):
            self._probes = [layer.register_forward_hook(note) for layer in self._types]

    def stop_watching(self) -> None:
        if self._probes:
            for probe in self._probes:
                probe.remove()
            self._probes = []
            self.choose()

    def remove(self) -> None:
        self._wanted = set()
        self.stop_watching()
        self.choose()
