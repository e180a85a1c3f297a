"""The controller alone, in jobs whose true costs are not those of its own model."""

import random

import pytest

from uep_torch.pacing.sampling.controller import Controller
from uep_torch.pacing.timing.timeline import Arrival, Standing, Timing


def linear(share):
    return 0.2 + 0.8 * share


def run(forwards, cost=linear, deadline=None, backwards=None, others=None):
    """Each step's share and seconds, for a rank beside one whose forward pass takes a second."""
    controller, recent, found = Controller(1 / 3, deadline), [], []
    for step, forward in enumerate(forwards):
        other = others[step] if others else 1.0
        now = Standing(Arrival(forward, forward), [Arrival(other, other)])
        share = controller.decide(now, recent).share
        backward = (backwards[step] if backwards else 2 * forward) * (1 if share == 1 else cost(share))
        controller.learn(Timing(forward, backward, share))
        recent.append(now)
        found.append((share, forward + backward))
    return zip(*found, strict=True)


@pytest.mark.parametrize("cost", [linear, lambda share: 0.45 + 0.6 * share, lambda share: share**0.5])
def test_a_slow_rank_comes_to_end_at_the_deadline(cost):
    shares, seconds = run([1] * 5 + [1.25] * 25, cost)
    assert set(shares[:5]) == {1} and seconds[-1] == pytest.approx(3, rel=0.02)


@pytest.mark.parametrize("cost", [lambda share: 5, lambda share: 1.3, lambda share: 1], ids=["5", "1.3", "1"])
@pytest.mark.parametrize("deadline", [None, 3])
def test_if_sampling_does_not_pay_the_job_stays_within_2_percent_and_retries_ever_more_rarely(cost, deadline):
    shares, seconds = run([2] * 4000, cost, deadline)
    assert all(sum(seconds[:steps]) <= 1.02 * 6 * steps for steps in (200, 400, 1000, 4000))
    tries = [step for step in range(1, 4000) if shares[step] < 1 == shares[step - 1]]
    assert 3 <= len(tries) <= 12 and tries[-1] - tries[-2] > 1.5 * (tries[-2] - tries[-3])


@pytest.mark.parametrize("deadline", [None, 2.5])
def test_after_three_slow_backward_passes_a_healthy_rank_is_exact_within_ten_steps(deadline):
    shares, _ = run([1] * 80, deadline=deadline, backwards=[8.5] * 3 + [1] * 77)
    assert set(shares[13:]) == {1}


def test_the_cost_of_an_exact_pass_is_renewed_while_a_rank_samples():
    shares, _ = run([2] * 400)
    assert 3 <= shares[3:].count(1) <= 8 and 1 in shares[250:]


def test_jitter_is_not_answered_but_a_long_batch_is():
    rng = random.Random(0)
    forwards, others, backwards = (
        [scale * rng.lognormvariate(0, 0.15) for _ in range(1000)] for scale in (1, 1, 2)
    )
    shares, _ = run(forwards, backwards=backwards, others=others)
    assert sum(share < 1 for share in shares) < 25  # so two such ranks sample in under 5 % of steps
    shares, _ = run([1] * 10 + [1.2, 1, 1])
    assert [share < 1 for share in shares[10:]] == [True, False, False]


def test_when_all_ranks_get_long_batches_none_is_late():
    lengths = [1, 1, 1, 1, 2, 1, 3, 3]
    assert set(next(run(lengths, others=lengths))) == {1}


def test_cores_that_change_speed_at_random_are_seldom_answered_but_a_straggler_still_is():
    rng = random.Random(0)

    def passes():
        """The slowness of 4,000 passes in a row, on a core that flips between two speeds."""
        slowness = [1.0]
        while len(slowness) < 4000:
            slowness.append(2.5 - slowness[-1] if rng.random() < 0.3 else slowness[-1])
        return slowness

    own, others = passes(), passes()[::2]
    shares, _ = run(own[::2], backwards=[2 * each for each in own[1::2]], others=others)
    assert sum(share < 1 for share in shares) < 50  # so two such ranks sample in under 5 % of steps
    shares, _ = run(
        [2.5 * each for each in own[::2]], backwards=[5 * each for each in own[1::2]], others=others
    )
    assert sum(share < 1 for share in shares) > 1800


def test_one_long_pause_does_not_hide_a_later_long_batch():
    forwards = [1] * 40 + [1.5]
    shares, _ = run(forwards, backwards=[2] * 20 + [200] + [2] * 19 + [3])
    assert shares[-1] < 1


def test_a_backward_pass_that_grows_faster_than_its_forward_pass_is_not_taken_for_noise():
    rng = random.Random(0)
    forwards = [rng.uniform(0.7, 1.1) for _ in range(60)] + [1.2]
    shares, _ = run(forwards, backwards=[2 * each**1.6 for each in forwards])
    assert set(shares[:-1]) == {1} and shares[-1] < 1
