import math
import re
from pathlib import Path

import pytest
import torch
from scipy import stats

import uep_torch as uep
from uep_torch.coding.schemes import matdot

A, B = torch.randn(2, 31, 31, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def products(count, dtype, **fields):
    config = uep.UEPConfig(**{"scheme": "matdot", "tmax": math.inf, **fields})
    with uep.observe(error=True) as seen:
        for _ in range(count):
            uep.matmul(A[:5].to(dtype), B.to(dtype), config)
    return seen


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize(("dtype", "limit"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
@pytest.mark.parametrize("blocks", [1, 4, 9])
def test_the_threshold_gives_the_product_or_loses_it_and_one_fewer_gives_zero(backend, dtype, limit, blocks):
    fields = {"class_sizes": (blocks,), "backend": backend}
    enough = products(60, dtype, slowdowns=(math.inf,) * 6, **fields)
    assert {each.replies for each in enough} == {2 * blocks - 1}
    assert all(each.error < limit if each.recovered else each.error == 1 for each in enough)
    assert sum(each.recovered for each in enough) >= (60 if dtype == torch.float64 else 45)
    assert {each.error for each in products(10, dtype, slowdowns=(math.inf,) * 7, **fields)} == {1}


def test_the_server_waits_past_an_ill_conditioned_set():
    times = []
    for dtype in (torch.float64, torch.float32):
        torch.manual_seed(0)
        seen = products(100, dtype, class_sizes=(16,))
        assert {each.recovered for each in seen} == {1}
        times.append(torch.tensor([each.time for each in seen]))
    assert (times[1] >= times[0]).all() and (times[1] > times[0]).any()


def test_a_task_is_one_blocks_work_whatever_the_partition():
    server = uep.UEPConfig(scheme="matdot", class_sizes=(2, 2), charge_work=True).server
    assert server.work((5, 8, 7)) == (1,) * 13 and server.work((5, 6, 7)) == pytest.approx([8 / 6] * 13)


def test_analysis_gives_the_binomial_tail():
    config = uep.UEPConfig(scheme="matdot", tmax=6)
    chance = stats.binom(23, 1 - math.exp(-0.5 * 6 * 9 / 23)).sf(16)
    assert uep.analysis.decoding_probabilities(config) == pytest.approx([chance] * 3)
    assert uep.analysis.expected_loss(config, uep.analysis.class_energies(A, B, config)) == pytest.approx(
        1 - chance
    )
    assert [uep.analysis.decoding_probabilities(config, received=n)[0] for n in (16, 17)] == [0, 1]


def test_only_all_replies_count_as_lossless():
    cases = [{"tmax": math.inf}, {"quorum": 17}, {"tmax": math.inf, "slowdowns": (math.inf,) * 6}]
    assert [uep.UEPConfig(scheme="matdot", **fields).lossless for fields in cases] == [True, False, False]


def test_too_few_workers_are_refused():
    with pytest.raises(ValueError, match="at least 17"):
        uep.UEPConfig(scheme="matdot", workers=16)


def test_it_works_as_a_plugin_that_imports_only_public_names():
    source = re.sub(r"from \.\S* import", "from uep_torch import", Path(matdot.__file__).read_text())
    exec(source, namespace := {})
    uep.register_scheme("copy", namespace["MatDot"])
    assert products(1, torch.float64, scheme="copy", backend="coded")[0].error < 1e-12
