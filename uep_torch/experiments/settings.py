"""Every setting of a training run. Each field is a flag and a TOML key."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from .._support.checks import is_count, is_number, is_positive, problems_of, refuse, unknown
from ..backends import IN_PROCESS
from ..coding.options import Options
from ..coding.partitions import PARTITIONS
from ..coding.scheme_settings import CODE_FIELDS
from ..config import UEPConfig, default_deadline
from ..gradient_coding import problems_for_examples
from ..latency.specs import LATENCIES, parse_latency
from ..nn.policy import NO_POLICY, POLICIES
from ..registry import SCHEMES
from . import scheme_options, tasks

CLUSTER = "dask"
PRODUCT_LEVEL, STEP_LEVEL = LEVELS = ("product", "step")
MOST_PROCESSES = 1024
_CODE, _WAIT, _WHERE, _TRAIN, _RUN = "the code", "waiting", "execution", "training", "data and run folder"


def task_names() -> list[str]:
    return list(tasks.TASKS)


def _setting(default: Any, group: str, help: str, kind: str = "") -> Any:
    """`kind` is "name" if case does not matter, and "path" if it is found from the TOML file's folder."""
    return dataclasses.field(default=default, metadata={"group": group, "help": help, "kind": kind})


@functools.lru_cache(256)
def _config_of(scheme: type | None, *fields: Any) -> UEPConfig:
    """Equal runs reuse one config, and with it a code's matrix and the chances that `rescale` needs."""
    return UEPConfig(**{name: value for name, _, value in fields})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    task: str = dataclasses.field(default="mnist", metadata={"kind": "name"})

    scheme: str = _setting(UEPConfig.scheme, _CODE, "one of the schemes above, or a plugin's", "name")
    options: Mapping[str, Any] = _setting(Options(), _CODE, "the scheme's own parameters", "options")
    policy: str = _setting(NO_POLICY, _CODE, "a plugin's policy, which decides each product", "name")
    level: str = _setting(
        PRODUCT_LEVEL,
        _CODE,
        "product codes each layer's products; step codes whole gradients, once a step",
        "name",
    )
    sample: float = _setting(
        1.0, _CODE, "first shrink each product to this fraction of the batch, such as 0.25 or 1/3"
    )
    partition: str = _setting(UEPConfig.partition, _CODE, " or ".join(PARTITIONS), "name")
    workers: int | None = _setting(None, _CODE, "tasks in a product (default: the scheme's own number)")
    grid: tuple[int, ...] = _setting(UEPConfig.grid, _CODE, "tile rows and tile columns, for rxc")
    class_sizes: tuple[int, ...] = _setting(UEPConfig.class_sizes, _CODE, "blocks in each class")
    window_probs: tuple[float, ...] = _setting(UEPConfig.window_probs, _CODE, "chance of drawing each class")
    class_shares: tuple[float, ...] | None = _setting(
        None, _CODE, "the fraction of the inner dimension in each class, for cxr (default: equal)"
    )
    norm: str = _setting(
        UEPConfig.norm, _CODE, "the norm by which now and ew rank rows and columns: l1, l2 or none", "name"
    )
    encoding: str = _setting(UEPConfig.encoding, _CODE, "stacked, or factored (rxc only)", "name")
    rescale: bool = _setting(False, _CODE, "divide each recovered block by its chance of recovery")
    grad_threshold: float = _setting(0.0, _CODE, "zero the gradient entries that are no larger than this")
    value_threshold: float = _setting(0.0, _CODE, "the same for weights and inputs")
    last_weight_scheme: str = _setting(
        "same", _CODE, "the scheme of the last layer's weight gradient, or 'same'", "name"
    )
    coded_conv: bool = _setting(False, _CODE, "code the convolutions' gradients too")

    tmax: float = _setting(
        default_deadline(UEPConfig.scheme, None),
        _WAIT,
        "the deadline of a product, from 0 to inf; with --quorum, and for mds and matdot, inf unless given",
    )
    quorum: int | None = _setting(None, _WAIT, "also stop waiting at this many replies")
    machines: int | None = _setting(
        None, _WAIT, "each does its share of the tasks in turn (default: one a task)"
    )
    latency: str = _setting(
        "exponential:rate=0.5",
        _WAIT,
        f"{', '.join(LATENCIES)}; as in shifted-exponential:shift=1,rate=1 or pareto:scale=1,index=2 or "
        "empirical:times.csv or trace:times.csv, to which ,column=NAME and ,unit=ms may be added",
        "latency",
    )
    omega: float | None = _setting(None, _WAIT, "times follow F(omega*t) (default: blocks / machines)")
    slowdowns: tuple[float, ...] = _setting(
        (), _WAIT, "a time factor for each slow machine; inf is a dead one"
    )
    charge_work: bool = _setting(False, _WAIT, "make a task's time grow with its real multiply-adds")
    overhead: float = _setting(0.0, _WAIT, "with --charge-work, the fraction of a task's time that is fixed")

    backend: str = _setting("simulated", _WHERE, ", ".join([*IN_PROCESS, CLUSTER]), "name")
    scheduler: str | None = _setting(
        None, _WHERE, "address of a Dask scheduler (default: start a local cluster)"
    )
    local_workers: int | None = _setting(None, _WHERE, "processes in the local cluster (default: one a task)")
    inject_delays: bool = _setting(
        False, _WHERE, "delay Dask tasks by times drawn from --latency, in seconds"
    )
    device: str = _setting("cpu", _WHERE, "where the whole run goes, such as cuda", "name")
    product_device: str | None = _setting(None, _WHERE, "where the block products alone go", "name")
    bfloat16: bool = _setting(False, _WHERE, "use bfloat16 autocast")
    channels_last: bool = _setting(False, _WHERE, "use the channels-last layout for convolutions")
    threads: int | None = _setting(None, _WHERE, "CPU threads (default: PyTorch's choice)")

    seed: int = _setting(
        0, _TRAIN, "fixes the weights, the shuffles and the stragglers; a GPU may still round differently"
    )
    epochs: int = _setting(3, _TRAIN, "epochs in all, with the warm-up counted as --warmup-epochs")
    lr: float = _setting(0.01, _TRAIN, "the learning rate of SGD")
    batch_size: int = _setting(64, _TRAIN, "examples in a step; the last short batch is dropped")
    shuffle: bool = _setting(False, _TRAIN, "shuffle the examples every epoch")
    epoch_steps: int | None = _setting(None, _TRAIN, "steps in an epoch (default: one pass over the data)")
    max_steps: int | None = _setting(None, _TRAIN, "stop after this many steps")
    warmup_epochs: int = _setting(0, _TRAIN, "exact epochs before the stragglers begin")
    warmup_accuracy: float | None = _setting(
        None, _TRAIN, "instead end the warm-up at the first epoch past this mean training accuracy"
    )
    warm_start: str | None = _setting(
        None, _TRAIN, "start from another run's warmup.pt, or its folder", "path"
    )
    validation: int = _setting(0, _TRAIN, "hold out this many training examples, and evaluate on them")
    eval_every: int = _setting(100, _TRAIN, "steps between evaluations; 0 means once an epoch")
    eval_growth: float = _setting(0.0, _TRAIN, "let that gap grow to this fraction of the steps so far")
    log_error: bool = _setting(
        False, _TRAIN, "log the errors of the gradient and of each product; it costs two exact passes"
    )
    stop_accuracy: float | None = _setting(None, _TRAIN, "stop at the first evaluation that reaches this")
    stop_train_accuracy: float | None = _setting(
        None, _TRAIN, "stop after the first epoch past this mean training accuracy"
    )

    data_dir: str | None = _setting(
        None, _RUN, "where the data is or goes (default: ~/.cache/uep-torch)", "path"
    )
    offline: bool = _setting(False, _RUN, "never download; with no --data-dir, MNIST uses its sample")
    run_dir: str | None = _setting(None, _RUN, "a new folder for the run (default: under runs/)", "path")
    resume: bool = _setting(False, _RUN, "go on from the run folder's last checkpoint")

    def __post_init__(self) -> None:
        refuse("settings", dict.fromkeys(self._problems()))

    @classmethod
    def of(cls, task: str = "mnist", **values: Any) -> Settings:
        """The task's defaults, overridden by `values`. With a quorum there is no deadline by default."""
        defaults, quorum = dict(tasks.defaults_of(task)), values.get("quorum")
        if quorum or "tmax" not in defaults:
            defaults["tmax"] = default_deadline(values.get("scheme", cls.scheme), quorum)
        if "options" in values:
            scheme = SCHEMES.get(values.get("scheme", cls.scheme))
            values["options"] = scheme_options.parsed(
                values["options"], scheme.default_options if scheme else {}
            )
        return cls(task=task, **{**defaults, **values})

    def replace(self, **values: Any) -> Settings:
        return dataclasses.replace(self, **values)

    def config(self, **overrides: Any) -> UEPConfig:
        """The config of the run's products. A cluster's backend has to be passed in."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(UEPConfig)}
        values["device"] = self.product_device
        if self.level == STEP_LEVEL:
            values["partition"] = "cxr"
        if "latency" not in overrides:
            values["latency"] = parse_latency(self.latency)
        if self.backend == CLUSTER:
            values["backend"] = UEPConfig.backend
        values = {**values, **overrides}
        fields: list[Any] = [(name, type(value), value) for name, value in values.items()]
        return _config_of(SCHEMES.get(self.scheme), *fields)

    def last_weight_config(self, config: UEPConfig) -> UEPConfig | None:
        """What replaces `config` for the last layer's weight gradient. None if nothing does."""
        is_same = self.last_weight_scheme in ("same", config.scheme)
        if is_same or self.level == STEP_LEVEL or not config.server.scheme.workers:
            return None
        own: dict[str, Any] = {
            "scheme": self.last_weight_scheme,
            "options": {},
            "workers": None,
            "slowdowns": (),
            "quorum": None,
        }
        workers = (last := dataclasses.replace(config, **own)).server.scheme.workers
        quorum = min(config.quorum or 0, workers) or None
        return dataclasses.replace(
            last, slowdowns=config.slowdowns[: config.machines or workers], quorum=quorum
        )

    def has_usual_workers(self) -> bool:
        """Whether the scheme would choose this number of workers by itself."""
        config = self.config()
        fields = {name: getattr(config, name) for name in CODE_FIELDS}
        usual = SCHEMES[self.scheme]._settings_for({**fields, "name": self.scheme, "workers": None})
        return self.workers in (None, usual.workers)

    def label(self) -> str:
        """A short name, which `reproduce` gives its folders. In the first release every command did."""
        flags = [
            name.replace("_", "-") for name in ("rescale", "charge_work", "coded_conv") if getattr(self, name)
        ]
        quorum = [f"quorum{self.quorum}"] if self.quorum else []
        waits = [self.partition, f"tmax{self.tmax:g}", *quorum, *flags] if self.waits else []
        return "-".join([self.scheme, *waits, *([f"sample{self.sample:g}"] if self.sample < 1 else [])])

    @property
    def has_policy(self) -> bool:
        return self.policy != NO_POLICY

    @property
    def waits(self) -> bool:
        """Whether there may be workers at all."""
        return self.has_policy or SCHEMES[self.scheme].default_workers(1) > 0

    def _problems(self) -> Iterator[str]:
        choices = {
            "task": task_names(),
            "level": LEVELS,
            "policy": [NO_POLICY, *POLICIES],
            "backend": [*IN_PROCESS, CLUSTER],
            "last_weight_scheme": ["same", *SCHEMES],
        }
        wrong = [name for name, names in choices.items() if getattr(self, name) not in names]
        for name in wrong:
            remedy = (
                ", or load your own with --plugin FILE.py"
                if name in ("task", "policy", "last_weight_scheme")
                else ""
            )
            yield unknown(name, getattr(self, name), choices[name]) + remedy
        yield from (unreadable := problems_of(lambda: parse_latency(self.latency)))
        neutral = {"backend": UEPConfig.backend, **({"latency": UEPConfig.latency} if unreadable else {})}
        yield from (faults := problems_of(lambda: self.config(**neutral)))
        if not (faults or wrong):
            config = self.config(**neutral)  # building a server tries a user's scheme with `rescale`
            yield from problems_of(
                lambda: (config.server, (self.last_weight_config(config) or config).server)
            )
            if self.level == STEP_LEVEL:
                unfit = problems_of(lambda: refuse("config", problems_for_examples(config)))
                cluster = ["its workers are always simulated; drop --backend dask"] * (
                    self.backend == CLUSTER
                )
                yield from (f"at level step, {problem}" for problem in (*unfit, *cluster))
        rules: dict[str, tuple[Any, ...]] = {
            "a whole number from 1 to 2^63": (
                lambda value: is_count(value) and value < 2**63,
                "epochs", "batch_size", "epoch_steps", "max_steps",
            ),
            f"a whole number from 1 to {MOST_PROCESSES}": (
                lambda value: is_count(value) and value <= MOST_PROCESSES, "threads", "local_workers",
            ),
            "a whole number from 0 to 2^63": (
                lambda value: is_count(value, 0) and value < 2**63,
                "seed", "warmup_epochs", "validation", "eval_every",
            ),
            "a positive number below 1e38": (lambda value: is_positive(value) and value < 1e38, "lr"),
            "from 0 to 1": (
                lambda value: is_number(value) and 0 <= value <= 1,
                "warmup_accuracy", "stop_accuracy", "stop_train_accuracy", "eval_growth",
            ),
        }  # fmt: skip
        for wanted, (holds, *names) in rules.items():
            for name in names:
                if (value := getattr(self, name)) is not None and not holds(value):
                    yield f"{name} must be {wanted}, not {value!r}"
        try:
            torch.device(self.device)
        except RuntimeError:
            yield f"device must be a device such as 'cpu' or 'cuda:0', not {self.device!r}"
        if self.has_policy and self.level == STEP_LEVEL:
            yield "a policy decides a layer's products, and level step has none; drop one of the two"
        if self.coded_conv and self.task == "mnist":
            yield "coded_conv needs a network with convolutions; use it with cifar10"
        if self.warm_start and self.epochs <= self.warmup_epochs:
            yield f"epochs counts the warm-up as {self.warmup_epochs}, so with warm_start it must be larger"
        for name in ("scheduler", "local_workers", "inject_delays"):
            if getattr(self, name) and self.backend != CLUSTER:
                yield f"{name} needs backend '{CLUSTER}'; add --backend {CLUSTER}"
