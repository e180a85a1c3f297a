"""`steps` on real gloo processes on 127.0.0.1."""

import itertools
from pathlib import Path

import pytest
import torch

from tests.forking import forks, ranks_of

pytestmark = forks
CASES = [
    "tokens", "BatchNorm", "a micro-batch of 1", "resume", "bucket views", "comm hook", "unused parameters",
    "sparse", "GradScaler", "converted",
]  # fmt: skip


@pytest.fixture
def two():
    return ranks_of(Path(__file__).with_name("ranks.py"), 2)


@pytest.fixture(params=[2, 3])
def ranks(request):
    """For the scenarios in which the number of ranks matters."""
    return ranks_of(Path(__file__).with_name("ranks.py"), request.param)


def by_step(seen):
    """Each step's micro-batches on all ranks."""
    return [sorted(itertools.chain(*parts)) for parts in zip(*seen, strict=True)]


def assert_like_plain_ddp(ranks, case):
    plain, ours = zip(*(found["like_plain_ddp", case] for found in ranks), strict=True)
    assert by_step(each["seen"] for each in ours) == by_step(each["seen"] for each in plain)
    for each in ours:
        torch.testing.assert_close(each["weights"], plain[0]["weights"], rtol=0, atol=1e-13)
        assert 2 * each["length"] == len(plain[0]["seen"])
    assert {len(step) for step in ours[-1]["seen"]} == {1}  # the others took over all but its first


@pytest.mark.parametrize("case", CASES)
def test_each_step_has_the_micro_batches_and_gives_the_weights_of_plain_ddp(two, case):
    assert_like_plain_ddp(two, case)


@pytest.mark.parametrize("case", ["tokens", "a micro-batch of 1", "resume", "unused parameters"])
def test_so_it_does_on_three_ranks(case):
    assert_like_plain_ddp(ranks_of(Path(__file__).with_name("ranks.py"), 3), case)


@pytest.mark.parametrize("case", ["compiled", "compiled wrapper"])
def test_a_compiled_model_gives_the_weights_of_plain_ddp(two, case):
    assert_like_plain_ddp(two, case)


@pytest.mark.parametrize("case", ["workers", "workers again", "streams", "one is empty"])
def test_every_micro_batch_is_used_once_only_the_last_step_is_short_and_the_ranks_agree(ranks, case):
    steps, full = by_step(found["each_once"][case][0] for found in ranks), 3 * len(ranks)
    if case in ("streams", "one is empty"):
        lengths = ((20, 2, 9) if case == "streams" else (7, 0, 0))[: len(ranks)]
        wanted = [[30 * rank + at] for rank, length in enumerate(lengths) for at in range(length)]
    else:
        in_turn = itertools.chain(*zip(*(found["each_once"]["plain"] for found in ranks), strict=True))
        wanted = list(in_turn)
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
        ("collective", "move it before or after the inner loop"),
        ("break", "left before its last micro-batch"),
        ("early update", "optimizer.step() came before"),
        ("never iterated", "left before its last micro-batch"),
        ("seed", "the same sampler seed on all ranks"),
        ("epoch", "the same sampler epoch on all ranks"),
        ("length", "the same length on all ranks"),
        ("hand-over", "the same hand_over on all ranks"),
        ("static graph", "static_graph=True"),
        ("no wrapper", "pass None"),
        ("SyncBatchNorm", "use BatchNorm"),
        ("FSDP", "sharded by FSDP"),
    ],
)
def test_a_mistake_raises_on_every_rank_and_leaves_no_sync_off(two, case, message):
    for error, syncs in (found["mistakes"][case] for found in two):
        assert message in error and syncs


def test_later_micro_batches_may_be_skipped(two):
    assert all(found["mistakes"]["skip"] == (None, True) for found in two)


@pytest.mark.parametrize("hand_over", [False, True])
def test_on_an_accelerator_the_host_waits_once_for_each_micro_batch(two, hand_over):
    assert all(
        count == waits > 0 for count, waits in (found["on_an_accelerator", hand_over] for found in two)
    )


@pytest.mark.parametrize(
    ("habit", "case", "hand_over"),
    [
        ("its own no_sync", "tokens", False),
        ("a forward pass between steps", "BatchNorm", False),
        ("a forward pass between steps", "unused parameters", True),
        ("a forward pass first", "tokens", True),
        ("gradients by hand", "none unused, but searched for", True),
        ("a forward pass between steps", "sparse", True),
        ("a skipped step", "tokens", True),
        ("another thread", "tokens", False),
    ],
)
def test_a_habit_that_is_harmless_under_plain_ddp_changes_no_gradient(two, habit, case, hand_over):
    for found in two:
        torch.testing.assert_close(*found["odd_loop", habit, case, hand_over], rtol=0, atol=1e-13)


def test_a_plain_loop_that_follows_has_the_same_buckets(two):
    first, *later = two[0]["buckets_before_and_in_a_plain_loop"]
    assert later == [first] * 4


def test_a_checkpoint_may_be_saved_in_the_background(two):
    assert all(found["beside_async_save"] == (4, 4) for found in two)


def test_a_collective_is_found_on_any_backend_of_a_group(two):
    for error, groups_own_count in (found["on_a_second_backend"] for found in two):
        assert "used a collective" in error and groups_own_count == 0


@pytest.mark.parametrize(("case", "each_step"), [("tokens", 1), ("none unused, but searched for", 2)])
def test_later_steps_compile_nothing_rebuild_no_buckets_and_get_no_warning_from_ddp(two, case, each_step):
    counts, graphs, printed = two[0]["collectives_in_calm_steps", case]
    assert len(counts) == 14 and set(counts[2:]) == {(each_step, counts[0][1])} and graphs == 1
    assert "unused parameters" not in printed


@pytest.mark.parametrize(("hand_over", "workers"), [(False, 0), (True, 0), (True, 1)])
def test_a_run_with_dropout_that_resumes_within_an_epoch_equals_the_unbroken_one(two, hand_over, workers):
    assert all(torch.equal(*found["resumed_with_dropout", hand_over, workers]) for found in two)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("plain", None),
        ("a list, by choice", None),
        ("a FileStore", "never shrinks"),
        ("two", "gains nothing"),
        ("TCP", None),
        ("len", "range up to 3"),
        ("len, in an earlier epoch", "range up to 3"),
        ("len, all even", None),
    ],
)
def test_it_warns_where_it_gains_nothing(two, case, message):
    for found in two:
        assert [message in each for each in found["warnings_by_case"][case]] == [True] * bool(message)


def test_steps_that_are_not_plain_ddps_must_be_asked_for_and_cannot_resume(two):
    for found in (each["refusals"] for each in two):
        assert found["plain, resumed"] is None and found["workers, resumed with hand-over"] is None
        assert "needs hand_over" in found["workers"] and "needs hand_over" in found["a shard"]
        assert "start would miss" in found["workers, resumed"]


def test_the_report_shows_what_each_rank_took(ranks):
    for batches in (found["beside_the_report"] for found in ranks):
        assert len(batches) == len(ranks) and batches[-1] == 2
    assert len(ranks) > 2 or ranks[0]["beside_the_report"] == [10, 2]


def test_a_wait_ends_at_the_groups_timeout(two):
    assert "timed out after 3 s" in two[0]["a_rank_that_never_comes"]


def test_a_killed_rank_gives_the_others_an_error(ranks):
    assert all(found["a_killed_rank"] for found in ranks[:-1])
