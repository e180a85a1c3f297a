"""`UEPConfig`: how a product is cut, coded, waited for and executed."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from .._support.checks import plain, refuse
from .._support.declaring import EXECUTION, setting
from ..backends import Backend, DaskBackend, resolve
from ..coding.bias import require_unbiased
from ..coding.block_code import BlockCode
from ..coding.gradient_code import GradientCode
from ..coding.options import Options
from ..coding.scheme import Scheme
from ..coding.scheme_settings import code_of
from ..coding.server import Server, scheme_for
from ..latency import Empirical, Exponential, Pareto, ShiftedExponential, Trace
from ..latency.arrivals import Arrivals
from ..latency.specs import from_fields
from ..latency.waiting import WaitingRule
from ..registry import SCHEMES, mistaken_for_built_in
from . import rules
from .fields import DEVICE, ProductFields

#: CONTRIBUTING.md says what each version added. A missing field takes its default.
FORMAT_VERSION = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class UEPConfig(ProductFields):
    """The settings of a coded matrix product: how it is cut into blocks, coded, waited for and executed.

    A product is cut into K blocks, and coded as one task for each of W workers. A config is frozen, and is
    checked when it is built. Vary one with `dataclasses.replace`.

    With a built-in latency model, a checkpoint that holds a config loads under `torch.load`'s default
    `weights_only=True`, once `uep_torch` is imported.

    Args:
        scheme: `exact`, `uncoded`, `repetition`, `mds`, `now`, `ew`, `matdot`, `weighted`,
            `importance`, `cyclic`, `fractional`, or a name given to `register_scheme`.
        options: Values for the parameters that the scheme declares in its `default_options`.
        sample: The fraction of the batch to keep, above 0 and at most 1. The product is first shrunk to that
            fraction without bias, and the scheme then codes the smaller product.
        partition: `rxc` cuts the result into tiles. `cxr` cuts the inner dimension into slices.
        tmax: The deadline, from 0 to `inf`, in the latency's units. If it is not given, it is 0.5. With a
            `quorum`, and for `mds` and `matdot`, which give all or nothing, it is then `inf`.
        quorum: Also stop waiting once this many replies are in. At most W.
        workers: W, the number of tasks, at most 4,096. None means the scheme's default.
        machines: M. Machine m does the tasks m, m + M and so on in turn, and those that it finishes count.
            None means one machine for each task. A `GradientCode` refuses it.
        grid: The numbers of tile rows and tile columns. For `rxc`, K is their product, at most 1,024.
        class_sizes: The number of blocks in each class, most important first. For `cxr`, K is their sum.
        window_probs: The probability that a task draws each class's window, for `now` and `ew`.
        class_shares: The fraction of the inner dimension in each class, for `cxr`. None means equal ones.
        norm: The norm by which rows and columns are ranked, for `now` and `ew`: `l1` or `l2`. With `none`
            they keep their order, so the first ones are protected most.
        latency: The distribution F of the time that a worker takes, or a `Trace`.
        omega: Scales time, so that a worker replies by t with probability F(omega·t). None means K / M, or
            1 for measured times and for a `GradientCode`.
        slowdowns: A factor on the time of each slow machine, with `inf` for a dead one. The others have 1.
        charge_work: Make a task's time proportional to its multiply-adds. A task that does 1/K of the whole
            product then takes the latency's time.
        overhead: Under `charge_work`, the fraction c of that time that does not shrink with the work. A task
            of x blocks' work takes c + (1 − c)·x times its draw.
        encoding: `stacked` has a worker combine products of blocks. `factored` has it multiply two
            combinations, which is less work (`rxc` only).
        rescale: Divide each recovered block by its probability of recovery, to remove the bias.
        grad_threshold: Zero the entries of an incoming gradient whose size is at most this.
        value_threshold: The same for weights, inputs and both operands of `matmul`.
        backend: `simulated` multiplies only what would be recovered. `coded` builds, multiplies and decodes
            real tasks in this process. A `DaskBackend` sends them to a cluster.
        device: Where tasks are multiplied. None means the operands' device, to which results always return.

    Raises:
        ValueError: Some settings are invalid. The one error lists every problem.

    Examples:
        >>> import uep_torch as uep
        >>> import dataclasses
        >>> config = uep.UEPConfig(scheme="mds", encoding="factored", quorum=9)
        >>> config.tmax
        inf
        >>> dataclasses.replace(config, sample=0.25).sample
        0.25
    """

    backend: str | Backend = "simulated"
    device: torch.device | str | None = setting(None, EXECUTION, "a run calls it product_device", DEVICE)
    #: The very object in `tmax`, if that was not given. `dataclasses.replace` passes both on.
    _default_tmax: dataclasses.InitVar[float | None] = None

    def __post_init__(self, _default_tmax: float | None) -> None:
        for name in ("scheme", "partition", "norm", "encoding", "backend"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, value.strip().lower())
        if self.tmax is None or self.tmax is _default_tmax:
            deadline = default_deadline(self.scheme, self.quorum) + 0.0  # the sum is a new object
            vars(self).update(tmax=deadline, _default_tmax=deadline)
        for name in ("grid", "class_sizes", "window_probs", "class_shares", "slowdowns"):
            value = getattr(self, name)
            value = value.tolist() if hasattr(value, "tolist") else value
            if isinstance(value, Iterable) and not isinstance(value, str):
                value = tuple(value)
            object.__setattr__(self, name, value)
        if isinstance(self.options, Mapping):
            object.__setattr__(self, "options", Options({k: plain(v) for k, v in self.options.items()}))
        if isinstance(self.latency, dict):  # as `dataclasses.asdict` leaves it
            object.__setattr__(self, "latency", from_fields(self.latency) or self.latency)
        refuse("UEPConfig", rules.problems(self))
        vars(self).setdefault("_scheme_class", SCHEMES[self.scheme])  # the name may be registered again
        if vars(self)["_scheme_class"]._is_built_at_once:
            self._coding  # noqa: B018 - it raises if the code is unusable

    @functools.cached_property
    def _coding(self) -> tuple[Scheme, Arrivals]:
        kind = vars(self)["_scheme_class"]
        settings = kind._settings_for(code_of(self))
        workers, assigned = settings.workers, kind.assigns_workers or kind._keeps_workers
        machines = workers and (self.machines or workers)
        omega = self.omega or (1.0 if self.latency.measured or not workers else settings.blocks / machines)
        arrivals = Arrivals(
            self.latency,
            workers=workers,
            machines=machines,
            omega=omega,
            slowdowns=self.slowdowns,
            overhead=self.overhead,
            assigned=assigned,
        )
        return scheme_for(kind, settings, arrivals, self.tmax), arrivals

    @functools.cached_property
    def server(self) -> Server:
        """The scheme and the waiting rule that the fields describe. It is for the library's own use."""
        self.require_products()
        scheme, arrivals = self._coding
        if self.rescale:
            require_unbiased(scheme)
        return Server(
            scheme=scheme,
            waiting=WaitingRule(arrivals, self.tmax, self.quorum),
            charge_work=self.charge_work,
            sampled=self.sample,
            rescale=self.rescale or scheme._always_rescaled,
            device=self.device,
            key=(type(scheme), *(value for name, value in self._fields().items() if name != "backend")),
        )

    @functools.cached_property
    def runner(self) -> Backend:
        """The object that `backend` and `device` stand for. It is for the library's own use."""
        return resolve(self.backend, self.device, self.server.scheme.workers)

    @functools.cached_property
    def on_inner_dimension(self) -> UEPConfig:
        """The same config with the partition `cxr`, as `coded_mean` uses it. For the library's own use."""
        if issubclass(kind := vars(self)["_scheme_class"], GradientCode) and self.backend == "coded":
            return self._with_same_scheme({**self._fields(), "backend": "simulated"})  # it has no tasks there
        if kind.fixed_partition == "cxr":
            return self
        return self._with_same_scheme({**self._fields(), "partition": "cxr"})

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _with_same_scheme(self, fields: dict[str, Any]) -> UEPConfig:
        """A config with these fields and this one's scheme, even if its name was registered again."""
        twin = object.__new__(type(self))
        vars(twin).update(fields, _scheme_class=vars(self)["_scheme_class"])
        twin.__post_init__(self._default_tmax)  # type: ignore[attr-defined]
        return twin

    def __copy__(self) -> UEPConfig:
        return self._with_same_scheme(self._fields())

    def __deepcopy__(self, memo: dict[int, Any]) -> UEPConfig:
        return self._with_same_scheme(copy.deepcopy(self._fields(), memo))

    def require_products(self) -> None:
        """Raise if only `coded_mean` can use this config. It is for the library's own use."""
        if rules.is_for_examples_only(self, vars(self)["_scheme_class"]):
            raise ValueError(
                f"class_sizes {self.class_sizes} add up to {sum(self.class_sizes)} blocks, but the grid "
                f"{self.grid} has {math.prod(self.grid)}. Only coded_mean ignores the grid; for a product, "
                "change it or set partition='cxr'"
            )

    @property
    def lossless(self) -> bool:
        """Whether every product is exact, whatever the draw. It is for the library's own use."""
        if self.sample < 1 or self.grad_threshold or self.value_threshold:
            return False
        return not isinstance(self.runner, DaskBackend) and self.server.surely_exact

    @property
    def is_plain(self) -> bool:
        """Whether a product needs its draw only for observers. It is for the library's own use."""
        if not self.lossless or self.runner.decodes or self.device is not None:
            return False
        scheme, replies = self.server.scheme, self.server.waiting.arrivals.sure_replies
        is_risky = isinstance(scheme, BlockCode) and scheme.draws_windows and not scheme._has_spares(replies)
        return "_terms" in scheme._shortcuts and not is_risky

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: plain(value) for name, value in self._fields().items()}
        is_given = "_default_tmax" not in vars(self)
        return {
            "format_version": FORMAT_VERSION,
            **fields,
            "options": dict(self.options),
            "tmax_given": is_given,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if (version := fields.pop("format_version")) > FORMAT_VERSION:
            raise ValueError("this UEPConfig was saved by a newer uep-torch; upgrade to load it")
        refuse("UEPConfig", filter(None, [mistaken_for_built_in(fields["scheme"], version)]))
        is_given = fields.pop("tmax_given", True)
        UEPConfig.__init__(self, **fields)
        if not is_given:
            vars(self)["_default_tmax"] = self.tmax


# These hold settings and run no code, so `torch.load` may build them under `weights_only=True`. They are
# given with their paths, or a user's own `safe_globals([UEPConfig])` would remove them as its block ends.
torch.serialization.add_safe_globals(
    [
        (kind, f"{kind.__module__}.{kind.__qualname__}")
        for kind in (
            UEPConfig,
            Options,
            Exponential,
            ShiftedExponential,
            Pareto,
            Empirical,
            Trace,
            DaskBackend,
        )
    ]
)


def default_deadline(scheme: str, quorum: int | None) -> float:
    """The `tmax` of a config or a run that gives none."""
    return math.inf if quorum is not None or scheme in ("mds", "matdot") else 0.5


def config_or_default(config: UEPConfig | None) -> UEPConfig:
    """The config itself, or the default one for None."""
    return UEPConfig() if config is None else require_config(config)


def require_config(config: UEPConfig) -> UEPConfig:
    if not isinstance(config, UEPConfig):
        raise TypeError(f"config must be a UEPConfig, such as UEPConfig(scheme='ew'), not {config!r}")
    return config
