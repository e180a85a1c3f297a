"""The diagnosis, from made-up times."""

import socket

import pytest

from uep_torch.pacing.balancing.planning import SplitPlan, limit_of
from uep_torch.pacing.balancing.splitting import Cost, Problem
from uep_torch.pacing.report import make_report
from uep_torch.pacing.timing.peers import Post
from uep_torch.pacing.timing.summary import summarise
from uep_torch.pacing.timing.timeline import StepTimes


def report(ranks, times, *, of=None, balance=None):
    """`times(rank, step)` gives the fields of a step that differ from a second of compute on 8 examples."""
    posts = {}
    for rank in range(ranks):
        usual = {"forward": 1.0, "examples": 8, "work": 8, "in_step": True}
        steps = [StepTimes(str(step), **{**usual, **times(rank, step)}) for step in range(24)]
        posts[rank] = Post(steps[-8:], summary=summarise(steps))
    return make_report(posts, of or ranks, balance)


def slow_rank(rank, step):
    return {"forward": 1 + 3 * rank}


def test_a_stall_in_one_step_of_twelve_is_named_though_no_median_shows_it():
    found = report(2, lambda rank, step: {"data": 12.0 * (rank == 1 and step % 12 == 0)})
    assert (found.slowest, found.cause, found.rows[1]["data"], found.rows[1]["lost"]) == (1, "data", 0, 1)
    assert "in some steps only" in found.diagnosis and "pace.balance would not help" in found.diagnosis


def test_every_slow_rank_is_named_with_its_host_by_the_time_that_it_costs():
    found, host = report(4, lambda rank, step: {"forward": (1, 4, 5, 3)[rank]}), socket.gethostname()
    assert (found.slow, found.slowest, found.cause) == ((2, 1, 3), 2, "compute")
    assert (
        f"Rank 2 on {host} is" in found.diagnosis and f"rank 1 on {host}, rank 3 on {host}" in found.diagnosis
    )


def test_a_pause_of_all_ranks_is_not_blamed_on_the_rank_with_the_smaller_batch():
    def balanced(rank, step):
        return {"data": 2.0, "forward": 3.0, "examples": (12, 4)[rank], "work": (12, 4)[rank]}

    found = report(2, balanced, balance="")
    assert (found.slowest, found.cause) == (1, "compute")


def test_time_between_steps_is_not_blamed_on_the_loader_alone():
    assert "in its loader or in other work" in report(2, lambda rank, step: {"data": rank}).diagnosis


@pytest.mark.parametrize(
    ("fields", "advises_balance"),
    [
        ({"forward": 3}, True),
        ({"forward": 3, "examples": 1}, False),
        ({"data": 3, "met": True}, False),
        ({"optimizer": 3}, False),
        ({"forward": 3, "reduced_apart": True}, False),
    ],
    ids=str,
)
def test_balance_is_advised_only_where_it_would_help(fields, advises_balance):
    found = report(2, lambda rank, step: fields if rank else {})
    assert found.slowest == 1 and ("pace.balance" in found.diagnosis) == advises_balance


@pytest.mark.parametrize(
    ("problem", "pause", "words"),
    [
        (Problem(4, [9, 9], least=2), 0, "Its batch cannot be made smaller than 2. Use uep.steps."),
        (Problem(16, [9, 9]), 0, "It has 7 examples, and the other ranks are at their `most`."),
        (Problem(16, [16, 16]), 5, "gained nothing"),
        (Problem(16, [16, 16]), 0, "already gives it fewer"),
    ],
)
def test_it_says_what_limits_a_split(problem, pause, words):
    plan = SplitPlan([Cost(), Cost(compute=4)], pause=pause)
    assert words in report(2, slow_rank, balance=limit_of(plan, problem, problem.solve(plan.costs))).diagnosis


def test_a_larger_most_is_not_advised_before_the_split_has_shown_a_gain():
    plan, problem = SplitPlan([Cost(), Cost(compute=4)], version=1, uneven_since=1), Problem(16, [9, 9])
    words = limit_of(plan, problem, problem.solve(plan.costs))
    assert "will undo that if it gains nothing" in words and "most" not in words


def test_with_no_collective_in_sight_it_gives_no_diagnosis():
    found = report(
        2, lambda rank, step: {"optimizer": 3 - 3 * rank, "forward": 1 + 3 * rank, "in_step": False}
    )
    assert found.slowest is None and "There is no diagnosis" in found.diagnosis


def test_uneven_steps_are_told_from_a_slow_rank():
    found = report(3, lambda rank, step: {"forward": 1 + (step % 3 == rank)}, of=40)
    assert (found.slowest, found.cause) == (None, "uneven steps")
    assert "1.50 times the mean" in found.diagnosis and "3 of the 40 ranks" in found.diagnosis
