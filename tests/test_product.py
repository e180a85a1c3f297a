import math
import statistics

import pytest
import torch

import uep_torch as uep

A, B = torch.linspace(1, 2, 81).view(9, 9).double(), torch.linspace(-3, -1, 81).view(9, 9).double()
CODED = ["uncoded", "repetition", "mds", "now", "ew", "matdot", "weighted", "importance"]


def observed(count, a=A, b=B, **fields):
    config = uep.UEPConfig(**fields)
    with uep.observe() as products:
        for _ in range(count):
            uep.matmul(a, b, config)
    return products


@pytest.mark.parametrize("scheme", CODED)
def test_no_time_gives_zero(scheme):
    assert not uep.matmul(A, B, uep.UEPConfig(scheme=scheme, tmax=0, rescale=True)).any()


def test_waiting_for_ever_is_still_lossy_for_ew():
    products = observed(2000, tmax=math.inf)
    assert {product.replies for product in products} == {15}
    assert statistics.fmean(product.recovered == 1 for product in products) == pytest.approx(0.06, abs=0.02)


def test_a_seed_repeats_and_calls_differ():
    runs = []
    for _ in range(2):
        torch.manual_seed(1)
        runs.append([product.blocks for product in observed(20, tmax=2)])
    assert runs[0] == runs[1]
    assert len(set(runs[0])) > 1


def test_the_observed_error_is_the_real_one():
    with uep.observe(error=True) as products:
        result = uep.matmul(A, B, uep.UEPConfig(scheme="uncoded", tmax=2))
    assert 0 < products[0].error == pytest.approx(float((result - A @ B).norm() / (A @ B).norm()))


def test_a_lazily_negated_view_is_an_operand_like_any_other():
    negated = torch.complex(A, A).conj().imag
    config = uep.UEPConfig(tmax=math.inf, window_probs=(1, 0, 0))
    torch.testing.assert_close(uep.matmul(negated, B, config), -uep.matmul(A, B, config))


def test_thresholds_zero_small_entries():
    a, b = torch.randn(6, 6), torch.randn(6, 6)
    result = uep.matmul(a, b, uep.UEPConfig(scheme="exact", value_threshold=0.5))
    torch.testing.assert_close(result, (a * (a.abs() > 0.5)) @ (b * (b.abs() > 0.5)))


@pytest.mark.parametrize(
    ("fields", "mean"),
    [
        ({"scheme": "uncoded"}, 2 * sum(1 / n for n in range(1, 10))),
        ({"scheme": "mds"}, 2 / 0.6 * sum(1 / n for n in range(7, 16))),
        ({"scheme": "weighted"}, 2 / 0.6 * sum(1 / n for n in range(1, 16))),
        ({"scheme": "repetition"}, 2 * sum(1 / n for n in range(1, 10))),
        ({"scheme": "mds", "charge_work": True}, 3 * 2 / 0.6 * sum(1 / n for n in range(7, 16))),
        (
            {"scheme": "mds", "charge_work": True, "partition": "cxr"},
            9 * 2 / 0.6 * sum(1 / n for n in range(7, 16)),
        ),
        (
            {"scheme": "mds", "charge_work": True, "encoding": "factored"},
            2 / 0.6 * sum(1 / n for n in range(7, 16)),
        ),
    ],
)
def test_a_product_ends_once_everything_is_decoded(fields, mean):
    times = [product.time for product in observed(1000, tmax=math.inf, **fields)]
    assert abs(statistics.fmean(times) - mean) < 4 * statistics.stdev(times) / math.sqrt(len(times))


def test_a_product_ends_at_the_deadline_at_the_latest():
    assert {product.time for product in observed(50)} == {0.5}
    assert {product.time for product in observed(5, scheme="exact")} == {0}


def test_dead_workers_starve_no_block_and_are_not_waited_for():
    products = observed(900, scheme="uncoded", tmax=math.inf, slowdowns=(math.inf,) * 3)
    assert all(product.replies == 6 and product.time < math.inf for product in products)
    for block in range(9):
        assert statistics.fmean(block in product.blocks for product in products) == pytest.approx(
            2 / 3, abs=0.065
        )


@pytest.mark.parametrize(
    "fields",
    [
        {"scheme": "uncoded", "tmax": 1},
        {"scheme": "repetition", "tmax": 1, "partition": "cxr"},
        {"scheme": "mds", "tmax": 3},
        {"scheme": "uncoded", "quorum": 3},
        {"scheme": "repetition", "quorum": 4, "tmax": 1},
        {"scheme": "now", "tmax": 4, "class_sizes": (3, 3, 3), "partition": "cxr"},
        {"scheme": "ew", "tmax": 4, "class_sizes": (3, 3, 3), "window_probs": (0.2, 0.3, 0.5)},
        {"scheme": "ew", "tmax": 4, "encoding": "factored", "window_probs": (0.1, 0.2, 0.7)},
        {"scheme": "mds", "tmax": 9, "charge_work": True},
    ],
    ids=str,
)
def test_rescaling_removes_the_bias_of_blocks_above_the_floor(fields):
    config = uep.UEPConfig(rescale=True, **fields)
    draws = torch.stack([uep.matmul(A, B, config) for _ in range(1200)])
    likely = (draws != 0).double().mean(0) > 0.15
    assert likely.sum() >= 27
    assert ((draws.mean(0) - A @ B).abs() < 4.5 * draws.std(0) / math.sqrt(1200))[likely].all()


def test_rescaling_divides_by_no_less_than_a_tenth():
    config = uep.UEPConfig(scheme="uncoded", tmax=0.05, rescale=True)
    gains = torch.stack([uep.matmul(A, B, config) / (A @ B) for _ in range(50)])
    assert gains.abs().round(decimals=6).unique().tolist() == [0, 10]


@pytest.mark.parametrize(
    ("a", "b", "error"),
    [
        (A, B[:3], ValueError),
        (A[0], B, ValueError),
        (A.long(), B.long(), TypeError),
        (A, B.float(), TypeError),
        ([[1]], B, TypeError),
    ],
)
def test_bad_operands_are_refused(a, b, error):
    with pytest.raises(error, match="operands must"):
        uep.matmul(a, b)


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("partition", ["rxc", "cxr"])
def test_with_no_norm_the_first_class_is_the_first_rows_whatever_their_size(partition, backend):
    a, only_first = (
        torch.diag(torch.arange(1.0, 10)).double(),
        {"window_probs": (1, 0, 0), "tmax": float("inf")},
    )
    for norm, kept in (("none", slice(3)), ("l1", slice(6, 9))):
        config = uep.UEPConfig(norm=norm, partition=partition, backend=backend, **only_first)
        wanted = torch.zeros_like(a)
        wanted[kept, kept] = (a @ a)[kept, kept]
        torch.testing.assert_close(uep.matmul(a, a, config), wanted)
        assert uep.analysis.class_energies(a, a, config)[0] == pytest.approx(float(wanted.square().sum()))
