"""`steps` with `hand_over=True`, on real gloo processes on 127.0.0.1."""

from pathlib import Path

import pytest
import torch

from tests.forking import forks, ranks_of

pytestmark = forks
SCRIPT = Path(__file__).with_name("hand_over_ranks.py")
ON_BOTH = [
    ("workers", None), ("batch_sampler", None), ("accelerate", None), ("Fabric", None), ("ragged", None),
    ("stateful", "state_dict"), ("tokenizer", None),
]  # fmt: skip
ON_TWO = [
    ("subclass", None), ("one buffer", None), ("rewinds", None), ("20 MB", None), ("workers", "start"),
    ("accelerate", "start"), ("one buffer", "start"), ("accelerate's dispatcher", "own"),
    ("accelerate's stream", None),
]  # fmt: skip


def run(size, *case):
    """Each rank's count in the first step, and its warnings. The weights must be plain DDP's."""
    found = [rank["like_plain_ddp", *case] for rank in ranks_of(SCRIPT, size)]
    for ours, plain, *_ in found:
        torch.testing.assert_close(ours, plain, rtol=0, atol=1e-13)
    return [counts[0] for *_, counts, _ in found], [said for *_, said in found]


@pytest.mark.parametrize(
    ("size", "loader", "how"), [(2, *each) for each in ON_BOTH + ON_TWO] + [(3, *each) for each in ON_BOTH]
)
def test_a_slow_rank_gives_work_away_and_the_weights_are_plain_ddps(size, loader, how):
    counts, said = run(size, loader, how)
    own = [5, 0] if (size, loader) == (3, "ragged") else [5, 5]
    assert any(ran > read for ran, read in zip(counts[:-1], own, strict=False))
    assert not any(said)


@pytest.mark.parametrize(
    ("loader", "ran", "cause"),
    [
        ("no pickle in hand", 5, "cannot pickle"),
        ("no pickle later", 4, "cannot pickle"),
        ("grad_fn", 5, "grad_fn"),
    ],
)
def test_a_rank_runs_what_it_cannot_send_and_warns_once(loader, ran, cause):
    counts, (_, (warning,)) = run(2, loader, None)
    assert counts == [10 - ran, ran] and cause in warning


def test_a_loader_with_a_collective_on_every_read_is_refused_on_all_ranks_with_the_remedy():
    for rank in ranks_of(SCRIPT, 2):
        assert "step.own" in rank["dispatching"] and "dispatch_batches=False" in rank["dispatching"]


@pytest.mark.parametrize("size", [2, 3])
def test_a_rank_that_is_killed_as_it_posts_gives_the_others_an_error(size):
    *others, killed = (rank["killed_as_it_posts"] for rank in ranks_of(SCRIPT, size))
    assert killed is None and all("has probably died" in error for error in others)


def test_start_refuses_the_shuffle_that_accelerate_seeds_once():
    assert "use_seedable_sampler=True" in ranks_of(SCRIPT, 2)[0]["resuming_accelerates_own_shuffle"]


def test_the_stores_host_may_exit_as_soon_as_its_epoch_ends():
    assert ranks_of(SCRIPT, 2)[1]["host_exits_at_once"] == "it ended"
