"""Two gloo ranks that are seeded apart."""

from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.xdist_group("parallel")


@pytest.fixture(scope="module")
def ranks(run_ranks):
    return run_ranks(Path(__file__).with_name("parallel_ranks.py"), 2)


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_data_parallel_ranks_average_their_gradients(ranks, kind):
    first, second = ranks
    torch.testing.assert_close(first[kind, "lossless"], first["wanted"])
    assert torch.equal(first[kind, "lossy"], second[kind, "lossy"]) and not first[kind, "lost"].any()
    assert first[kind, "lossy"].any() and not torch.allclose(first[kind, "lossy"], first["wanted"])


def test_tensor_parallelism_is_exact_or_refused(ranks):
    for found in ranks:
        torch.testing.assert_close(found["tensor", "lossless"], 2 * found["wanted"])
        assert "UEP layer" in found["tensor", "lossy"] and "DTensor" in found["tensor", "lossy"]
