"""Which of a model's matmul weights can be converted, and why the others cannot."""

from __future__ import annotations

import contextlib
import re
import sys
from collections.abc import Callable, Collection, Container, Iterator
from typing import NamedTuple

from torch import nn
from torch.nn.parameter import is_lazy
from torch.nn.utils import parametrize

from .base import CodedLayer, saved_forwards
from .conv import UEPConv2d
from .linear import UEPLinear

Filter = Callable[[nn.Module, str], bool]
_NAMES_SHOWN = 4
_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_BATCH_NORMS = (
    nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm,
    nn.LazyBatchNorm1d, nn.LazyBatchNorm2d, nn.LazyBatchNorm3d,
)  # fmt: skip
_TABLE_CLASS = re.compile(r"(Embedding|Norm)(?!.*(Head|Linear|Dense|Proj|Classif|M[lL][pP]))")
_TABLE_NAME = re.compile(r"(\b|_)(pos|position\w*|emb|embed\w*|bias\w*|tokens?|latents|queries)(\b|_)")


class Site(NamedTuple):
    """A layer of a supported type, or another module that multiplies by matrices of its own.

    Attributes:
        coded_type: What the layer becomes, or None if it is not to be converted.
        obstacle: Why it cannot be. None for a layer that the filter skipped.
    """

    name: str
    module: nn.Module
    weights: list[nn.Parameter]
    coded_type: type[CodedLayer] | None
    obstacle: str | None


def survey(model: nn.Module, filter: Filter | None, *, convolutions: bool) -> list[Site]:
    """Every site of the model, once. It changes nothing, so a filter that raises does no harm."""
    targets = _targets(convolutions)
    never_called = {each.out_proj for each in model.modules() if isinstance(each, nn.MultiheadAttention)}
    sites: dict[nn.Module, Site] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        name = path or "the root"
        if not issubclass(type(module), (*targets, CodedLayer)):
            if matrices := _matrices(module, path, convolutions):
                reason = f"{type(module).__name__} multiplies by weights of its own, which is not supported"
                shown = f"{path}.{next(iter(matrices))}".lstrip(".") if len(matrices) == 1 else name
                sites.setdefault(module, Site(shown, module, list(matrices.values()), None, reason))
            continue
        weights = [each for key, each in _own_parameters(module).items() if key != "bias"]
        with _feature_counts(module):
            chosen = filter is None or filter(module, path)
        if not chosen:
            sites.setdefault(module, Site(name, module, weights, None, None))
        elif module not in sites or not (sites[module].coded_type or sites[module].obstacle):
            coded = (
                type(module)
                if isinstance(module, CodedLayer) and not module.is_paced
                else targets.get(type(module))
            )
            obstacle = None if isinstance(module, CodedLayer) else _obstacle(module, coded, never_called)
            sites[module] = Site(name, module, weights, None if obstacle else coded, obstacle)
    return list(sites.values())


def _targets(convolutions: bool) -> dict[type[nn.Module], type[CodedLayer]]:
    targets: dict[type[nn.Module], type[CodedLayer]] = {nn.Linear: UEPLinear}
    if convolutions:
        targets[nn.Conv2d] = UEPConv2d
    if "transformers.pytorch_utils" in sys.modules:  # or the model can hold no Conv1D
        from .conv1d import UEPConv1D

        targets[UEPConv1D.plain_type] = UEPConv1D
    return targets


@contextlib.contextmanager
def _feature_counts(module: nn.Module) -> Iterator[None]:
    """Lend a `Conv1D` the `in_features` and `out_features` that a filter may expect of every dense layer."""
    lent = {}
    if hasattr(module, "nf") and not hasattr(module, "in_features"):
        lent = dict(zip(("in_features", "out_features"), module.weight.shape, strict=True))  # type: ignore[arg-type]
    vars(module).update(lent)
    try:
        yield
    finally:
        for name in lent:
            del vars(module)[name]


def _own_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    found = dict(module.named_parameters(recurse=False))
    if parametrize.is_parametrized(module):
        found.update(module.get_submodule("parametrizations").named_parameters())
    return found


