"""`steps` on real gloo processes on 127.0.0.1."""

import itertools
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.xdist_group("steps")
CASES = [
    "tokens", "BatchNorm", "a micro-batch of 1", "resume", "bucket views", "comm hook", "unused parameters",
    "sparse", "GradScaler", "converted",
]  # fmt: skip


@pytest.fixture(scope="session")
def two(run_ranks):
    return run_ranks(Path(__file__).with_name("ranks.py"), 2)


@pytest.fixture(scope="session")
def three(run_ranks):
    return run_ranks(Path(__file__).with_name("ranks.py"), 3)


@pytest.fixture(params=["two", "three"])
def ranks(request):
    return request.getfixturevalue(request.param)


def by_step(seen):
    """Each step's micro-batches on all ranks."""
    return [sorted(itertools.chain(*parts)) for parts in zip(*seen, strict=True)]


def assert_like_plain_ddp(ranks, case):
    plain, ours = zip(*(found["like_plain_ddp"][case] for found in ranks), strict=True)
    assert by_step(each["seen"] for each in ours) == by_step(each["seen"] for each in plain)
    for each in ours:
        torch.testing.assert_close(each["weights"], plain[0]["weights"], rtol=0, atol=1e-13)
        assert 2 * each["length"] == len(plain[0]["seen"])
    assert {len(step) for step in ours[-1]["seen"]} == {1}  # the others took over all but its first


@pytest.mark.parametrize("case", CASES)
def test_each_step_has_the_micro_batches_and_gives_the_weights_of_plain_ddp(ranks, case):
    assert_like_plain_ddp(ranks, case)


@pytest.mark.parametrize("case", ["compiled", "compiled wrapper"])
def test_a_compiled_model_gives_the_weights_of_plain_ddp(two, case):
    assert_like_plain_ddp(two, case)


@pytest.mark.parametrize("case", ["workers", "workers again", "resumed", "streams", "one is empty"])
def test_every_micro_batch_is_used_once_only_the_last_step_is_short_and_the_ranks_agree(ranks, case):
    steps, full = by_step(found["each_once"][case][0] for found in ranks), 3 * len(ranks)
    if case in ("streams", "one is empty"):
        lengths = ((20, 2, 9) if case == "streams" else (7, 0, 0))[: len(ranks)]
        wanted = [[30 * rank + at] for rank, length in enumerate(lengths) for at in range(length)]
    else:
        in_turn = itertools.chain(*zip(*(found["each_once"]["plain"] for found in ranks), strict=True))
        wanted = list(in_turn)[2 * full * (case == "resumed") :]
    assert sorted(itertools.chain(*steps)) == sorted(wanted)
    assert {len(step) for step in steps[:-1]} <= {full} and 0 < len(steps[-1]) <= full
    assert all(torch.equal(found["each_once"][case][1], ranks[0]["each_once"][case][1]) for found in ranks)


def test_a_quick_rank_reads_further_into_its_stream_but_never_ahead_of_the_step(ranks):
    assert all(found["each_once"]["read ahead"] == [0] * 4 for found in ranks)
    taken = [found["each_once"]["taken"] for found in ranks]
    assert taken[-1] == 4 and sum(taken) == 4 * 3 * len(ranks)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("list", "changed no gradient"),
        ("sum", "changed no gradient"),
        ("collective", "move it after the inner loop"),
        ("break", "left before its last micro-batch"),
        ("early update", "optimizer.step() came before"),
        ("never iterated", "left before its last micro-batch"),
        ("seed", "the same sampler seed on all ranks"),
        ("epoch", "the same sampler epoch on all ranks"),
        ("length", "the same length on all ranks"),
        ("static graph", "static_graph=True"),
        ("no wrapper", "pass None"),
        ("SyncBatchNorm", "use BatchNorm"),
        ("FSDP", "sharded by FSDP"),
    ],
)
def test_a_mistake_raises_on_every_rank_and_leaves_no_sync_off(ranks, case, message):
    for error, syncs in (found["mistakes"][case] for found in ranks):
        assert message in error and syncs


def test_later_micro_batches_may_be_skipped(ranks):
    assert all(found["mistakes"]["skip"] == (None, True) for found in ranks)


def test_on_an_accelerator_the_host_waits_once_for_each_micro_batch(ranks):
    assert all(count == waits > 0 for count, waits in (found["on_an_accelerator"] for found in ranks))


def test_the_report_shows_what_each_rank_took(ranks):
    for batches in (found["beside_the_report"] for found in ranks):
        assert len(batches) == len(ranks) and batches[-1] == 2
    assert len(ranks) > 2 or ranks[0]["beside_the_report"] == [10, 2]


def test_a_wait_ends_at_the_groups_timeout(two):
    assert "timed out after 3 s" in two[0]["a_rank_that_never_comes"]


def test_a_killed_rank_gives_the_others_an_error(ranks):
    assert all(found["a_killed_rank"] for found in ranks[:-1])
