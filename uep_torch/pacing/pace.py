"""`keep_pace`, and the `Pace` that it returns."""

from __future__ import annotations

import weakref
from collections.abc import Iterable
from typing import TypeVar

from torch import nn
from torch.utils.data import DataLoader

from .._support.checks import is_number, is_positive
from ..nn.base import CodedLayer
from ..nn.conversion import require_module
from ..nn.survey import Filter
from .balancing.balancer import Balancer
from .balancing.loader import balanced
from .hooks import Hook as Hook  # pickles of the second release name it by this module
from .report import PaceReport, make_report
from .sampling.catching_up import CatchUp
from .sampling.controller import Decision
from .timing.timer import Remedy, Timer, require_suitable

Found = TypeVar("Found", bound=Remedy)
#: The timers of this process. A model's hooks keep its timer alive.
_timers = weakref.WeakSet[Timer]()


def keep_pace(
    model: nn.Module,
    *,
    deadline: float | None = None,
    least_share: float | None = None,
    filter: Filter | None = None,
    convolutions: bool = False,
) -> Pace:
    """Keep a slow rank from holding up a `DistributedDataParallel` (DDP) job. Call it on every rank.

    It times this rank's steps, and compares them with the other ranks'. `Pace.report` then says which rank
    is slow and why, and `Pace.balance` moves examples from slow ranks to quick ones. By default it changes
    no gradient. With a `least_share` below 1, a rank that is still late backpropagates only a sample of its
    batch, scaled so that the gradient stays unbiased.

    Args:
        model: The DDP wrapper, or the module before it is wrapped.
        deadline: Seconds for a forward and a backward pass, past which this rank samples. It needs no process
            group. By default a rank is compared with the median rank, or of two with the quicker.
        least_share: The smallest fraction of its batch that a late rank keeps, which bounds the noise. By
            default it is 1, so nothing is sampled and no layer is replaced. The other options need it given.
        filter: Chooses the layers that may sample, as in `convert`. By default all supported ones do on a
            CPU, and on an accelerator only those with at least 4096 × 4096 weights. If any layer may sample,
            the one that runs last always samples its input's gradient.
        convolutions: Let `nn.Conv2d` layers sample too.

    Returns:
        This rank's `Pace`.

    Raises:
        ValueError: If the model is sharded, has a `SyncBatchNorm`, is already paced, or is converted and
            would sample; or if an argument is out of range, or comes without `least_share`.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> model = torch.nn.Linear(20, 2)  # in a real job, DistributedDataParallel(model), and no deadline
        >>> pace = uep.keep_pace(model, deadline=1.0, least_share=1 / 3)
        >>> model(torch.randn(8, 20)).sum().backward()
        >>> pace.share
        1.0
    """
    require_module(model, "keep_pace")
    if not (deadline is None or is_positive(deadline)):
        raise ValueError(f"deadline must be a positive number of seconds, or None, not {deadline!r}")
    if least_share is None and (deadline or filter or convolutions):
        raise ValueError(
            "deadline, filter and convolutions say how a late rank samples, and by default none does. Add "
            "least_share, the smallest fraction of its batch that a late rank keeps, such as 1/3"
        )
    least_share = 1 if least_share is None else least_share
    if not (is_number(least_share) and 0 < least_share <= 1):
        raise ValueError(f"least_share must be above 0 and at most 1, not {least_share!r}")
    # The wrapper may itself be compiled, or lie in a container.
    wrappers = [each for each in model.modules() if isinstance(each, nn.parallel.DistributedDataParallel)]
    if len(wrappers) > 1:
        raise ValueError("keep_pace takes one DistributedDataParallel wrapper; call it on each of them")
    wrapper = next(iter(wrappers), None)
    inner = model if wrapper is None else wrapper.module
    require_suitable(inner)
    if paces_within(inner):
        raise ValueError(
            "keep_pace cannot take a model that already is paced; remove() the earlier pace first"
        )
    if least_share < 1 and any(
        isinstance(layer, CodedLayer) and not layer.is_paced for layer in inner.modules()
    ):
        raise ValueError(
            "keep_pace cannot sample a converted model; drop least_share, or call uep.revert first"
        )
    timer = Timer(inner, wrapper)
    try:
        timer.remedies.append(
            CatchUp(
                timer, deadline=deadline, least_share=least_share, filter=filter, convolutions=convolutions
            )
        )
    except BaseException:  # a filter may raise, and must not leave our hooks behind
        timer.remove()
        raise
    _timers.add(timer)
    return Pace(timer)


def paces_within(model: nn.Module) -> list[tuple[int, Pace]]:
    """The paces whose models have a parameter in common with this one, each after its rank."""
    own = {id(each) for each in model.parameters()} if _timers else set()
    live = (timer for timer in _timers if not timer.removed)
    return [(t.rank, Pace(t)) for t in live if any(id(each) in own for each in t.model.parameters())]


