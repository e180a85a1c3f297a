"""A run that diverges is counted, and ends no comparison."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.api_pb2 import STATUS_FAILURE
from tensorboard.plugins.hparams.metadata import parse_session_end_info_plugin_data

from tests.cli.small_task import COMPARE, X, cross_entropy, register


def test_an_optimizer_that_raises_on_an_overflow_has_diverged(uep_command, events):
    def optimizer(parameters, lr):
        sgd = torch.optim.SGD(parameters, lr)
        sgd.register_step_pre_hook(lambda *_: torch.linalg.svd(parameters[0].grad) and None)
        return sgd

    def loss(output, target):
        return (0 * output).sum(1).sqrt()  # it is finite, and its gradient is not

    register(optimizer=optimizer, loss=loss, correct=False)
    assert "0 (+1 diverged)" in uep_command(COMPARE, "--schemes exact --seeds 0")
    loaded = EventAccumulator(str(*Path("runs/compare").glob("*/seed0"))).Reload()
    ending = loaded.PluginTagToContent("hparams")["_hparams_/session_end_info"]
    assert parse_session_end_info_plugin_data(ending).status == STATUS_FAILURE


@pytest.mark.parametrize(
    "loss", [cross_entropy, lambda output, y: -torch.distributions.Categorical(logits=output).log_prob(y)]
)
def test_a_seed_that_diverges_neither_ends_a_comparison_nor_cuts_the_others_short(uep_command, drawn, loss):
    def optimizer(parameters, lr):
        sgd = torch.optim.SGD(parameters, lr)
        if torch.initial_seed() != np.random.SeedSequence([0, 0]).generate_state(1)[0]:  # that of --seed 0
            sgd.register_step_post_hook(lambda *_: parameters[0].data.fill_(math.nan))
        return sgd

    register(optimizer=optimizer, loss=loss, correct=lambda output, y: output.argmax(1) == y)
    assert "1 (+1 diverged)" in uep_command(
        COMPARE, "--schemes ew --tmax 4 --seeds 0 1 --eval-every 2 --targets 0.01"
    )
    assert [len(axes.lines[0].get_xdata()) for axes in drawn[0].axes] == [10, 5]
    assert "1 of 2 seeds diverged" in drawn[0].legends[0].get_texts()[0].get_text()


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_comparison_in_which_all_diverge_or_wait_for_ever_has_its_table(uep_command):
    register(x=X * 1e25)
    assert "0 (+2 diverged)" in uep_command(COMPARE, "--schemes ew --tmax 9 --seeds 0 1")
    register()
    flags = "--schemes uncoded --tmax 1e308 --latency exponential:rate=1e-308 --seeds 0 1 --out long"
    assert "| inf " in uep_command(COMPARE, flags)
