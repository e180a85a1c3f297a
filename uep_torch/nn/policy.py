"""`Policy`: a user's function around each of a layer's products."""

from __future__ import annotations

import contextlib
import contextvars
import dataclasses
import re
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .._support.checks import check_operands, is_out_of_memory, plain
from .._support.torch_internals import writes_to
from ..backends.base import ClusterError
from ..config import UEPConfig, config_or_default
from ..kernels.operands import KINDS
from ..latency.rounds import current_step
from ..observing import Product
from ..product.record import Record

#: Takes the operands, the config and the number of earlier calls. Returns the result and its record.
Coded = Callable[[Tensor, Tensor, UEPConfig, int], tuple[Tensor, Record]]
POLICIES: dict[str, Callable[[], Policy]] = {}
NO_POLICY = "none"
#: The seat of the policy that is being built, so that its `__init__` can read it.
_building: contextvars.ContextVar[Seat | None] = contextvars.ContextVar("building", default=None)


class PolicyError(RuntimeError):
    """A policy raised, or returned something that cannot be used."""


class Seat:
    """The library's side of a policy: which gradient it decides, and the product that is under way."""

    def __init__(
        self, layer: nn.Module | None, kind: str, name: str, earlier: dict[str, Any] | None = None
    ) -> None:
        #: A policy may outlive its layer, and be pickled then.
        self.layer: Callable[[], nn.Module | None] = (lambda: None) if layer is None else weakref.ref(layer)
        self.kind, self.name = kind, name
        #: `DataParallel`'s replicas share a policy, and their threads take turns with it.
        self.turn = threading.RLock()
        self.coded: Coded | None = None
        self.calls = 0
        self.last: Record | None = None
        #: The fields of the last product before this seat was copied, or restored from a checkpoint.
        self.earlier = earlier

    def last_product(self) -> Product | None:
        if self.last is not None:
            return self.last.product(self.layer())
        return None if self.earlier is None else Product(layer=self.layer(), **self.earlier)

    def last_fields(self) -> dict[str, Any] | None:
        """The last product in plain Python values, without its layer."""
        if (product := self.last_product()) is None:
            return None
        names = (field.name for field in dataclasses.fields(product) if field.name != "layer")
        return {name: plain(getattr(product, name)) for name in names}

    def __getstate__(self) -> tuple[Any, ...]:
        return self.layer(), self.kind, self.name, self.last_fields()

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Seat.__init__(self, *state)