def _matrices(module: nn.Module, path: str, convolutions: bool) -> dict[str, nn.Parameter]:
    """The module's own parameters that look like matmul weights, and not like tables or things to add."""
    if "parametrizations" in path.split(".") or isinstance(module, nn.Embedding | nn.EmbeddingBag):
        return {}
    if isinstance(module, _CONVOLUTIONS):
        return {key: each for key, each in _own_parameters(module).items() if convolutions and key != "bias"}
    owner = path.rpartition(".")[2] if isinstance(module, nn.ParameterList | nn.ParameterDict) else ""

    def is_table(key: str) -> bool:
        named = _TABLE_CLASS.search(type(module).__name__) or _TABLE_NAME.search(f"{owner}.{key}".lower())
        return bool(named) and "proj" not in key

    return {
        key: each
        for key, each in _own_parameters(module).items()
        if not is_lazy(each) and each.dim() >= 2 and not is_table(key)
        if each.dim() == 2 or (each.shape[0] > 1 and sum(size > 1 for size in each.shape) >= 2)
    }


def _obstacle(
    module: nn.Module, coded: type[CodedLayer] | None, never_called: Container[nn.Module]
) -> str | None:
    if module in never_called:
        return "attention reads out_proj's weight and never calls its forward"
    if parametrize.is_parametrized(module):
        return "parametrised; convert first, then register the parametrisation"
    if isinstance(module, nn.modules.lazy.LazyModuleMixin):
        return "lazy; run one forward pass, then convert"
    if coded is None:
        return f"{type(module).__name__} is a subclass, whose own behaviour would be lost"
    # accelerate's hooks wrap `forward`, and call the one that they saved.
    if "forward" in vars(module) and not {"forward", "_old_forward"} & set(saved_forwards(module)):
        return "its forward has been replaced"
    return None


def stays_exact_warning(sites: list[Site], caller: str) -> str | None:
    """What will stay exact without the user having asked for it. Call it before the sites are converted."""
    chosen = [site for site in sites if site.coded_type]
    left: dict[str, list[str]] = {}
    for site in sites:
        if site.obstacle:
            left.setdefault(site.obstacle, []).append(site.name)
    parts = []
    if not chosen:
        parts.append(
            f"{caller} found no layer to convert, so training stays exact; check the model and filter."
        )
    if left:
        coded = [site for site in sites if site.coded_type or isinstance(site.module, CodedLayer)]
        fraction = _count(coded) / max(1, _count(sites))
        lines = "".join(f"\n  {_listed(names)}: {reason}" for reason, names in left.items())
        parts.append(
            f"{caller} covers {fraction:.1%} of the model's matmul weights, and left these exact:{lines}"
        )
    resting = [s.name for s in chosen if not (s.module.training or isinstance(s.module, CodedLayer))]
    if resting:
        parts.append(
            f"{caller} found layers in eval mode, where gradients are exact, as from_pretrained leaves them: "
            f"{_listed(resting)}. Call model.train() before you train."
        )
    return "\n".join(parts) or None


def late_layers_warning(
    caller: str,
    remedy: str,
    filter: Filter | None,
    convolutions: bool,
    model: nn.Module,
    new: Collection[int],
) -> str | None:
    """A warning if some of the modules with the ids `new` are layers that `caller` would have replaced."""
    names = [
        site.name
        for site in survey(model, filter, convolutions=convolutions)
        if site.coded_type and id(site.module) in new and not isinstance(site.module, CodedLayer)
    ]
    if not names:
        return None
    return f"these layers joined the model after {caller}, so they stay exact: {_listed(names)}. {remedy}"


def batch_norms(model: nn.Module) -> list[str]:
    """The names of the model's BatchNorm layers. They mix the gradients of a batch's examples."""
    return [name for name, module in model.named_modules() if isinstance(module, _BATCH_NORMS)]


def _count(sites: list[Site]) -> int:
    return sum(
        each.numel() for each in {each for site in sites for each in site.weights} if not is_lazy(each)
    )


def _listed(names: list[str]) -> str:
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
