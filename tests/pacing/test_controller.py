import random

import pytest

from uep_torch.pacing.controller import WARM_UP, Controller, Timing


def run(slownesses, *, saving=0.8, noise=0.0, least_share=1 / 3):
    """Each step's decision and time, for a rank whose exact step takes 3 s at a slowness of 1."""
    controller, rng, steps = Controller(least_share), random.Random(0), []
    for slowness in slownesses:
        forward = slowness * (1 + rng.uniform(-noise, noise))
        decision = controller.decide(forward, 3.0)
        backward = 2 * slowness * (1 - saving * (1 - decision.share)) * (1 + rng.uniform(-noise, noise))
        controller.learn(Timing(forward, backward, decision.share))
        steps.append((decision, forward + backward))
    return steps, controller


def test_noise_does_not_trip_a_rank_that_is_on_time():
    assert {decision.share for decision, _ in run([5] + [1] * 500, noise=0.05)[0]} == {1}


def test_jitter_of_a_tiny_step_is_no_lateness():
    controller = Controller(1 / 3)
    for _ in range(WARM_UP):
        controller.learn(Timing(0.001, 0.002, 1))
    assert controller.decide(0.002, 0.003).share == 1


@pytest.mark.parametrize("saving", [0.6, 0.8, 1])
def test_a_rank_that_is_slow_for_good_learns_its_costs_and_ends_at_the_deadline(saving):
    steps, controller = run([1.3] * 40, saving=saving)
    assert [decision.share for decision, _ in steps[:WARM_UP]] == [1] * WARM_UP
    assert steps[-1][1] == pytest.approx(3, rel=0.01) and steps[-1][0].slowness == pytest.approx(1.3)
    assert controller.exact_time() == pytest.approx(3.9)


@pytest.mark.parametrize("length", [1, 10])
def test_it_follows_a_slow_spell_from_its_first_step_to_its_last(length):
    steps = run([1] * 10 + [1.4] * length + [1] * 10)[0]
    assert [decision.share < 1 for decision, _ in steps] == [False] * 10 + [True] * length + [False] * 10
    assert max(time for _, time in steps) < 3.05


def test_the_share_stops_at_its_floor():
    decision = run([3] * 10, least_share=0.5)[0][-1][0]
    assert (decision.share, decision.beyond_help) == (0.5, True)
    assert not run([1.5] * 10)[0][-1][0].beyond_help


def test_sampling_that_saves_nothing_is_mostly_given_up():
    steps = run([1.5] * 200, saving=-0.3)[0]
    assert sum(decision.share < 1 for decision, _ in steps) < 30
