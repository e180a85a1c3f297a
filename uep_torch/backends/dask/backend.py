"""`DaskBackend`: encode here, multiply on a cluster, and decode what is back by a wall-clock deadline."""

from __future__ import annotations

import math
import os
import time
import warnings
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..._support.checks import check_operands, is_count, is_positive
from ...coding.chances import gains_for
from ...coding.codec import Codec
from ...coding.plan import Outcome, Plan
from ...coding.server import Server
from ...kernels.matrices import Matrices
from ...kernels.operands import Operands
from ...kernels.precision import full_precision
from ...latency import Empirical
from ...sampling import sample_of
from ..base import Backend, ClusterError
from .dispatcher import Dispatcher, Round

FORMAT_VERSION = 1
#: Products in a row that recover nothing, after which the deadline is taken to be too short.
EMPTY_RUN = 50
#: A recovery rate is a running mean over about this many recent products. It starts at 1.
RATE_MEMORY = 200
_RATES_KEPT = 1024


class Config(Protocol):
    """The part of `UEPConfig` that a backend needs. Importing the class itself would make a cycle."""

    @property
    def server(self) -> Server: ...


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise ImportError(
            "real workers need Dask; install it with: pip install 'distributed>=2025.1'"
        ) from None
    return distributed


class DaskBackend(Backend):
    """Runs the workers' tasks on a `dask.distributed` cluster. Pass it as `UEPConfig(backend=...)`.

    `tmax` is then in seconds, from the start of a product. Deep copies of a model share the backend. A
    pickled backend loses its connection, and uses Dask's default client when it is next used.

    Args:
        client: A connected, synchronous `distributed.Client`. The backend never closes it.
        inject_delays: Simulate stragglers: hold each reply until a time drawn from the config's latency
            model, in seconds.
        timeout: Seconds to wait for the scheduler, or for a first worker, before a product raises
            `RuntimeError`.

    Raises:
        ImportError: Dask is not installed.
        TypeError: `client` is not a synchronous `distributed.Client`.
        ValueError: `timeout` is not positive.

    Examples:
        >>> import torch
        >>> from distributed import Client
        >>> import uep_torch as uep
        >>> a, b = torch.randn(6, 4, dtype=torch.float64), torch.randn(4, 6, dtype=torch.float64)
        >>> local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
        >>> with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        ...     config = uep.UEPConfig(scheme="mds", tmax=float("inf"), backend=uep.DaskBackend(client))
        ...     torch.allclose(uep.matmul(a, b, config), a @ b)
        True
    """

    def __init__(self, client: Any, *, inject_delays: bool = False, timeout: float = 10.0) -> None:
        if not isinstance(client, import_distributed().Client) or client.asynchronous:
            raise TypeError(f"DaskBackend takes a synchronous distributed.Client(address), not {client!r}")
        if not is_positive(timeout):
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")
        self._set_up(Dispatcher(client, timeout), inject_delays, timeout)

    def _set_up(self, dispatcher: Dispatcher | None, inject_delays: bool, timeout: float) -> None:
        self._dispatcher, self._inject_delays, self._timeout = dispatcher, inject_delays, timeout
        self._rates: dict[object, tuple[int, np.ndarray]] = {}
        self._empty_run = 0

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "inject_delays": self._inject_delays,
            "timeout": self._timeout,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > FORMAT_VERSION:
            raise ValueError("this DaskBackend was saved by a newer uep-torch; upgrade to load it")
        self._set_up(None, state["inject_delays"], state["timeout"])

    def __deepcopy__(self, memo: dict[int, Any]) -> DaskBackend:
        return self

    def __repr__(self) -> str:
        return f"DaskBackend(inject_delays={self._inject_delays}, timeout={self._timeout})"

    def product(
        self, operands: Operands, server: Server, plan: Plan, *, timed: bool
    ) -> tuple[Tensor, Outcome]:
        codec, done = self._send(operands.matrices(), server, plan)
        replied = sorted(done.replies)
        parts, share = server.scheme._recovery(replied, plan)
        gains = self._gains(server, plan, parts) if server.rescale else None
        outcome = Outcome(plan, replied, parts, share, gains, done.waited, arrivals=dict(done.times))
        self._watch_for_empty_run(server, outcome)
        if not parts:
            return operands.multiply(()), outcome
        # Copied, because Dask's arrays may be read-only.
        replies = {
            task: torch.tensor(reply, device=operands.other.device) for task, reply in done.replies.items()
        }
        with full_precision():
            return operands.decoded(codec.decode(replies, outcome), is_whole=share == 1), outcome

    def measure(
        self,
        a: Tensor,
        b: Tensor,
        config: Config,
        path: str | os.PathLike[str] | None = None,
        *,
        products: int = 20,
        give_up: float = 60.0,
    ) -> Empirical:
        """Time every task of `a @ b` under `config`, with no deadline and no early return.

        A time runs from the start of its product, as `tmax` does. A task that fails counts as `inf`.

        Args:
            a: The left operand, of shape (m, n). Use the sizes that you will train with.
            b: The right operand, of shape (n, p).
            config: The `UEPConfig` whose scheme makes the tasks. With `sample`, a sample is timed.
            path: A new file in which to save the times, for `Empirical.from_file`.
            products: How many products to time. One more runs first, to warm up the cluster.
            give_up: Seconds after which a task counts as failed, so that a frozen worker cannot hang this.

        Returns:
            A latency model with one time in seconds for each task of each product.

        Raises:
            TypeError: The operands are not floating-point tensors of one dtype.
            ValueError: The shapes do not match, the scheme has no workers, `products` or `give_up` is not
                positive, or `path` is not a new file in an existing folder.
            RuntimeError: The cluster has no workers, the scheduler is lost, or every task fails.

        Examples:
            >>> import torch
            >>> from distributed import Client
            >>> import uep_torch as uep
            >>> a, b = torch.randn(6, 4, dtype=torch.float64), torch.randn(4, 6, dtype=torch.float64)
            >>> local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
            >>> with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
            ...     latency = uep.DaskBackend(client).measure(a, b, uep.UEPConfig(workers=15), products=2)
            >>> len(latency.times)
            30
        """
        check_operands(a, b)
        server = config.server
        if not (server.scheme.workers and a.numel() and b.numel()):
            raise ValueError(
                "this product has no tasks to time; use a scheme with workers, and non-empty operands"
            )
        if not (is_count(products) and is_positive(give_up)):
            raise ValueError(f"products and give_up must be positive, not {products!r} and {give_up!r}")
        if path is not None and (Path(path).exists() or not Path(path).parent.is_dir()):
            raise ValueError(f"cannot save to {path}; name a new file in a folder that exists")
        times = []
        with torch.no_grad():
            a, b = sample_of(Matrices(a, b), server.sampled, seed=0).operands.matrices()
            for seed in range(products + 1):
                plan = server.plan(seed, "matmul", (a.shape[0], a.shape[1], b.shape[1]), a.dtype)
                done = self._send((a, b), server, plan, give_up=give_up)[1]
                times += [done.times.get(task, math.inf) for task in range(server.scheme.workers) if seed]
        latency = Empirical(times)
        if path is not None:
            latency.save(path)
        return latency

    def _connected(self) -> Dispatcher:
        if self._dispatcher is None:
            try:
                self._dispatcher = Dispatcher(import_distributed().default_client(), self._timeout)
            except ValueError:
                raise ClusterError(
                    "this DaskBackend was loaded from a file, and has no cluster; create a Dask client "
                    "first, or give the model another config with convert"
                ) from None
        return self._dispatcher

    def _send(
        self, operands: tuple[Tensor, Tensor], server: Server, plan: Plan, *, give_up: float | None = None
    ) -> tuple[Codec, Round]:
        """Run a product's tasks under the waiting rule. With `give_up`, wait that long for all of them."""
        if server.scheme.assigns_workers and not (self._inject_delays or give_up):
            raise ClusterError(
                "this scheme assigns tasks to workers of a latency model, and Dask chooses real workers by "
                "itself; inject the delays (inject_delays=True, or --inject-delays), or use another backend"
            )
        dispatcher = self._connected()
        dispatcher.wait_until_ready()
        start = time.monotonic()
        with full_precision():
            codec, tasks = Codec(*operands, server.scheme, plan), {}
            for batch in codec.tasks.batches(range(server.scheme.workers)):
                left, right = batch.left.numpy(force=True), batch.right.numpy(force=True)
                for i, task in enumerate(batch.workers):
                    tasks[task] = (left[i], right[i])
        work = server.work(plan.shape, plan.kind) if self._inject_delays else None
        round = Round(
            tasks=tasks,
            device=None if server.device is None else str(server.device),
            delays=server.times(plan, work).tolist() if self._inject_delays else [0.0] * len(tasks),
            start=start,
            deadline=give_up or server.waiting.deadline,
            enough=lambda replied: not give_up and server.stops_at(plan, replied),
        )
        return codec, dispatcher.run(round)

    def _gains(self, server: Server, plan: Plan, parts: tuple[int, ...]) -> np.ndarray | None:
        """Rescaling factors from the recovery rates of earlier products. Using this one's would add bias."""
        key = (server.key, plan.shape, plan.flipped)
        count, rates = self._rates.pop(key, None) or (1, np.ones(server.scheme._part_count))
        recovered = np.isin(np.arange(len(rates)), parts)
        self._rates[key] = (count + 1, rates + (recovered - rates) / min(count + 1, RATE_MEMORY))
        if len(self._rates) > _RATES_KEPT:
            del self._rates[next(iter(self._rates))]
        return gains_for(server.scheme, rates.clip(1 / RATE_MEMORY))

    def _watch_for_empty_run(self, server: Server, outcome: Outcome) -> None:
        self._empty_run = 0 if outcome.parts else self._empty_run + 1
        if self._empty_run != EMPTY_RUN:
            return
        if len(outcome.replies) >= server.waiting.quorum or server.waiting.deadline == math.inf:
            advice = f"from {len(outcome.replies)} replies; raise the quorum, or add workers"
        else:
            seen = [seconds for seconds in self._connected().recent_times.copy() if seconds < math.inf]
            tmax = server.waiting.deadline
            suggested = max(2 * tmax, 2 * float(np.quantile(seen, 0.9)) if seen else 0.1)
            advice = (
                f"by tmax={tmax:g} s; try tmax={suggested:.2g}, or time the cluster with DaskBackend.measure"
            )
        warnings.warn(f"the last {EMPTY_RUN} products recovered nothing {advice}", stacklevel=2)
