"""One rank of `test_hand_over.py`, on a `TCPStore`.

Nothing depends on a clock. The last rank is slow because it waits in the first step until others are ahead.
"""

import copy
import datetime
import itertools
import os
import threading
import time
import warnings

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

import uep_torch as uep
from tests.forking import die, over_tcp
from uep_torch._support import store
from uep_torch._support.store import Store

STORE = over_tcp()
RANK, SIZE = dist.get_rank(), dist.get_world_size()
SLOW, ACCUMULATE, _steps = RANK == SIZE - 1, 5, itertools.count()
DATA = torch.randn(101, 4, generator=torch.Generator().manual_seed(0)).double()
os.environ.update(RANK=str(RANK), LOCAL_RANK=str(RANK), WORLD_SIZE=str(SIZE), LOCAL_WORLD_SIZE=str(SIZE))
os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")  # unused, since the group is joined


def with_a_slow_rank(step, gives=True, has_own=True):
    """The slow rank is late at its second micro-batch, and holds it until another of its own is taken."""
    is_first = next(_steps) == 0
    for number, batch in enumerate(step):
        if is_first and not SLOW:
            if number >= ACCUMULATE * has_own:
                STORE.set("taken", "")
            if number >= 2 * has_own:
                STORE.set("ahead", "")
        elif is_first and (number == 0 or (number == 1 and gives)):
            STORE.wait(["taken" if number else "ahead"])
        yield batch


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 3), nn.Tanh(), nn.Linear(3, 1)).double()


def loss_of(model, batch):
    if hasattr(batch, "input_ids"):
        assert batch.tokens(0)[0] in "abcd"  # which only a whole BatchEncoding knows
        batch = batch.input_ids.double() * batch.attention_mask
    if isinstance(batch, list):
        batch = batch[0]
    return model(batch).sin().mean()


def shard(data=DATA):
    return DistributedSampler(data, seed=3)


class Stream(IterableDataset):
    def __iter__(self):
        return iter(DATA[:60])


class Rewinds:
    """An iterator that starts again after its end."""

    count = 0

    def __iter__(self):
        return self

    def __next__(self):
        self.count += 1
        if self.count % 13 == 0:
            raise StopIteration
        return DATA[self.count % 13 + RANK][None]


def tokenised():
    import tokenizers
    import transformers

    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({"_": 0, "a": 1, "b": 2, "c": 3, "d": 4}, "_"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="_")
    texts = [" ".join(each) for size in (2, 3) for each in itertools.product("abcd", repeat=size)]
    options = {"padding": "max_length", "max_length": 4, "return_tensors": "pt"}
    return DataLoader(texts, 2, sampler=shard(texts), collate_fn=lambda some: tokenizer(some, **options))


def prepared(data=DATA, **options):
    import accelerate

    config = accelerate.DataLoaderConfiguration(use_seedable_sampler=True, data_seed=1, **options)
    accelerator = accelerate.Accelerator(cpu=True, dataloader_config=config)
    return accelerator.prepare(DataLoader(data, 2, shuffle=data is DATA))


def under_fabric():
    import lightning

    (fabric := lightning.Fabric(accelerator="cpu", devices=SIZE, strategy="ddp")).launch()
    return fabric.setup_dataloaders(DataLoader(DATA, 2, shuffle=True))


def stateful():
    from torchdata.stateful_dataloader import StatefulDataLoader

    return StatefulDataLoader(DATA, 2, sampler=shard())


def refilled():
    buffer = torch.empty(2, 4, dtype=torch.float64)
    return map(buffer.copy_, DataLoader(DATA, 2, sampler=shard(), drop_last=True))


def with_extra(extra, at=range(100)):
    for number, rows in enumerate(refilled()):
        yield [rows, extra() if number in at else None]


LOADERS = {
    "workers": lambda: DataLoader(DATA, 2, sampler=shard(), num_workers=2),
    "batch_sampler": lambda: DataLoader(DATA, batch_sampler=BatchSampler(shard(), 3, False)),
    "subclass": lambda: type("Own", (DataLoader,), {})(DATA, 2, sampler=shard()),
    "accelerate": prepared,
    "accelerate's dispatcher": lambda: prepared(Stream()),
    "accelerate's stream": lambda: prepared(Stream(), dispatch_batches=False),
    "Fabric": under_fabric,
    "stateful": stateful,
    "ragged": lambda: (
        DATA[9 * RANK + at :][: 1 + at % 4] for at in range((23, 0, 11)[(RANK + 1 - SIZE) % 3])
    ),
    "tokenizer": tokenised,
    "one buffer": refilled,
    "rewinds": Rewinds,
    "20 MB": lambda: itertools.islice(with_extra(lambda: torch.ones(5_000_000), at=[2]), 5),
    "no pickle in hand": lambda: with_extra(threading.Lock),
    "no pickle later": lambda: with_extra(threading.Lock, at=[3, 8]),
    "grad_fn": lambda: with_extra(lambda: torch.ones(1, requires_grad=True) * 2),
}