class Policy:
    """Decides how a layer computes one of its gradient products. Subclass it, and write `product`.

    A layer makes one policy for each of its two gradients, so keep any state on `self`. You need not call
    `super().__init__()`. The base class changes nothing. What a policy computes by itself costs no simulated
    time: only `multiply` waits for workers.

    Examples:
        >>> import dataclasses
        >>> import torch
        >>> import uep_torch as uep
        >>> class Patient(uep.Policy):
        ...     def product(self, a, b, config):
        ...         tmax = config.tmax * (2 if self.kind == "input_grad" else 1)
        ...         return self.multiply(a, b, dataclasses.replace(config, tmax=tmax))
        >>> layer = uep.UEPLinear(20, 5, config=uep.UEPConfig(tmax=0.25), policy=Patient)
        >>> layer(torch.randn(8, 20, requires_grad=True)).sum().backward()
        >>> [(each.kind, each.last.time) for each in layer.policies]
        [('input_grad', 0.5), ('weight_grad', 0.25)]
    """

    __slots__ = ("__dict__", "__weakref__", "_seat")  # so that `vars` holds only what a subclass sets
    _seat: Any

    def __new__(cls, *_: Any, **__: Any) -> Policy:
        policy = super().__new__(cls)
        policy._seat = _building.get()
        return policy

    def product(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        """Stand in for `a @ b`. By default it is `self.multiply(a, b, config)`.

        It is called once for each use of the layer, so the shapes may vary. Do not change an operand in
        place, and clone one that you keep. The incoming gradient G carries `GradScaler`'s scale, and may not
        be finite.

        Args:
            a: (m, n). For `"input_grad"` it is G, and for `"weight_grad"` its transpose.
            b: (n, p). For `"input_grad"` it is the weight. For `"weight_grad"` it is the layer's input, so
                the inner indices are the examples. A convolution's operands are unfolded.
            config: The one that the layer would have used.

        Returns:
            An (m, p) tensor, of the operands' dtype and on their device. The library never writes into it.
        """
        return self.multiply(a, b, config)

    def multiply(self, a: Tensor, b: Tensor, config: UEPConfig) -> Tensor:
        """The coded product of any operands, under any config. Call it from `product`, as often as you like.

        Each call has stragglers of its own, is observed, and adds its wait to the step. The first has the
        draw that the layer would have had.

        Args:
            a: An (m, n) matrix.
            b: An (n, p) matrix, of the same dtype and on the same device.
            config: The scheme and its settings.

        Returns:
            The (m, p) approximation of `a @ b`.
        """
        if (seat := self._seated()).coded is None:
            raise PolicyError("multiply can be called only while product runs; elsewhere use uep.matmul")
        check_operands(a, b)
        result, seat.last = seat.coded(a, b, config_or_default(config), seat.calls)
        seat.calls += 1
        return result

    def inner_weights(self) -> Tensor:
        """The weight of each inner index in the result of the last `multiply`. Call it from `product`.

        Returns:
            An (n,) tensor on the operands' device. It is 0 where an index was lost, and all 1 under `exact`.

        Raises:
            RuntimeError: That product did not cut the inner dimension, as `rxc` and `importance`'s input
                gradient do not.
        """
        if (seat := self._seated()).coded is None or not seat.calls:
            raise PolicyError("inner_weights tells of a multiply in this call of product; call it after one")
        return seat.last.inner_weights()

    @property
    def last(self) -> Product | None:
        """What happened in the last `multiply`, with its time, or None before the first."""
        return self._seated().last_product()

    @property
    def layer(self) -> nn.Module:
        """The layer whose gradient this decides."""
        return self._seated().layer()

    @property
    def kind(self) -> str:
        """`"input_grad"` or `"weight_grad"`."""
        return self._seated().kind

    @property
    def name(self) -> str:
        """The layer's name in the commands' logs, or else the one that `convert` found, or else ""."""
        return self._seated().name

    @property
    def step(self) -> int:
        """The number given to `at_step`, which the commands use for you. Outside it, reading this raises."""
        if (step := current_step()) is None:
            raise PolicyError("self.step is not known; call backward() inside `with uep.at_step(step):`")
        return step

    def state_dict(self) -> dict[str, Any]:
        """What a run's checkpoint holds of this policy. It must load with `weights_only=True`.

        Returns:
            By default, the attributes that the subclass has set, in slots too.
        """
        return {name: getattr(self, name) for name in _slots_in_use(self)} | vars(self)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state.

        Args:
            state: What `state_dict` returned.
        """
        vars(self).clear()
        for name in _slots_in_use(self):
            delattr(self, name)
        for name, value in state.items():
            object.__setattr__(self, name, value)

    def _seated(self) -> Any:
        if self._seat is None:
            raise PolicyError("this policy has no layer; pass its class as policy=, and the layer builds it")
        return self._seat


def _slots_in_use(policy: Policy) -> list[str]:
    state: Any = object.__getstate__(policy)  # the attributes, and then the slots that are set
    return [name for name in state[1] if name != "_seat"]


def register_policy(name: str, policy: Callable[[], Policy]) -> None:
    """Give a policy a name, so that the commands can use it as `--policy NAME`. Call it in a `--plugin` file.

    Args:
        name: Letters, digits, `-` and `_`. Case does not matter.
        policy: A subclass of `Policy`, or any function without arguments that returns a new one.

    Raises:
        TypeError: `policy` is neither.
        ValueError: `name` has other characters, or is `none`.

    Examples:
        >>> import uep_torch as uep
        >>> class Exact(uep.Policy):
        ...     def product(self, a, b, config):
        ...         return a @ b
        >>> uep.register_policy("no-workers", Exact)
    """
    if not (isinstance(name, str) and re.fullmatch(r"\w[\w-]*", name, re.ASCII)) or name.lower() == NO_POLICY:
        raise ValueError(
            f"a policy's name must be letters, digits, '-' and '_', and not 'none'; not {name!r}"
        )
    _require_maker(policy)
    POLICIES[name.lower()] = policy


def _require_maker(make: Any) -> None:
    if not callable(make) or (isinstance(make, type) and not issubclass(make, Policy)):
        raise TypeError(
            f"a policy must be a subclass of uep.Policy, or a function that returns a new one, not {make!r}; "
            "pass the class, since each gradient needs an instance of its own"
        )


def make_policies(make: Callable[[], Policy], layer: nn.Module, name: str) -> tuple[Policy, ...]:
    """A policy for each of a layer's gradients."""
    found = []
    for kind in KINDS:
        _require_maker(make)
        token = _building.set(seat := Seat(layer, kind, name))
        try:
            with blaming(make):
                policy = make()
        finally:
            _building.reset(token)
        if not (isinstance(policy, Policy) and policy._seat is seat):
            raise fault(make, f"must return a new uep.Policy at each call, not {policy!r}")
        found.append(policy)
    return tuple(found)


def decide(policy: Policy, a: Tensor, b: Tensor, config: UEPConfig, coded: Coded) -> Tensor:
    """Call a policy's `product`, and check what it did."""
    seat, writes = policy._seat, (writes_to(a), writes_to(b))
    with seat.turn:
        seat.coded, seat.calls = coded, 0
        try:
            result = policy.product(a, b, config)
        except Exception:
            with blaming(policy):
                raise
        finally:
            seat.coded = None
            if seat.last:
                seat.last.forget_operands()
    if writes != (writes_to(a), writes_to(b)):
        raise fault(
            policy, "changed an operand in place, which the rest of the backward pass needs; clone it first"
        )
    wanted = (a.shape[0], b.shape[1]), a.dtype, a.device
    if not (isinstance(result, Tensor) and (result.shape, result.dtype, result.device) == wanted):
        given = (tuple(result.shape), result.dtype, result.device) if isinstance(result, Tensor) else None
        words = "a {} tensor of {} on {}".format
        raise fault(
            policy, f"must return {words(*wanted)}, not {words(*given) if given else type(result).__name__}"
        )
    return result


def fault(policy: Any, problem: str, frame: tuple[str, int | None] | None = None) -> PolicyError:
    """The error for a mistake in a policy, or in what makes one. Its line is by default that of `product`."""
    if frame is None and (code := getattr(getattr(policy, "product", policy), "__code__", None)):
        frame = code.co_filename, code.co_firstlineno
    where = f" ({Path(frame[0]).name}, line {frame[1]})" if frame and frame[0] != __file__ else ""
    seat = policy._seat if isinstance(policy, Policy) else None
    place = f", for the {seat.kind} of {seat.name or 'its layer'}," if seat else ""
    name = type(policy).__name__ if seat else getattr(policy, "__name__", repr(policy))
    return PolicyError(f"the policy {name}{where}{place} {problem}")


@contextlib.contextmanager
def blaming(policy: Any) -> Iterator[None]:
    """Turn an exception into one that names the policy, and the last line of its file that ran."""
    try:
        yield
    except Exception as error:
        if isinstance(error, ClusterError) or is_out_of_memory(error):
            raise
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename != __file__]
        last = next((f for f in reversed(frames) if f.filename == frames[0].filename), None)
        kind = "" if isinstance(error, PolicyError) else f" {type(error).__name__}"
        raise fault(policy, f"raised{kind}: {error}", last and (last.filename, last.lineno)) from error
