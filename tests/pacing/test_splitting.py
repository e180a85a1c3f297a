import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.pace.scale import one_split
from uep_torch.pacing.balancing.planning import Meter, SplitPlan, revised
from uep_torch.pacing.balancing.splitting import BatchSplit, Cost, Problem, positions
from uep_torch.pacing.timing.timeline import StepTimes

costs = st.builds(Cost, st.floats(0, 3), st.floats(0, 2), st.floats(0.1, 5))


@given(
    st.lists(st.tuples(costs, st.integers(1, 9)), min_size=2, max_size=4),
    st.booleans(),
    st.booleans(),
    st.data(),
)
def test_every_example_goes_to_one_rank_within_its_bounds(ranks, met, has_lengths, data):
    costs, most = zip(*ranks, strict=True)
    total = len(ranks) * data.draw(st.integers(1, sum(most) // len(ranks)))
    lengths = sorted(data.draw(st.lists(st.integers(1, 500), min_size=total, max_size=total)), reverse=True)
    split = Problem(total, most, lengths if has_lengths else None, met, least=2).solve(costs)
    parts = positions(split, has_lengths)
    assert sorted(itertools.chain(*parts)) == list(range(total))
    assert all(
        min(2, total // len(ranks), bound) <= len(part) <= bound
        for part, bound in zip(parts, most, strict=True)
    )


@given(costs, costs, costs, st.booleans())
def test_no_other_split_is_quicker(first, second, third, met):
    problem, all_costs = Problem(15, [8, 8, 8], met=met, least=2), [first, second, third]
    splits = [
        BatchSplit([a, b, 15 - a - b], [0, 1, 2])
        for a in range(2, 9)
        for b in range(2, 9)
        if 2 <= 15 - a - b <= 8
    ]
    best = min(problem.seconds(all_costs, each) for each in splits)
    # With `met`, only some limits on the wait for data are tried.
    assert problem.seconds(all_costs, problem.solve(all_costs)) <= best * (1.05 if met else 1 + 1e-12)


def test_even_ranks_get_what_the_distributed_sampler_gives():
    split = Problem(12, [6] * 3).solve([Cost()] * 3)
    assert positions(split, False) == [list(range(rank, 12, 3)) for rank in range(3)]


@pytest.mark.parametrize(("met", "sizes"), [(False, [20, 12]), (True, [16, 16])])
def test_work_leaves_a_slow_loader_unless_the_ranks_meet_after_it(met, sizes):
    assert Problem(32, [24, 24], met=met).solve([Cost(), Cost(data=2 / 3)]).sizes == sizes


def test_with_lengths_the_long_examples_share_a_small_batch():
    problem = Problem(8, [6, 6], [30, 30, 10, 10, 10, 10, 10, 10])
    assert problem.work(problem.solve([Cost()] * 2)).tolist() == [60, 60]
    assert problem.solve([Cost(compute=1.2), Cost()]).sizes == [2, 6]


def sizes_over_time(slowness, noise, steps, by_example=1):
    rng, plan, problem, meters = (
        random.Random(0),
        SplitPlan([Cost()] * 2),
        Problem(32, [30, 30]),
        [Meter(), Meter()],
    )
    estimates = [None, None]
    for step in range(steps):
        plan = revised(plan, estimates, problem)
        yield (sizes := problem.solve(plan.costs).sizes)
        for rank, size in enumerate(sizes):
            own = (3 + size * by_example) * (slowness(step) if rank else 1) * rng.lognormvariate(0, noise)
            times = StepTimes(
                "", 0, 0, own / 3, 2 * own / 3, 0, 2 * own / 3, size, size, 1, 0, 0, 0, False, False
            )
            estimates[rank] = meters[rank].learn(plan.version, times, 1)


def test_with_noise_alone_sizes_seldom_change():
    sizes = list(sizes_over_time(lambda step: 1, 0.05, 500))
    assert sum(a != b for a, b in itertools.pairwise(sizes)) <= 5 and sizes.count([16, 16]) > 450


def test_it_finds_the_best_split_despite_a_fixed_cost_and_comes_back_to_even():
    sizes = list(sizes_over_time(lambda step: 3 if step < 40 else 1, 0.01, 80))
    assert sizes[3][1] <= 8 and sizes[39] in ([26, 6], [25, 7]) and sizes[-1] == [16, 16]


def test_a_split_that_gains_nothing_is_undone_and_tried_ever_more_rarely():
    sizes = list(sizes_over_time(lambda step: 1.5, 0.01, 400, by_example=0))
    assert sizes[3] != [16, 16] and sizes[12:40] == [[16, 16]] * 28 and sizes.count([16, 16]) > 360


@pytest.mark.parametrize(("least", "sizes"), [(1, [7, 1]), (2, [6, 2])])
def test_a_batch_may_shrink_to_one_example_unless_it_has_a_floor(least, sizes):
    assert Problem(8, [8, 8], least=least).solve([Cost(), Cost(compute=99)]).sizes == sizes


@given(costs, costs, st.booleans(), st.booleans())
def test_sizes_keep_to_multiple_of(first, second, met, has_lengths):
    lengths = list(range(24, 0, -1)) if has_lengths else None
    sizes = Problem(24, [20, 20], lengths, met, multiple_of=4).solve([first, second]).sizes
    assert sum(sizes) == 24 and set(sizes) <= {4, 8, 12, 16, 20}
    assert Problem(10, [20, 20], multiple_of=4).solve([first, second]).sizes == [5, 5]  # a short last batch


def test_the_stores_traffic_grows_linearly_with_the_ranks():
    few, many = (one_split(ranks, hardest=True)[1] for ranks in (8, 64))
    assert 7 * few < many < 9.5 * few
