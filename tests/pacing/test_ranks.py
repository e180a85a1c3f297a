"""Sampling and the report, on real gloo processes on 127.0.0.1."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.forking import forks
from uep_torch.pacing.sampling.catching_up import STEPS_KEPT

pytestmark = forks


def test_only_the_slow_rank_samples_and_only_while_it_is_slow(ranks):
    assert {share for found in ranks[:-1] for _, share in found["in_a_loop"]["steps"]} == {1}
    shares = [share for _, share in ranks[-1]["in_a_loop"]["steps"]]
    assert [share < 1 for share in shares] == [False, True, False] + [True] * 5 + [False] * 2
    assert 1.4 * (1 + 2 * (0.2 + 0.8 * shares[-3])) == pytest.approx(3, rel=0.01)


def test_replicas_agree_and_equal_plain_ddp_unless_a_rank_is_late(ranks):
    for step, (paced, share) in enumerate(ranks[-1]["in_a_loop"]["steps"]):
        assert all(torch.equal(found["in_a_loop"]["steps"][step][0], paced) for found in ranks)
        # Beyond two ranks, the order of the all-reduce's sums depends on how DDP lays out its buckets.
        rounding = 0 if len(ranks) == 2 else 1e-14
        assert ((paced - ranks[-1]["in_a_loop"]["plain"]).abs().max() <= rounding) == (share == 1)


@pytest.mark.parametrize(("case", "late"), [("accumulated", True), ("after evaluation", False)])
def test_micro_batches_count_together_and_evaluation_not_at_all(ranks, case, late):
    grads, shares = zip(*(found["in_a_loop"][case] for found in ranks), strict=True)
    assert all(torch.equal(each, grads[0]) for each in grads)
    assert [share < 1 for share in shares] == [False] * (len(ranks) - 1) + [late]


def test_with_no_news_from_the_others_a_rank_turns_exact(ranks):
    for shares in (ranks[-1]["in_a_loop"]["joined"], ranks[-1]["after_the_others_exit"]):
        assert set(shares[STEPS_KEPT + 4 :]) == {1}


def test_a_rank_that_waits_for_data_is_late_and_the_report_says_why(ranks):
    for name, slowness in (("no buffers", 4 / 3), ("buffers", 1)):
        assert ranks[-1]["with_a_slow_loader"][name][0] == pytest.approx(slowness)
        for found in ranks:
            _, slowest, cause, text = found["with_a_slow_loader"][name]
            assert (slowest, cause) == (len(ranks) - 1, "data")
            assert (
                f"Rank {slowest} on {socket.gethostname()} is the slowest: it is slow between steps" in text
            )


def test_a_gan_with_no_slow_rank_never_samples_and_a_container_is_refused(two):
    assert all(set(found["as_a_gan"]) == {1} for found in two)


def test_a_pace_made_and_removed_on_one_rank_does_not_part_the_ranks(two):
    assert two[-1]["after_a_trial_on_one_rank"] == pytest.approx(2)


def test_no_thread_is_left_and_fsdp_is_refused(two):
    assert all(
        each["in_a_loop"]["threads left"] == 0 and "sharded by FSDP" in each["sharded"] for each in two
    )


def test_a_step_whose_forward_pass_holds_a_collective_is_exact_and_warned_of(two):
    during, warning, after = two[-1]["with_a_collective_in_the_forward_pass"]
    assert after < during == 1 and "waits for other ranks" in warning


def test_it_samples_under_lightning_and_compiled(two):
    for (first, *_, on_time), (second, *_, late) in (
        [found["in_lightning"]["sampled"] for found in two],
        [found["compiled"] for found in two],
    ):
        assert torch.equal(first, second) and late < on_time == 1


def test_the_example_runs():
    example = Path(__file__).parents[2] / "examples" / "ddp_keep_pace.py"
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"]
    command = [*launcher, "--nproc-per-node", "2", example, "--width", "16", "--steps", "12"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    printed = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert printed.returncode == 0, printed.stderr
    assert printed.stdout.count("| rank | data, s |") == 2
