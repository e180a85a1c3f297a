"""Two gloo ranks."""

from pathlib import Path

import pytest
import torch

from tests.forking import forks, launch

pytestmark = forks
RANKS = Path(__file__).with_name("parallel_ranks.py")


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_data_parallel_ranks_average_their_gradients(kind):
    first, second = launch(RANKS, 2, "run", kind)
    torch.testing.assert_close(first["lossless"], first["wanted"])
    assert torch.equal(first["lossy"], second["lossy"]) and not first["lost"].any()
    assert first["lossy"].any() and not torch.allclose(first["lossy"], first["wanted"])


def test_tensor_parallelism_is_exact_or_refused():
    for found in launch(RANKS, 2, "run", "tensor"):
        torch.testing.assert_close(found["lossless"], 2 * found["wanted"])
        assert "UEP layer" in found["lossy"] and "DTensor" in found["lossy"]


def test_under_fsdp_the_output_of_a_layer_with_no_bias_may_be_changed_in_place():
    for plain, ours in launch(Path(__file__).with_name("parallel_ranks.py"), 2, "residual_under_fsdp"):
        torch.testing.assert_close(ours, plain)


def test_ranks_with_one_seed_have_stragglers_of_their_own_and_rank_0_those_of_a_lone_process():
    (first, second), (alone,) = launch(RANKS, 2, "who_replies"), launch(RANKS, 0, "who_replies")
    assert first == alone and [one != other for one, other in zip(first, second, strict=True)] == [True] * 3
