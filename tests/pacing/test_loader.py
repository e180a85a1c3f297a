"""What `balance` refuses, and what it does on one rank."""

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, WeightedRandomSampler

import uep_torch as uep


class Stream(IterableDataset):
    def __iter__(self):
        return iter(range(8))


def plain(**options):
    return DataLoader(range(8), 2, sampler=DistributedSampler(range(8), 1, 0), **options)


@pytest.mark.parametrize(
    ("loader", "options", "message"),
    [
        (DataLoader(Stream(), 2), {}, "iterable data set.*use one with an index"),
        (
            DataLoader(range(8), 2, sampler=WeightedRandomSampler([1] * 8, 8)),
            {},
            "WeightedRandomSampler.*DistributedSampler",
        ),
        (DataLoader(range(8), batch_sampler=[[0, 1]]), {}, "batch sampler of its own.*DistributedSampler"),
        ([1, 2], {}, "a list"),
        (DataLoader(range(8), 2, sampler=DistributedSampler(range(8), 2, 1)), {}, "init_process_group"),
        (plain(in_order=False), {}, "in_order"),
        (plain(), {"lengths": [1] * 7}, "lengths must be 8 numbers"),
        (plain(), {"lengths": [1] * 7 + [float("nan")]}, "lengths must be"),
        (plain(), {"lengths": dict.fromkeys(range(8), 3)}, "which a dict is not; pass a list"),
        (plain(), {"multiple_of": 3}, "a divisor of the batch size"),
        (plain(), {"most": 0}, "most must be"),
        (plain(), {"most": 1}, "cannot hold the global batch of 2"),
        (plain(), {"loss": "sum"}, "cannot be"),
    ],
)
def test_what_balance_cannot_take_is_refused_with_the_remedy(loader, options, message):
    with pytest.raises(ValueError, match=message):
        uep.keep_pace(torch.nn.Linear(1, 1), least_share=1 / 3).balance(loader, **{"loss": "mean", **options})


def test_on_one_rank_the_loader_gives_the_usual_batches_and_has_set_epoch():
    usual, loader = (
        plain(),
        uep.keep_pace(torch.nn.Linear(1, 1), least_share=1 / 3).balance(plain(), loss="mean"),
    )
    first = torch.cat(list(loader))
    usual.sampler.set_epoch(1), loader.set_epoch(1)
    assert torch.cat(list(loader)).tolist() == torch.cat(list(usual)).tolist() != first.tolist()


def test_balance_must_be_told_the_loss_and_shows_a_mean_over_tokens():
    with pytest.raises(ValueError, match=r'(?s)loss="mean".*over tokens, pass loss="global".*all_reduce'):
        uep.keep_pace(torch.nn.Linear(1, 1)).balance(plain())
