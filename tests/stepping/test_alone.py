"""`steps` with no process group."""

import itertools
import operator
import random
import types

import numpy as np
import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, RandomSampler

import uep_torch as uep

DATA = range(10)
RESUMING = {"accumulate": 2, "start": 1, "hand_over": True}


def loader(size=2, data=DATA):
    return DataLoader(
        data, size, sampler=DistributedSampler(data, 1, 0, shuffle=False), collate_fn=lambda x: x
    )


@pytest.mark.parametrize("batches", [loader(), list(loader())], ids=["loader", "list"])
@pytest.mark.parametrize("hand_over", [None, True])
def test_with_no_process_group_it_is_plain_accumulation(batches, hand_over):
    steps = [list(step) for step in uep.steps(None, batches, accumulate=2, hand_over=hand_over)]
    assert steps == [[[0, 1], [2, 3]], [[4, 5], [6, 7]], [[8, 9]]]


def test_start_skips_steps_and_a_loader_need_not_batch():
    steps = uep.steps(None, loader(None), accumulate=4, start=1)
    assert [list(step) for step in steps] == [[4, 5, 6, 7], [8, 9]] and len(steps) == 2


def test_a_later_step_that_changes_no_gradient_is_warned_of():
    model = torch.nn.Linear(1, 1)
    first, second = (steps := iter(uep.steps(model, torch.ones(4, 1), accumulate=2))).__next__(), None
    for x in first:
        model(x).backward()
    second = next(steps)
    with pytest.warns(UserWarning, match="no micro-batch of this step changed a gradient"):
        list(second)
    with pytest.raises(RuntimeError, match="only once"):
        list(second)


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([], {"accumulate": 0}, "accumulate must be"),
        ([], {"accumulate": 1, "start": 1}, "start would miss"),
        (loader(), {"accumulate": 2, "start": 4}, "an epoch has 3 steps"),
        ([], {"accumulate": 1, "hand_over": "yes"}, "hand_over must be"),
        (DataLoader(DATA, shuffle=True), RESUMING, "RandomSampler with no generator"),
        (
            DataLoader(DATA, batch_sampler=BatchSampler(RandomSampler(DATA), 2, False)),
            RESUMING,
            "no generator",
        ),
        (DataLoader(DATA, num_workers=2, in_order=False), RESUMING, "in_order"),
        (loader(), {"accumulate": 2, "start": -1}, "start must be"),
    ],
)
def test_bad_arguments_are_refused(batches, options, message):
    with pytest.raises(ValueError, match=message):
        uep.steps(None, batches, **options)


def test_an_iterator_is_never_read_after_its_end():
    class Rewinds:
        count, __iter__ = 0, lambda self: self

        def __next__(self):
            self.count += 1
            if self.count % 6 == 0:
                raise StopIteration
            return self.count

    for hand_over in (False, True):
        steps = itertools.islice(uep.steps(None, Rewinds(), accumulate=2, hand_over=hand_over), 9)
        assert [list(step) for step in steps] == [[1, 2], [3, 4], [5]]


def test_step_own_lists_the_steps_micro_batches_and_reads_no_further():
    epoch = iter(uep.steps(None, stream := iter(range(5)), accumulate=2, hand_over=True))
    assert (step := next(epoch)).own == [0, 1] and operator.length_hint(stream) == 3
    assert list(step) == step.own == [0, 1]
    for _ in (step := next(epoch)):
        with pytest.raises(RuntimeError, match="ask for it before that loop"):
            _ = step.own
    with pytest.raises(RuntimeError, match="pass hand_over=True"):
        _ = next(iter(uep.steps(None, range(5), accumulate=2))).own


class Slotted:
    __slots__ = ("itself", "x")

    def __init__(self, x):
        self.x, self.itself = x, self


def refilling(buffer, write):
    for number in range(3):
        write(buffer, number)
        yield buffer


@pytest.mark.parametrize(
    "batches",
    [
        lambda: refilling(torch.zeros(2), torch.Tensor.fill_),
        lambda: map(torch.from_numpy, refilling(np.zeros(2), np.ndarray.fill)),
        lambda: ({"x": each} for each in refilling(np.zeros(2), np.ndarray.fill)),
        lambda: refilling({}, lambda batch, number: batch.update(x=torch.tensor(number))),
        lambda: refilling(torch.eye(2).to_sparse(), lambda batch, number: batch.mul_(2)),
        lambda: (types.SimpleNamespace(x=each) for each in refilling(torch.zeros(2), torch.Tensor.fill_)),
        lambda: map(Slotted, refilling(torch.zeros(2), torch.Tensor.fill_)),
    ],
    ids=["tensor", "NumPy's memory", "array", "one dictionary", "sparse", "object", "slots"],
)
def test_step_own_refuses_a_loader_that_reuses_a_buffer(batches):
    with pytest.raises(RuntimeError, match="reuses a buffer"):
        _ = next(iter(uep.steps(None, batches(), accumulate=3, hand_over=True))).own


def test_step_own_accepts_micro_batches_that_share_memory_which_does_not_change():
    ring, mask = torch.zeros(3, 2), torch.tensor([torch.nan], dtype=torch.bfloat16)
    batches = ((ring[at].fill_(at), mask, mask[:0], Slotted(torch.tensor(at))) for at in range(3))
    assert len(next(iter(uep.steps(None, batches, accumulate=3, hand_over=True))).own) == 3


def test_with_hand_over_start_skips_any_iterable_and_leaves_the_generators_alone():
    def draws():
        return torch.rand(()).item(), random.random(), np.random.rand()

    def seed():
        torch.manual_seed(0), random.seed(0), np.random.seed(0)

    seed()
    steps = uep.steps(None, ((at, draws()) for at in range(5)), accumulate=2, start=2, hand_over=True)
    found = [list(step) for step in steps]
    seed()
    assert found == [[(4, draws())]]
    for batches in (range(5), *[torch.ones(5, 2)] * 2):
        assert len(uep.steps(None, batches, accumulate=2, start=1, hand_over=True)) == 2
    with pytest.raises(ValueError, match="an epoch has 3 steps"):
        list(uep.steps(None, iter(range(5)), accumulate=2, start=4, hand_over=True))


@pytest.mark.parametrize("size", [2, None])
def test_start_does_not_load_what_it_skips_from_a_plain_loader(size):
    loaded = []
    data = type(
        "Noting", (), {"__len__": lambda _: 10, "__getitem__": lambda _, at: loaded.append(at) or at}
    )()
    [list(step) for step in uep.steps(None, loader(size, data), accumulate=2, start=2, hand_over=True)]
    assert loaded == list(range(4 * (size or 1), 10))


def test_start_takes_a_shuffle_with_a_generator_of_its_own():
    def epoch(start):
        batches = DataLoader(DATA, shuffle=True, generator=torch.Generator().manual_seed(1))
        return [list(step) for step in uep.steps(None, batches, accumulate=2, start=start, hand_over=True)]

    assert epoch(2) == epoch(0)[2:]
