"""Every setting of a training run. Each field is a flag and a TOML key."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

from .._support.checks import is_count, is_positive, problems_of, refuse, unknown
from .._support.declaring import CODE, EXECUTION, STORAGE, TRAINING, WAITING, Rule, broken_rules, setting
from ..backends import IN_PROCESS
from ..coding.scheme_settings import code_of
from ..config import UEPConfig, default_deadline
from ..config.fields import DEVICE, FRACTION, ProductFields
from ..gradient_coding import problems_for_examples
from ..latency.specs import LATENCIES, parse_latency
from ..nn.policy import NO_POLICY, POLICIES
from ..registry import SCHEMES
from . import scheme_options, tasks

CLUSTER = "dask"
PRODUCT_LEVEL, STEP_LEVEL = LEVELS = ("product", "step")
MOST_PROCESSES = 1024
_COUNT: Rule = "a whole number from 1 to 2^63", lambda value: is_count(value) and value < 2**63
_WHOLE: Rule = "a whole number from 0 to 2^63", lambda value: is_count(value, 0) and value < 2**63
_PROCESSES: Rule = (
    f"a whole number from 1 to {MOST_PROCESSES}",
    lambda value: is_count(value) and value <= MOST_PROCESSES,
)
_RATE: Rule = "a positive number below 1e38", lambda value: is_positive(value) and value < 1e38


def task_names() -> list[str]:
    return list(tasks.TASKS)


@functools.lru_cache(256)
def _config_of(scheme: type | None, *fields: Any) -> UEPConfig:
    """Equal runs reuse one config, and with it a code's matrix and the chances that `rescale` needs."""
    return UEPConfig(**{name: value for name, _, value in fields})


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings(ProductFields):
    task: str = setting("mnist", TRAINING, "what is trained", kind="name")
    policy: str = setting(NO_POLICY, CODE, "a plugin's policy, which decides each product", kind="name")
    level: str = setting(
        PRODUCT_LEVEL,
        CODE,
        "product codes each layer's products; step codes whole gradients, once a step",
        kind="name",
    )
    last_weight_scheme: str = setting(
        "same", CODE, "the scheme of the last layer's weight gradient, or 'same'", kind="name"
    )
    coded_conv: bool = setting(False, CODE, "code the convolutions' gradients too")
    latency: str = setting(  # type: ignore[assignment]
        "exponential:rate=0.5",
        WAITING,
        f"{', '.join(LATENCIES)}; as in shifted-exponential:shift=1,rate=1 or pareto:scale=1,index=2 or "
        "empirical:times.csv or trace:times.csv, to which ,column=NAME and ,unit=ms may be added",
        kind="latency",
    )

    backend: str = setting("simulated", EXECUTION, ", ".join([*IN_PROCESS, CLUSTER]), kind="name")
    scheduler: str | None = setting(
        None, EXECUTION, "address of a Dask scheduler (default: start a local cluster)"
    )
    local_workers: int | None = setting(
        None, EXECUTION, "processes in the local cluster (default: one a task)", _PROCESSES
    )
    inject_delays: bool = setting(
        False, EXECUTION, "delay Dask tasks by times drawn from --latency, in seconds"
    )
    device: str = setting("cpu", EXECUTION, "where the whole run goes, such as cuda", DEVICE, kind="name")
    product_device: str | None = setting(None, EXECUTION, "where the block products alone go", kind="name")
    bfloat16: bool = setting(False, EXECUTION, "use bfloat16 autocast")
    channels_last: bool = setting(False, EXECUTION, "use the channels-last layout for convolutions")
    threads: int | None = setting(None, EXECUTION, "CPU threads (default: PyTorch's choice)", _PROCESSES)

    seed: int = setting(
        0,
        TRAINING,
        "fixes the weights, the shuffles and the stragglers; a GPU may still round differently",
        _WHOLE,
    )
    epochs: int = setting(3, TRAINING, "epochs in all, with the warm-up counted as --warmup-epochs", _COUNT)
    lr: float = setting(0.01, TRAINING, "the learning rate of SGD", _RATE)
    batch_size: int = setting(64, TRAINING, "examples in a step; the last short batch is dropped", _COUNT)
    shuffle: bool = setting(False, TRAINING, "shuffle the examples every epoch")
    epoch_steps: int | None = setting(
        None, TRAINING, "steps in an epoch (default: one pass over the data)", _COUNT
    )
    max_steps: int | None = setting(None, TRAINING, "stop after this many steps", _COUNT)
    warmup_epochs: int = setting(0, TRAINING, "exact epochs before the stragglers begin", _WHOLE)
    warmup_accuracy: float | None = setting(
        None,
        TRAINING,
        "instead end the warm-up at the first epoch past this mean training accuracy",
        FRACTION,
    )
    warm_start: str | None = setting(
        None, TRAINING, "start from another run's warmup.pt, or its folder", kind="path"
    )
    validation: int = setting(
        0, TRAINING, "hold out this many training examples, and evaluate on them", _WHOLE
    )
    eval_every: int = setting(100, TRAINING, "steps between evaluations; 0 means once an epoch", _WHOLE)
    eval_growth: float = setting(
        0.0, TRAINING, "let that gap grow to this fraction of the steps so far", FRACTION
    )
    log_error: bool = setting(
        False, TRAINING, "log the errors of the gradient and of each product; it costs two exact passes"
    )
    stop_accuracy: float | None = setting(
        None, TRAINING, "stop at the first evaluation that reaches this", FRACTION
    )
    stop_train_accuracy: float | None = setting(
        None, TRAINING, "stop after the first epoch past this mean training accuracy", FRACTION
    )

    data_dir: str | None = setting(
        None, STORAGE, "where the data is or goes (default: ~/.cache/uep-torch)", kind="path"
    )
    offline: bool = setting(False, STORAGE, "never download; with no --data-dir, MNIST uses its sample")
    run_dir: str | None = setting(
        None, STORAGE, "a new folder for the run (default: under runs/)", kind="path"
    )
    resume: bool = setting(False, STORAGE, "go on from the run folder's last checkpoint")

    def __post_init__(self) -> None:
        if self.tmax is None:
            object.__setattr__(self, "tmax", default_deadline(self.scheme, self.quorum))
        refuse("settings", dict.fromkeys(self._problems()))

    @classmethod
    def of(cls, task: str = "mnist", **values: Any) -> Settings:
        """The task's defaults, overridden by `values`. With a quorum there is no deadline by default."""
        defaults = {**tasks.defaults_of(task), **({"tmax": None} if values.get("quorum") else {})}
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
        usual = SCHEMES[self.scheme]._settings_for({**code_of(self.config()), "workers": None})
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
        yield from broken_rules(self).values()
        if self.has_policy and self.level == STEP_LEVEL:
            yield "a policy decides a layer's products, and level step has none; drop one of the two"
        if self.coded_conv and self.task == "mnist":
            yield "coded_conv needs a network with convolutions; use it with cifar10"
        if self.warm_start and self.epochs <= self.warmup_epochs:
            yield f"epochs counts the warm-up as {self.warmup_epochs}, so with warm_start it must be larger"
        for name in ("scheduler", "local_workers", "inject_delays"):
            if getattr(self, name) and self.backend != CLUSTER:
                yield f"{name} needs backend '{CLUSTER}'; add --backend {CLUSTER}"
