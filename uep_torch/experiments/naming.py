"""Which settings matter to a run, and the name that they give it."""

from __future__ import annotations

import collections
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._support.declaring import WAITING
from ..coding.scheme_settings import CODE_FIELDS
from ..config import UEPConfig
from . import data, settings_file
from .errors import UserError
from .settings import CLUSTER, STEP_LEVEL, Settings

_LONGEST, _MOST_BYTES = 150, 224
_CODE = {*CODE_FIELDS, "rescale"} - {"scheme", "options", "workers"}
#: The settings that decide how long a task takes.
TIMING = {name for name, each in settings_file.FIELDS.items() if each.metadata["group"] == WAITING} - {
    "tmax",
    "quorum",
}
_WORKERS = {"workers", "tmax", "quorum", "last_weight_scheme", "backend", "local_workers", "inject_delays"}
#: These say where a run is stored, or which of several repeats it is.
_NEVER_NAMED = {"task", "scheme", "seed", "data_dir", "offline", "run_dir", "resume", "scheduler"}
#: These change how long a run is, how quick or how well logged, but not what it learns in a step.
NAMED_IF_SWEPT = {"epochs", "max_steps", "threads", "channels_last", "log_error"}
#: What a picture calls the settings whose names are not plain words. With "", the value stands alone.
_SPOKEN = {
    "tmax": "deadline", "lr": "learning rate", "window_probs": "window probabilities", "partition": "",
    "encoding": "", "charge_work": "work charged", "rescale": "rescaled",
    "eval_every": "steps between evaluations",
    "epoch_steps": "steps in an epoch", "omega": "Ω",
}  # fmt: skip


def ignored(settings: Settings) -> set[str]:
    """The settings that have no effect on this run."""
    if settings.has_policy:  # it may read any of them
        return set()
    if not settings.waits:
        lossy = settings.sample < 1 or settings.grad_threshold or settings.value_threshold
        return _CODE | TIMING | _WORKERS | (set() if lossy else {"coded_conv"})
    config = settings.config()
    found = _unread(config) & _unread(settings.last_weight_config(config) or config)
    if settings.level == STEP_LEVEL:
        found |= {"partition", "grid", "last_weight_scheme", "coded_conv"}
    return found | TIMING if settings.backend == CLUSTER and not settings.inject_delays else found


def _unread(config: UEPConfig) -> set[str]:
    return _CODE - config.server.scheme._reads(config.server.scheme._settings)


def words(settings: Settings, swept: Collection[str] = ()) -> dict[str, str]:
    """The words of a name, by setting: the partition, the deadline, and whatever is not the default."""
    usual = settings_file.defaults(settings.task)
    scheme = settings.config().server.scheme
    left_out = ignored(settings) | _NEVER_NAMED | {"options"} | (NAMED_IF_SWEPT - set(swept))
    if settings.has_usual_workers():
        left_out.add("workers")
    if settings.quorum and settings.tmax == float("inf"):
        left_out.add("tmax")
    # Stored runs are found by their names, so this order must stay.
    first = ["policy", "partition", "tmax", "quorum", "level", "sample"]
    always = {"partition", "tmax", *swept}
    found = {"scheme": settings.scheme}
    usual_options = {
        name: value for name, value in scheme.options.items() if name not in scheme._common_options
    }
    if options := {**(usual_options if "options" in swept else {}), **settings.options}:
        found["options"] = "-".join(option_word(name, options[name]) for name in sorted(options))
    for name in dict.fromkeys([*first, *usual]):
        value = getattr(settings, name)
        if name not in left_out and value is not None and (name in always or value != usual[name]):
            found[name] = _word(name, value)
    return found


def parts(settings: Settings, swept: Collection[str] = ()) -> dict[str, str]:
    """The words of a run's name: those of its settings, and its data set if that is not the usual one."""
    found = words(settings, swept)
    dataset = data.load(settings.task, settings.data_dir, settings.offline).name
    if dataset not in (settings.task, "mnist-sample", "cifar10-images", "cifar10-binary"):
        found["dataset"] = dataset
    return found


def spoken(settings: Settings, found: Mapping[str, str]) -> dict[str, str]:
    """The `words` of a name in plain English, for titles and legends: "deadline 0.5" for `tmax0.5`."""

    def phrase(name: str) -> str:
        if name in ("scheme", "dataset"):
            return found[name]
        if name == "options":
            options = settings.config().server.scheme.options
            return ", ".join(
                f"{key} {options[key]}"
                for key in sorted(options)
                if option_word(key, options[key]) in found[name]
            )
        value, called = getattr(settings, name), in_words(name)
        if isinstance(value, bool) or name == "warm_start":
            return called if value else f"not {called}"
        if name == "latency":
            kind, _, arguments = value.partition(":")
            return f"{kind} latency ({Path(arguments).name})" if arguments else f"{kind} latency"
        if isinstance(value, tuple):
            return f"{called} {' '.join(map(_number, value)) or 'none'}"
        return f"{called} {value:g}" if isinstance(value, float) else f"{called} {value}".strip()

    return {name: phrase(name) for name in found}


def in_words(name: str) -> str:
    return _SPOKEN.get(name, name.replace("_", " "))


def run_name(settings: Settings, swept: Collection[str] = ()) -> str:
    """A folder's name, such as `ew-rxc-tmax0.5-lr0.2`."""
    return shortened("-".join(parts(settings, swept).values()))


def shortened(name: str) -> str:
    """A name that fits a folder, with room for a seed. File systems count its bytes."""
    if len(name) <= _LONGEST and len(name.encode()) <= _MOST_BYTES:
        return name
    start = name[:_LONGEST].encode()[: _MOST_BYTES - 9].decode(errors="ignore")
    return f"{start}-{zlib.crc32(name.encode()):08x}"


def told_apart(runs: Sequence[Settings], named: Sequence[dict[str, str]]) -> list[dict[str, str]]:
    """The words of each run, with a checksum after options that differ only in punctuation or in case."""
    names = ["-".join(words.values()).casefold() for words in named]
    options = [repr(sorted(run.options.items())) for run in runs]
    kinds = collections.Counter(name for name, _ in set(zip(names, options, strict=True)))
    return [
        {**words, "options": f"{words.get('options', '')}-{zlib.crc32(own.encode()):08x}"}
        if kinds[name] > 1
        else words
        for words, name, own in zip(named, names, options, strict=True)
    ]


def require_same_latency(first: Settings, second: Settings) -> None:
    """Refuse two runs that got one name although their times come from files in different folders."""
    if first.latency != second.latency and "latency" not in ignored(second):
        raise UserError(f"{first.latency} and {second.latency} give runs one name; rename one file")


def option_word(name: str, value: Any) -> str:
    text = f"-{value}" if isinstance(value, str | bool | None) else _number(value)
    return re.sub(r"[^\w.-]+", "_", name + text)


def _word(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return flag if value else f"no-{flag}"
    if name == "warm_start":
        return flag
    if isinstance(value, tuple):
        return flag + "_".join(map(_number, value))
    if not isinstance(value, str):
        return flag + _number(value)
    if name == "latency":
        kind, _, arguments = value.partition(":")
        value = f"{kind}-{Path(arguments.removesuffix(',unit=s')).name}".replace("=", "").replace(".csv", "")
    text = re.sub(r"[^\w.]+", "-", value).strip("-")
    stands_alone = name in ("partition", "norm", "encoding", "backend", "latency") and value != "none"
    return text if stands_alone else f"{flag}-{text}"


def _number(value: float) -> str:
    return f"{value:g}" if isinstance(value, float) and float(f"{value:g}") == value else str(value)
