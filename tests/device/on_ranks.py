"""`steps` and `keep_pace` on two ranks with real GPU work, over NCCL and gloo. They may share one GPU."""

from pathlib import Path

import pytest
import torch

from tests.forking import launch

pytestmark = pytest.mark.skipif(not torch.cuda.device_count(), reason="needs a GPU")


@pytest.fixture(params=["gloo", "nccl", "cpu:gloo,cuda:nccl"])
def ranks(request):
    return launch(Path(__file__).with_name("ranks.py"), 2, "run", request.param)


@pytest.mark.parametrize(
    "scenario",
    [
        *(("stepping", True, where) for where in ("on the CPU", "pinned", "on the GPU")),
        ("stepping", False, "pinned"),
        ("balancing",),
    ],
    ids=str,
)
def test_work_moves_off_a_slow_gpu_and_the_weights_are_plain_ddps(ranks, scenario):
    quick, slow = (rank[scenario] for rank in ranks)
    for ours, plain, _ in (quick, slow):
        torch.testing.assert_close(ours, plain)
    assert quick[2] > slow[2]


def test_the_rank_with_the_slow_gpu_is_named_and_samples(ranks):
    quick, slow = (rank["reporting",] for rank in ranks)
    assert quick[:2] == (1, "compute") and slow == (1, "compute", True)


@pytest.mark.parametrize("where", ["forward", "backward"])
def test_a_collective_in_the_inner_loop_raises(ranks, where):
    assert all("collective" in rank["with_a_collective", where] for rank in ranks)
