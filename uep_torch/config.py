"""`UEPConfig`: how a product is cut, coded, waited for and executed."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch

from .backends import IN_PROCESS, Backend, DaskBackend
from .checks import is_count, is_non_negative, is_number, is_positive, plain, problems_of, refuse, unknown
from .coding.bias import require_unbiased
from .coding.block_code import BlockCode
from .coding.options import Options, option_problems
from .coding.partitions import PARTITIONS
from .coding.scheme_settings import SchemeSettings
from .coding.schemes.cyclic import Cyclic
from .latency import Empirical, Exponential, Latency, Pareto, ShiftedExponential, Trace
from .latency.arrivals import Arrivals
from .latency.base import from_fields
from .latency.waiting import WaitingRule
from .registry import SCHEMES, mistaken_for_built_in
from .server import Server, coder_for

#: Version 2 added `quorum`, 3 `sample` and `options`, and 4 `overhead`. A missing field takes its default.
FORMAT_VERSION = 4
MAX_WORKERS = 4096
MAX_BLOCKS = 1024
NORMS = ("l1", "l2")
ENCODINGS = ("stacked", "factored")


class _NotGiven(float):
    """A default value that can be told apart from the same number passed explicitly."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class UEPConfig:
    """The settings of a coded matrix product: how it is cut into blocks, coded, waited for and executed.

    A product is cut into K blocks, and coded as one task for each of W workers. A config is frozen, and is
    checked when it is built. Vary one with `dataclasses.replace`. That passes every field on, so if you add
    a `quorum` that way, also give `tmax=inf` to drop the old deadline.

    With a built-in latency model, a checkpoint that holds a config loads under `torch.load`'s default
    `weights_only=True`, once `uep_torch` is imported.

    Args:
        scheme: `exact`, `uncoded`, `repetition`, `mds`, `now`, `ew`, `matdot`, `weighted`,
            `importance`, `cyclic`, or a name given to `register_scheme`.
        options: Values for the parameters that the scheme declares in its `default_options`.
        sample: The fraction of the batch to keep, above 0 and at most 1. The product is first shrunk to that
            fraction without bias, and the scheme then codes the smaller product.
        partition: `rxc` cuts the result into tiles. `cxr` cuts the inner dimension into slices.
        tmax: The deadline, from 0 to `inf`, in the latency's units. If it is not given, it is 0.5, or `inf`
            with a `quorum`.
        quorum: Also stop waiting once this many replies are in. At most W.
        workers: W, at most 4,096. None means the scheme's default.
        grid: The numbers of tile rows and tile columns. For `rxc`, K is their product, at most 1,024.
        class_sizes: The number of blocks in each class, most important first. For `cxr`, K is their sum.
        window_probs: The probability that a task draws each class's window, for `now` and `ew`.
        class_shares: The fraction of the inner dimension in each class, for `cxr`. None means equal ones.
        norm: The norm by which rows and columns are ranked: `l1` or `l2`.
        latency: The distribution F of the time that a worker takes, or a `Trace`.
        omega: Scales time, so that a worker replies by t with probability F(omega·t). None means K / W, or
            1 for measured times.
        slowdowns: A factor on the time of each slow worker, with `inf` for a dead one. The others have 1.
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

    scheme: str = "ew"
    options: Mapping[str, Any] = Options()
    sample: float = 1.0
    partition: str = "rxc"
    tmax: float = _NotGiven(0.5)
    quorum: int | None = None
    workers: int | None = None
    grid: tuple[int, int] = (3, 3)
    class_sizes: tuple[int, ...] = (1, 2, 6)
    window_probs: tuple[float, ...] = (0.45, 0.35, 0.20)
    class_shares: tuple[float, ...] | None = None
    norm: str = "l1"
    latency: Latency = Exponential(rate=0.5)  # noqa: RUF009 - frozen
    omega: float | None = None
    slowdowns: tuple[float, ...] = ()
    charge_work: bool = False
    overhead: float = 0.0
    encoding: str = "stacked"
    rescale: bool = False
    grad_threshold: float = 0.0
    value_threshold: float = 0.0
    backend: str | Backend = "simulated"
    device: torch.device | str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.tmax, _NotGiven):
            object.__setattr__(self, "tmax", float(self.tmax) if self.quorum is None else math.inf)
        for name in ("scheme", "partition", "norm", "encoding", "backend"):
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, value.strip().lower())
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
        faults = _field_problems(self)
        refuse("UEPConfig", [*faults.values(), *_joint_problems(self, set(faults))])
        object.__setattr__(self, "_scheme_class", SCHEMES[self.scheme])  # the name may be registered again

    @functools.cached_property
    def server(self) -> Server:
        """The scheme and the waiting rule that the fields describe. It is for the library's own use."""
        kind = vars(self)["_scheme_class"]
        partition = kind.fixed_partition or self.partition
        blocks = math.prod(self.grid) if PARTITIONS[partition].uses_grid else sum(self.class_sizes)
        default = kind.default_workers(blocks)
        workers = default and (self.workers or default)
        cutting = ("grid", "class_sizes", "window_probs", "class_shares", "norm", "encoding", "options")
        shared = {name: getattr(self, name) for name in cutting}
        settings = SchemeSettings(blocks=blocks, workers=workers, partition=partition, **shared)
        omega = self.omega or (1.0 if self.latency.measured or not workers else blocks / workers)
        arrivals = Arrivals(
            self.latency,
            workers=workers,
            omega=omega,
            slowdowns=self.slowdowns,
            assigned=kind.assigns_workers,
        )
        coder = coder_for(kind, settings, arrivals, self.tmax)
        if self.rescale:
            require_unbiased(coder)
        return Server(
            coder=coder,
            waiting=WaitingRule(arrivals, self.tmax, self.quorum),
            charge_work=self.charge_work,
            overhead=self.overhead,
            sampled=self.sample,
            rescale=self.rescale or coder.always_rescaled,
            device=self.device,
            key=tuple(getattr(self, f.name) for f in dataclasses.fields(self) if f.name != "backend"),
        )

    @functools.cached_property
    def on_inner_dimension(self) -> UEPConfig:
        """The same config with the partition `cxr`, as `coded_mean` uses it. For the library's own use."""
        config = dataclasses.replace(self, partition="cxr")
        object.__setattr__(config, "_scheme_class", vars(self)["_scheme_class"])
        return config

    @property
    def lossless(self) -> bool:
        """Whether every product is exact, whatever the draw. It is for the library's own use."""
        if self.sample < 1 or self.grad_threshold or self.value_threshold:
            return False
        real_workers = isinstance(self.backend, Backend) and self.server.scheme.workers > 0
        return not real_workers and self.server.surely_exact

    def __getstate__(self) -> dict[str, Any]:
        fields = {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}
        return {"format_version": FORMAT_VERSION, **fields, "options": dict(self.options)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if (version := fields.pop("format_version")) > FORMAT_VERSION:
            raise ValueError("this UEPConfig was saved by a newer uep-torch; upgrade to load it")
        refuse("UEPConfig", filter(None, [mistaken_for_built_in(fields["scheme"], version)]))
        UEPConfig.__init__(self, **fields)


# These hold settings and run no code, so `torch.load` may build them under `weights_only=True`. They are
# given with their paths, or a user's own `safe_globals([UEPConfig])` would remove them as its block ends.
torch.serialization.add_safe_globals(
    [
        (kind, f"{kind.__module__}.{kind.__qualname__}")
        for kind in (UEPConfig, Exponential, ShiftedExponential, Pareto, Empirical, Trace, DaskBackend)
    ]
)


def config_or_default(config: UEPConfig | None) -> UEPConfig:
    """The config itself, or the default one for None."""
    if config is None:
        return UEPConfig()
    if not isinstance(config, UEPConfig):
        raise TypeError(f"config must be a UEPConfig, such as UEPConfig(scheme='ew'), not {config!r}")
    return config


def _each(values: Any, test: Callable[[Any], bool]) -> bool:
    return isinstance(values, tuple) and all(test(value) for value in values)


def _sums_to_one(values: Any, test: Callable[[Any], bool]) -> bool:
    return _each(values, test) and math.isclose(sum(values), 1, abs_tol=1e-6)


def _is_device(value: Any) -> bool:
    try:
        return isinstance(value, str | torch.device) and torch.device(value) is not None
    except RuntimeError:
        return False


def _field_problems(c: UEPConfig) -> dict[str, str]:
    """What is wrong with each field on its own."""
    problems = {}
    choices: dict[str, Iterable[str]] = {
        "scheme": SCHEMES, "partition": PARTITIONS, "norm": NORMS, "encoding": ENCODINGS,
        "backend": IN_PROCESS,
    }  # fmt: skip
    if isinstance(c.backend, Backend):
        del choices["backend"]
    for name, names in choices.items():
        if getattr(c, name) not in list(names):
            problems[name] = unknown(name, getattr(c, name), names)
    if "scheme" in problems:
        problems["scheme"] += ", or add your own with register_scheme (on the command line, --plugin FILE.py)"
    if "backend" in problems:
        problems["backend"] += ", or pass DaskBackend(client)"
    rules = {
        "options": (isinstance(c.options, Options), "a dictionary, such as {'delta': 0.1}"),
        "sample": (is_number(c.sample) and 0 < c.sample <= 1, "a fraction of the batch, above 0 and up to 1"),
        "tmax": (is_number(c.tmax) and c.tmax >= 0, "a deadline from 0 to inf"),
        "quorum": (c.quorum is None or is_count(c.quorum), "a whole number of replies, from 1 up"),
        "workers": (
            c.workers is None or (is_count(c.workers) and c.workers <= MAX_WORKERS),
            f"a whole number from 1 to the limit of {MAX_WORKERS}",
        ),
        "grid": (_each(c.grid, is_count) and len(c.grid) == 2, "two positive whole numbers"),
        "class_sizes": (_each(c.class_sizes, is_count) and c.class_sizes != (), "positive whole numbers"),
        "window_probs": (_sums_to_one(c.window_probs, is_non_negative), "probabilities that sum to 1"),
        "class_shares": (
            c.class_shares is None or _sums_to_one(c.class_shares, is_positive),
            "positive fractions that sum to 1",
        ),
        "latency": (isinstance(c.latency, Latency), "a latency model, such as Exponential(rate=0.5)"),
        "omega": (c.omega is None or is_positive(c.omega), "a positive number"),
        "slowdowns": (
            _each(c.slowdowns, lambda factor: is_number(factor) and factor > 0),
            "positive factors, with inf for a dead worker",
        ),
        "charge_work": (isinstance(c.charge_work, bool), "True or False"),
        "overhead": (is_number(c.overhead) and 0 <= c.overhead <= 1, "a fraction from 0 to 1"),
        "rescale": (isinstance(c.rescale, bool), "True or False"),
        "grad_threshold": (is_non_negative(c.grad_threshold), "zero or a positive number"),
        "value_threshold": (is_non_negative(c.value_threshold), "zero or a positive number"),
        "device": (c.device is None or _is_device(c.device), "a device such as 'cpu' or 'cuda:0'"),
    }
    for name, (holds, wanted) in rules.items():
        if not holds:
            problems[name] = f"{name} must be {wanted}, not {getattr(c, name)!r}"
    return problems


def _joint_problems(c: UEPConfig, faulty: set[str]) -> Iterator[str]:
    """What is wrong between fields. A field that is unused and left at its default is never reported."""
    scheme = None if "scheme" in faulty else SCHEMES[c.scheme]
    partition = None if "partition" in faulty else PARTITIONS[c.partition]
    has_classes = scheme is not None and issubclass(scheme, BlockCode) and scheme.has_classes

    def matters(name: str, used: bool) -> bool:
        return name not in faulty and (used or getattr(c, name) != getattr(UEPConfig, name))

    if scheme and "options" not in faulty:
        yield from (wrong := list(option_problems(c.options, scheme.default_options, c.scheme)))
        if not wrong:
            yield from problems_of(lambda: scheme.check_options({**scheme.default_options, **c.options}))
    if not faulty & {"overhead", "charge_work"} and c.overhead and not c.charge_work:
        yield "overhead needs charge_work, without which no task's time shrinks; set it, or drop overhead"
    if partition and c.encoding == "factored" and partition.why_not_factored:
        yield partition.why_not_factored
    if "class_sizes" not in faulty:
        for name in ("window_probs", "class_shares"):
            values = getattr(c, name)
            if values is not None and matters(name, has_classes) and len(values) != len(c.class_sizes):
                yield f"{name} has {len(values)} entries, but class_sizes has {len(c.class_sizes)} classes"
    if faulty & {"grid", "class_sizes"}:
        return
    tiles, classed = math.prod(c.grid), sum(c.class_sizes)
    if scheme and scheme.fixed_partition:
        partition = PARTITIONS[scheme.fixed_partition]
    gridded = partition is None or partition.uses_grid
    if tiles != classed and matters("grid", gridded) and matters("class_sizes", has_classes or not gridded):
        yield f"class_sizes {c.class_sizes} add up to {classed} blocks, but the grid {c.grid} has {tiles}"
    blocks = tiles if gridded else classed
    if blocks > MAX_BLOCKS:
        yield f"{blocks} blocks are past the limit of {MAX_BLOCKS}; use a smaller grid or class_sizes"
    elif scheme and "workers" not in faulty and (default := scheme.default_workers(blocks)):
        workers = c.workers or default
        by = "grid" if gridded else "class_sizes"
        if wanted := scheme.workers_wanted(workers, blocks):
            yield (
                f"{c.scheme!r} cannot use {workers} workers on {blocks} blocks; set workers to {wanted}, "
                f"or change the number of blocks with {by}"
            )
        if isinstance(c.latency, Trace) and (columns := c.latency.table.shape[1]) < workers:
            yield (
                f"the trace has {columns} workers, but {c.scheme!r} needs {workers}; "
                f"use a wider trace, fewer workers, or fewer blocks in {by}"
            )
        stragglers = (
            c.options.get("stragglers", 1) if issubclass(scheme, Cyclic) and "options" not in faulty else 0
        )
        if is_number(stragglers) and not 0 <= stragglers < blocks:
            yield f"the option stragglers must be from 0 to {blocks - 1}, not {stragglers}"
        if "quorum" not in faulty and (c.quorum or 0) > workers:
            yield f"a quorum of {c.quorum} cannot be met by {workers} workers; lower it, or add workers"
        if "slowdowns" not in faulty and len(c.slowdowns) > workers:
            yield f"slowdowns has {len(c.slowdowns)} entries, but there are only {workers} workers"
