"""`train`, `compare` and `load`: the commands as functions."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from .._support.checks import is_count, is_number
from ..latency import Exponential, Latency, Pareto, ShiftedExponential
from ..latency.specs import LATENCIES
from . import data, settings_file
from .errors import UserError
from .output import Output, usual_jobs
from .settings_file import FIELDS
from .sweeps import axes, comparing, results
from .sweeps.results import Comparison, Run
from .training.loop import train_in_a_folder
from .training.run_folder import RUNS


def train(task: str = "mnist", **settings: Any) -> Run:
    """Train one network, as `uep train` does. It runs in this process, so a debugger works.

    Args:
        task: `"mnist"`, `"cifar10"`, or a name given to `register_task`.
        settings: The command's settings, such as `scheme="ew"`, `tmax=0.5` and `run_dir`.

    Returns:
        The finished run. If it diverged, its summary's `status` says so.

    Raises:
        ValueError: A setting, the task or the run's folder cannot be used.

    Examples:
        >>> import uep_torch as uep
        >>> run = uep.train("mnist", scheme="ew", tmax=0.5, offline=True, max_steps=2)  # doctest: +ELLIPSIS
        Using the built-in MNIST sample ...
        >>> run.summary["status"]
        'finished'
    """
    with _as_a_command():
        given = {
            name: _typed(each) for name, each in settings.items() if each is not None or name not in FIELDS
        }
        values = settings_file.convert_all({**given, "task": task}, Path(), "settings")
        return Run(train_in_a_folder(values)[1].path)


def compare(
    task: str = "mnist",
    *,
    tune: Sequence[str] = (),
    targets: Sequence[float] | None = None,
    out: str | os.PathLike[str] | None = None,
    jobs: int | None = None,
    cluster: Any = None,
    baselines: bool = False,
    **settings: Any,
) -> Comparison:
    """Train every combination of the settings that are given as lists, as `uep compare` does.

    Each run has a fresh process. Tasks, schemes and policies that were registered in a notebook or a script
    travel there, but their finished runs are never reused, since such code cannot be checked for changes.

    Args:
        task: As in `train`.
        tune: Settings or options that are chosen for each contender, and not reported one by one. `"lr"`
            needs only a first value.
        targets: The accuracies whose times are reported, or the losses if the task has no accuracy. By
            default they are 0.8 and 0.9, or for a loss none.
        out: The folder. Calling again with it resumes. By default it is a new one under `runs`.
        jobs: The runs at once. By default it is the number of cores, up to 8.
        cluster: A Dask scheduler's address or a `Client`, whose workers do the runs in place of `jobs`. They
            need this package, and must see `out`, the data and the plugins.
        baselines: Add the ways to get exact gradients from workers.
        settings: The command's settings, with `schemes` and `seeds`. An entry of `schemes` is text as on the
            command line, or a mapping with `"scheme"` and settings of its own, which may be lists too.

    Returns:
        The comparison. Its CSV files and its picture are in its `folder`.

    Raises:
        ValueError: A setting, the task or the folder cannot be used.

    Examples:
        >>> import uep_torch as uep
        >>> schemes = ["mds", {"scheme": "ew", "quorum": [1, 3]}]
        >>> race = uep.compare(schemes=schemes, seeds=[0], max_steps=2, offline=True)  # doctest: +ELLIPSIS
        Using the built-in MNIST sample ...
        >>> race.summary["scheme"].tolist()
        ['mds', 'ew', 'ew']
    """
    if not (jobs is None or is_count(jobs)):
        raise ValueError(f"jobs must be a whole number from 1 up, not {jobs!r}")
    if given := sorted(settings.keys() & {"run_dir", "resume"}):
        raise ValueError(f"compare takes no {given[0]}; give out, with which it always resumes")
    with _as_a_command():
        swept = axes.read(
            ({name: _typed(each) for name, each in {**settings, "task": task}.items()}, Path(), "settings")
        )
        new = (path for number in itertools.count(1) if not (path := RUNS / f"compare-{number}").exists())
        output = Output(Path(out).expanduser() if out else next(new))
        tune = [tune] if isinstance(tune, str) else tune
        return comparing.compare(
            swept,
            output,
            _targets(targets),
            jobs or usual_jobs(),
            tune=tune,
            baselines=baselines,
            cluster=cluster,
        )


def load(folder: str | os.PathLike[str], targets: Sequence[float] | None = None) -> Run | Comparison:
    """Read a finished run or a comparison of any release. It trains nothing, and loads no plugin.

    Args:
        folder: A run's folder, or any folder of runs.
        targets: As in `compare`. By default they are those of the folder's latest comparison.

    Returns:
        A `Run` for a run's folder, and otherwise a `Comparison`.

    Raises:
        ValueError: The folder holds no finished run, or runs that cannot be compared.

    Examples:
        >>> import uep_torch as uep
        >>> run = uep.train("mnist", offline=True, max_steps=2)  # doctest: +ELLIPSIS
        Using the built-in MNIST sample ...
        >>> uep.load(run.folder).summary == run.summary
        True
    """
    with _as_a_command():
        path = Path(folder).expanduser()
        return Run(path) if (path / "summary.json").exists() else results.read(path, _targets(targets))


@contextlib.contextmanager
def _as_a_command() -> Iterator[None]:
    """Read files anew, leave the caller's threads as they were, and raise a public type of error."""
    data.load.cache_clear()
    threads = torch.get_num_threads()
    try:
        yield
    except UserError as error:
        raise ValueError(str(error)) from error.__cause__
    finally:
        torch.set_num_threads(threads)


def _targets(given: Any) -> list[float] | None:
    found = [given] if is_number(given) else _typed(given)
    if given is not None and not (isinstance(found, list) and all(map(is_number, found))):
        raise ValueError(f"targets must be numbers, such as [0.9, 0.95], not {given!r}")
    return None if given is None else found


def _typed(value: Any) -> Any:
    """A Python value as a TOML file would give it."""
    if isinstance(value, Exponential | ShiftedExponential | Pareto):
        name = next(name for name, kind in LATENCIES.items() if isinstance(value, kind))
        return f"{name}:{','.join(f'{key}={each:.15g}' for key, each in dataclasses.asdict(value).items())}"
    if isinstance(value, Latency):
        raise ValueError(
            'a run keeps its latency as text; save the times, and pass "empirical:FILE" or "trace:FILE"'
        )
    if isinstance(value, Mapping):
        return {name: _typed(each) for name, each in value.items()}
    if isinstance(value, list | tuple | range):
        return [*map(_typed, value)]
    if isinstance(value, os.PathLike | torch.device):
        return str(value)
    return "none" if value is None else value.tolist() if hasattr(value, "tolist") else value
