"""The rules for accelerators, with events that finish late."""

import itertools
import types

import pytest
from torch import nn

import uep_torch as uep
from tests.pacing.test_pace import gradients
from uep_torch.pacing.timing import stopwatch


@pytest.fixture
def device(clock, monkeypatch):
    """Events that finish only when the host waits for them, or when a test moves `done`."""
    state = types.SimpleNamespace(done=-1.0, waits=0)

    def event(_):
        at = clock.now

        def elapsed_time(end):
            assert end.query(), "this would wait for the device"
            return (end.at - at) * 1e3

        def synchronize():
            state.done, state.waits = max(state.done, at), state.waits + 1

        return types.SimpleNamespace(
            at=at, query=lambda: at <= state.done, elapsed_time=elapsed_time, synchronize=synchronize
        )

    monkeypatch.setattr(stopwatch, "mark", event)
    return state


def late_steps(clock, device, unit, slownesses, **options):
    model, late = clock.model(), []
    pace = uep.keep_pace(model, deadline=3 * unit, **{"least_share": 1 / 3, **options})
    for step, slowness in enumerate(slownesses):
        device.done, clock.slowness = clock.now, slowness * unit  # the device is a step behind the host
        gradients(model)
        late += [step] * (pace.share < 1)
    return late


def test_on_a_device_a_long_step_waits_once_and_answers_its_own_batch(clock, device):
    assert late_steps(clock, device, 1.0, [1] * 5 + [1.5, 1, 1, 1.5, 1]) == [5, 8]
    assert device.waits == 9  # in every step but the first, whose length is not known yet


def test_on_a_device_a_short_step_never_waits_and_answers_only_lasting_slowness(clock, device):
    slownesses = [1] * 5 + [1.5, 1, 1.5, 1.5, 1] + [1.5] * 7 + [1] * 4
    assert late_steps(clock, device, 0.01, slownesses) == [14, 15, 16, 17] and device.waits == 0


def test_with_a_least_share_of_1_the_layers_stay_plain_and_nothing_waits(clock, device):
    assert late_steps(clock, device, 1.0, [1] * 5 + [2] * 5, least_share=1) == [] and device.waits == 0
    uep.keep_pace(model := clock.model())
    assert type(model[0]) is type(model[2]) is nn.Linear


def test_on_an_accelerator_only_large_layers_sample_and_then_the_last_one_too():
    def replaced(*widths, **options):
        model = nn.Sequential(*(nn.Linear(*pair, device="meta") for pair in itertools.pairwise(widths)))
        uep.keep_pace(model, least_share=1 / 3, **options)
        return [type(layer) is not nn.Linear for layer in model]

    assert replaced(768, 3072, 768, 2) == [False, False, False]
    assert replaced(8, 4096, 4096, 2) == [False, True, True]
    assert replaced(8, 8, 8, 2, filter=lambda layer, name: name == "0") == [True, False, True]