def plain_weights(loader):
    """Plain DDP. A rank that has run out adds gradients of zero, as under `join`."""
    model, stream = DistributedDataParallel(network()), itertools.chain(loader)
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    while True:
        count = torch.zeros(())
        with model.no_sync():
            for batch in itertools.islice(stream, ACCUMULATE):
                (loss_of(model, batch) / ACCUMULATE).backward()
                count += 1
        (0 * model(DATA[:1]).sum()).backward()
        dist.all_reduce(count)
        if not count:
            return nn.utils.parameters_to_vector(model.parameters()).detach()
        optimizer.step(), optimizer.zero_grad()


def like_plain_ddp(name, how=None):
    """Our weights and plain DDP's, how many micro-batches this rank ran in each step, and the warnings."""
    model, counts, loader = DistributedDataParallel(network()), [], LOADERS[name]()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)

    def train(loader, most=None, **options):
        epoch = uep.steps(model, loader, accumulate=ACCUMULATE, hand_over=True, **options)
        for step in itertools.islice(epoch, most):
            assert how != "own" or len(step.own) <= ACCUMULATE
            counts.append(0)
            gives, has_own = name not in ("no pickle in hand", "grad_fn"), (name, RANK) != ("ragged", 1)
            for batch in with_a_slow_rank(step, gives, has_own):
                (loss_of(model, batch) / ACCUMULATE).backward()
                assert not (name == "20 MB" and batch[1] is not None) or batch[1].sum() == 5_000_000
                counts[-1] += 1
            optimizer.step(), optimizer.zero_grad()

    with warnings.catch_warnings(record=True, action="always") as caught:
        train(loader, 2 if how in ("state_dict", "start") else None)
    if how == "state_dict":
        (resumed := LOADERS[name]()).load_state_dict(copy.deepcopy(loader.state_dict()))
        train(resumed)
    if how == "start":
        train(LOADERS[name](), start=2)
    ours = nn.utils.parameters_to_vector(model.parameters()).detach()
    said = [str(each.message) for each in caught if "uep.steps" in str(each.message)]
    return ours, plain_weights(LOADERS[name]()), counts, said


def error_in(loader, timeout=60, through=iter):
    """What a step raises on this rank, or None."""
    group = dist.new_group(timeout=datetime.timedelta(seconds=60))
    group._get_backend(torch.device("cpu")).options._timeout = datetime.timedelta(seconds=timeout)
    model = DistributedDataParallel(network(), process_group=group)
    try:
        for step in uep.steps(model, loader, accumulate=ACCUMULATE, hand_over=True):
            for batch in through(step):
                loss_of(model, batch).backward()
    except RuntimeError as error:
        return str(error)


def dispatching():
    return error_in(LOADERS["accelerate's dispatcher"]())


def resuming_accelerates_own_shuffle():
    import accelerate

    loader = accelerate.Accelerator(cpu=True).prepare(DataLoader(DATA, 2, shuffle=True))
    with pytest.raises(ValueError) as refusal:
        uep.steps(None, loader, accumulate=ACCUMULATE, start=1, hand_over=True)
    return str(refusal.value)


def host_exits_at_once():
    """The other rank is asleep between two looks at the store when the host learns that the epoch is over."""
    store._SHORTEST_SLEEP = 0.5
    empty = iter(lambda: time.sleep(0.1 * (RANK == 0)), None)
    list(uep.steps(None, empty, accumulate=ACCUMULATE, hand_over=True))
    return die() if RANK == 0 else "it ended"


def killed_as_it_posts():
    """It dies with a slot drawn and not filled."""
    if SLOW:
        Store.set = lambda *_: die()
    return error_in(refilled(), timeout=1.5, through=with_a_slow_rank)


def run(name, *arguments):
    return globals()[name](*arguments)
