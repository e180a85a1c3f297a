"""`balance` on real gloo processes on 127.0.0.1. The last rank is three times slower, by a fake clock."""

import itertools

import pytest
import torch

from tests.forking import forks

pytestmark = forks
UNEVEN = ["plain loop", "workers", "accumulation", "lengths", "most", "an unruly loop", "resume"]


def global_batches(ranks, case, run):
    seen = [found["loops", case][run]["seen"] for found in ranks]
    return [sorted(itertools.chain(*parts)) for parts in zip(*seen, strict=True)]


def sizes(found, case):
    return [len(each) for each in found["loops", case][1]["seen"]]


@pytest.mark.parametrize("case", UNEVEN)
def test_it_trains_on_the_examples_and_to_the_weights_of_plain_ddp(ranks, case):
    assert global_batches(ranks, case, 1) == global_batches(ranks, case, 0)
    for found in ranks:
        plain, balanced = found["loops", case]
        torch.testing.assert_close(balanced["weights"], plain["weights"], rtol=0, atol=1e-13)
    assert sizes(ranks[0], case) != sizes(ranks[-1], case)


def test_the_slow_rank_gets_fewer_examples_and_sizes_change_once(ranks):
    wanted = {2: [9, 3], 3: [8, 8, 2]}[len(ranks)]
    for found, size in zip(ranks, wanted, strict=True):
        assert sizes(found, "plain loop")[:6] == [6] * 3 + [size] * 3
        assert len(set(sizes(found, "plain loop"))) <= 3  # the third is the short last batch
        assert found["loops", "plain loop"][1]["report"] == (len(ranks) - 1, "compute")


def test_even_ranks_get_just_what_they_would_have_got(two):
    for found in two:
        plain, balanced = found["loops", "even ranks"]
        assert balanced["seen"] == plain["seen"] and torch.equal(balanced["weights"], plain["weights"])
        assert balanced["report"] == (None, None)


def test_most_holds_from_the_first_step_and_lengths_once_the_loop_has_fitted(ranks):
    assert set(sizes(ranks[0], "most")) <= {2, 3}
    assert all(sizes(found, "lengths")[:6] == [6] * 6 for found in ranks)


def test_a_parameter_may_get_none_for_its_gradient(two):
    assert {found["undefined_gradient"] for found in two} == {0}


def test_bad_calls_are_refused_on_every_rank_and_a_wait_times_out(ranks):
    for found in (each["refusals"] for each in ranks):
        assert "cannot hold the global batch" in found["most"]
        assert "the same sampler settings on all ranks" in found["unequal"]
        assert "has been removed" in found["removed"]
        assert "call it on all of them" in found["alone"]
    assert "parameters outside the model" in ranks[-1]["refusals"]["outside"]


@pytest.mark.parametrize(
    "case", ["lightning", "accelerate", "trainer mean", "trainer resumed", "trainer global"]
)
def test_in_a_framework_it_gives_the_plain_weights(two, case):
    name, *part = case.split()
    found = [each[f"in_{name}"][part[0]] if part else each[f"in_{name}"] for each in two]
    tolerance = 1e-6 if part == ["global"] else 1e-12  # the language model is in float32
    for each in found:
        torch.testing.assert_close(each["balanced"][0], each["plain"][0], rtol=0, atol=tolerance)
    assert [each["balanced"][1][-2] for each in found] == [9, 3]


def test_a_loader_that_is_sharded_again_is_refused(two):
    assert all(
        "do not pass it to accelerator.prepare" in found["in_accelerate"]["sharded again"] for found in two
    )


def test_every_snippet_of_the_docs_gives_the_weights_of_plain_ddp(two):
    for found in two:
        assert len(found["snippets"]) == 10
        for ours, plain in found["snippets"]:
            torch.testing.assert_close(ours, plain, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "model", "run"),
    [
        *[
            (kind, *case)
            for kind in ("StepsTrainer", "BalancedTrainer")
            for case in [("mean", "unbroken"), ("mean", "resumed"), ("global", "unbroken")]
        ],
        ("StepsTrainer", "experts", "unbroken"),
        ("StepsTrainer", "dropout", "unbroken"),
        ("StepsTrainer", "dropout", "resumed"),
    ],
)
def test_the_examples_trainers_give_the_stock_trainers_weights(two, kind, model, run):
    for found in two:
        torch.testing.assert_close(*found["trainers", model][kind, run], rtol=0, atol=1e-6)


@pytest.mark.skipif(
    not hasattr(torch.distributed.Store, "list_keys"), reason="torch 2.9 cannot list the keys"
)
def test_loaders_that_are_only_evaluated_on_or_made_anew_leave_no_keys(ranks):
    assert all(len(set(found["keys"])) == 1 for found in ranks)


def test_only_batch_norm_keeps_two_examples_and_multiple_of_holds(two):
    assert two[-1]["smallest"] == {"plain": 1, "BatchNorm": 2, "multiple_of": 3}


def test_it_warns_if_it_cannot_time_a_job_and_reports_rightly_with_no_wrapper(two):
    for found in two:
        assert "saw no all-reduce in DDP's process group" in found["reduced_elsewhere"]["another group"]
        assert found["reduced_elsewhere"]["in the optimizer"] == (len(two) - 1, "compute")