class Pace:
    """One rank's view of a job's pace. `keep_pace` makes it.

    It belongs to its process, so in a copy or a pickle of whatever holds it, it becomes None.

    Examples:
        >>> import torch
        >>> import uep_torch as uep
        >>> pace = uep.keep_pace(torch.nn.Linear(20, 2))
        >>> pace.share, pace.slowness
        (1.0, 1.0)
    """

    def __init__(self, timer: Timer) -> None:
        self._timer = timer

    def _remedy(self, kind: type[Found]) -> Found | None:
        return next((each for each in self._timer.remedies if isinstance(each, kind)), None)

    @property
    def _decision(self) -> Decision:
        return catch_up.decision if (catch_up := self._remedy(CatchUp)) else Decision()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()

    @property
    def share(self) -> float:
        """The fraction of its batch that this rank kept in its last backward pass. At 1 that was exact."""
        return self._decision.share

    @property
    def slowness(self) -> float:
        """The time that this rank's last step would have taken if it were exact, over the deadline."""
        return self._decision.slowness

    def balance(
        self,
        loader: DataLoader,
        *,
        lengths: Iterable[float] | None = None,
        most: int | None = None,
        loss: str | None = None,
        multiple_of: int = 1,
    ) -> DataLoader:
        """Split each step's examples among the ranks by their measured speeds. Call it on every rank.

        Each step has the very examples that plain DDP would have had on all ranks together, and each rank's
        gradient is weighted by its number of examples. If the examples do not interact, the average
        over the ranks is plain DDP's, up to rounding.

        A training pass gets the oldest batch that was fetched and not used, or else the last one again, and
        that batch's size must show in its inputs. A loop that does not fit this rule stays evenly split, with
        a warning. If that shows only after an uneven batch, the backward pass raises a `RuntimeError`.

        Args:
            loader: A `DataLoader` with a `batch_size` and a `DistributedSampler`.
            lengths: One number for each example of the data set, such as its tokens. Examples of similar
                length then go to the same rank, and padded tokens are balanced.
            most: The largest batch that this rank's memory allows. It may differ by rank, and defaults to
                1.5 times the loader's batch size.
            loss: Required. `"mean"` if the loss is a mean over this rank's examples. `"global"` if it is a
                sum, or is divided by a count over all ranks, as a mean over tokens must be; gradients are
                then left as they are.
            multiple_of: Keep every rank's batch size a multiple of this, as timm's mixup needs with 2.

        Returns:
            A loader to use in place of the given one, with the same length, sampler, workers and collation.
                Do not let a framework shard it again.

        Raises:
            ValueError: If `loss` is missing, if the loader has an iterable data set or another sampler, if
                the ranks' arguments differ, or if their values of `most` cannot hold the global batch.
            RuntimeError: If another rank does not make the same call within ten minutes.

        Examples:
            >>> import torch
            >>> import uep_torch as uep
            >>> from torch.utils.data import DataLoader, DistributedSampler
            >>> data = torch.randn(32, 20)
            >>> sampler = DistributedSampler(data, num_replicas=1, rank=0)  # torchrun would supply these
            >>> pace = uep.keep_pace(torch.nn.Linear(20, 2))
            >>> loader = pace.balance(DataLoader(data, batch_size=8, sampler=sampler), loss="mean")
            >>> [len(batch) for batch in loader]
            [8, 8, 8, 8]
        """
        if self._timer.removed:
            raise ValueError("this pace has been removed; call uep.keep_pace again first")
        self._timer.recorder.hook_parameters()
        if (balancer := self._remedy(Balancer)) is None:
            self._timer.remedies.append(balancer := Balancer(self._timer))
        return balanced(balancer, loader, lengths=lengths, most=most, loss=loss, multiple_of=multiple_of)

    def report(self) -> PaceReport:
        """Say where each rank's recent time went, which ranks are slow, and why.

        It uses no collective, so one rank may call it alone. In a large job a rank hears 32 of the others.

        Returns:
            A report that prints as a table with a diagnosis.

        Examples:
            >>> import torch
            >>> import uep_torch as uep
            >>> print(uep.keep_pace(torch.nn.Linear(20, 2)).report())
            No step has been timed yet.
        """
        group, balancer = self._timer.recorder.group, self._remedy(Balancer)
        limit = balancer.limit if balancer and balancer.matcher.last else None
        if balancer and balancer.misfit:
            limit = f"pace.balance keeps the batches even, since {balancer.misfit}."
        return make_report(self._timer.posts(), group.size() if group else 1, limit)

    def remove(self) -> None:
        """Make the model plain again, with none of our hooks. A balanced loader can then no longer be used.

        Examples:
            >>> import torch
            >>> import uep_torch as uep
            >>> model = torch.nn.Linear(20, 2)
            >>> uep.keep_pace(model).remove()
            >>> model
            Linear(in_features=20, out_features=2, bias=True)
        """
        self._timer.remove()
