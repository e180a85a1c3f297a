"""`GradientCode`, held to its field's closed forms."""

import csv
import itertools
import math
import runpy
import statistics
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.coding import least_squares
from uep_torch.registry import BUILT_IN

INF = math.inf


def config(scheme, workers, stragglers=None, decoder=None, **fields):
    options = {
        name: each for name, each in (("stragglers", stragglers), ("decoder", decoder)) if each is not None
    }
    return uep.UEPConfig(scheme=scheme, workers=workers, options=options, **fields)


def own(matrix, factors=None, **fields):
    methods = {"matrix": lambda self, rng: matrix, **({"factors": factors} if factors else {})}
    uep.register_scheme("own", type("Own", (uep.GradientCode,), {"__module__": __name__, **methods}))
    return uep.UEPConfig(scheme="own", **{"workers": len(matrix), **fields})


def step(config, count, dtype=torch.float64):
    """Each example's weight, and the product."""
    losses = torch.ones(count, dtype=dtype, requires_grad=True)
    with uep.observe(error=True) as seen:
        return torch.autograd.grad(uep.coded_mean(losses, config), losses)[0].numpy() * count, seen[0]


def in_order(*times):
    return {"latency": uep.Trace([list(times)]), "tmax": INF}


def assert_mean(values, wanted):
    assert abs(statistics.fmean(values) - wanted) < 4 * statistics.stdev(values) / math.sqrt(len(values))


@pytest.mark.parametrize(("workers", "holders", "replies"), [(30, 5, 8), (12, 2, 6), (20, 1, 15)])
def test_fractionals_error_is_the_chance_that_a_part_has_no_reply(workers, holders, replies):
    code, wanted = (
        config("fractional", workers, holders - 1, quorum=replies),
        math.comb(workers - holders, replies) / math.comb(workers, replies),
    )
    errors = [step(code, workers)[1].error ** 2 for _ in range(600)]
    assert_mean(errors, wanted) if holders > 1 else np.testing.assert_allclose(errors, wanted)


@pytest.mark.parametrize(
    ("fields", "replies", "load"),
    [
        ({"scheme": "fractional", "stragglers": 0, "decoder": "one-step", "quorum": 20}, 20, 1),
        ({"scheme": "fractional", "stragglers": 0, "tmax": INF, "charge_work": True}, 30, 1),
        ({"scheme": "cyclic", "stragglers": 5, "tmax": INF}, 25, 1),
        ({"scheme": "cyclic", "stragglers": 5, "tmax": INF, "charge_work": True}, 25, 6),
        ({"scheme": "fractional", "stragglers": 4, "quorum": 3, "charge_work": True}, 3, 5),
    ],
)
def test_waiting_for_k_of_w_workers_takes_a_harmonic_sum(fields, replies, load):
    code = config(workers=30, **fields)
    assert_mean(
        [step(code, 30)[1].time for _ in range(400)], 2 * load * sum(1 / i for i in range(31 - replies, 31))
    )


@pytest.mark.parametrize(("workers", "stragglers"), [(9, 0), (9, 8), (18, 8), (30, 10), (256, 1), (256, 15)])
def test_cyclic_is_exact_on_a_float32_model_from_any_enough_replies(workers, stragglers):
    rng, model, x = np.random.default_rng(0), torch.nn.Linear(3, 1), torch.randn(256, 3)
    late = [(start + np.arange(stragglers)) % workers for start in range(0, workers, 1 + workers // 16)]
    late += [rng.permutation(workers)[:stragglers] for _ in range(10)]
    times = [np.where(np.isin(np.arange(workers), each), INF, 1) for each in late]
    code = config("cyclic", workers, stragglers, latency=uep.Trace(times), tmax=INF)
    scheme, wanted = code.server.scheme, torch.autograd.grad(model(x).square().mean(), model.weight)[0]
    matrix = scheme.matrix(np.random.default_rng(0))
    assert all(
        np.flatnonzero(np.roll(row, -w)).tolist() == [*range(stragglers + 1)] for w, row in enumerate(matrix)
    )
    for number in range(len(late)):
        with uep.at_step(number), uep.observe() as seen:
            found = torch.autograd.grad(uep.coded_mean(model(x).square()[:, 0], code), model.weight)[0]
        assert (found - wanted).norm() < 1e-5 * wanted.norm() and seen[0].recovered == 1
        replied = sorted(seen[0].replied)  # `coded_mean` trusts the construction, so check that too
        assert (
            len(replied) == workers - stragglers
            and np.abs(scheme.factors(replied) @ matrix[replied] - 1).max() < 1e-7
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("stragglers", [1, 3, 8])
def test_in_a_product_cyclic_is_enough_only_if_it_is_accurate(stragglers, dtype):
    a, b, code = (
        torch.randn(3, 20, dtype=dtype),
        torch.randn(20, 2, dtype=dtype),
        config("cyclic", 9, stragglers),
    )
    scheme, plan = code.server.scheme, code.server.plan(0, "matmul", (3, 20, 2), dtype)
    tasks, state = scheme.encode(a, b, plan)
    sets = [list(each) for each in itertools.combinations(range(9), 9 - stragglers)]
    enough = [each for each in sets if scheme.enough(each, plan)]
    assert len(enough) == len(sets) or (dtype == torch.float32 and len(enough) > 0.9 * len(sets))
    for replied in enough:
        decoded = scheme.decode({worker: torch.mm(*tasks[worker]) for worker in replied}, state)
        assert (decoded - a @ b).norm() < (1e-3 if dtype == torch.float32 else 1e-10) * (a @ b).norm()


@pytest.mark.parametrize("sparse", [False, True])
def test_the_optimal_decoder_is_least_squares_even_with_repeated_and_empty_rows(monkeypatch, sparse):
    if sparse:
        monkeypatch.setattr(least_squares, "_MOST_DENSE", 0), monkeypatch.setattr(least_squares, "_SPARSE", 1)
    rows = np.random.default_rng(0).standard_normal((6, 7)) * (np.eye(6, 7) + np.eye(6, 7, 1))
    matrix = np.concatenate([rows, rows[:2] * 1000, np.zeros((1, 7))])
    for quorum in range(1, 10):
        weights, product = step(own(matrix, quorum=quorum, charge_work=True), 7)
        held = matrix[list(product.replied)]
        np.testing.assert_allclose(weights, np.linalg.pinv(held) @ held @ np.ones(7), atol=1e-6)
        assert product.recovered == pytest.approx(min(held.any(0).sum(), 6) / 7)


def test_workers_keep_their_parts_and_k_sync_gives_them_a_mean_weight_of_one():
    weights, product = step(config("fractional", 4, 0, "one-step", slowdowns=(1, INF), tmax=INF), 9)
    np.testing.assert_allclose(weights, np.array([1, 1, 0, 0, 1, 1, 1, 1, 1]) * 4 / 3)
    assert sorted(product.replied) == [0, 2, 3] and product.recovered == 0.75
    weights, product = step(config("fractional", 7, 2, **in_order(INF, INF, INF, INF, 3, 1, 2)), 4)
    assert weights.tolist() == [0, 0, 1, 1] and (product.replied, product.reply_times) == (
        (5, 6, 4),
        (1, 2, 3),
    )


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_only_the_optimal_decoder_ends_its_wait_early(backend):
    found = [
        step(config("fractional", 4, 1, each, backend=backend, **in_order(1, 3, 2, 4)), 4)[1]
        for each in ("optimal", "one-step")
    ]
    assert [(each.time, each.needed, each.replies, each.recovered) for each in found] == [
        (2, 2, 4, 1),
        (4, 4, 4, 1),
    ]


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_a_decoder_of_ones_own_gets_the_replies_that_were_in_when_the_wait_ended(backend):
    def factors(self, replied):
        assert replied == sorted(replied)
        return [1.0] * len(replied)

    matrix, eye = [[1, 0], [1, 0], [0, 1], [0, 1], [1, 1]], torch.eye(2).double()
    for times, wanted, needed in [((4, 2, 1, 3, 5), 1, 2), ((1, 2, 3, 4, 5), 3, 5)]:
        code = own(matrix, factors, backend=backend, **in_order(*times))
        weights, product = step(code, 2)
        assert weights.tolist() == [wanted] * 2 and (product.needed, product.time) == (needed, needed)
        torch.testing.assert_close(uep.matmul(eye, eye, code), wanted * eye)  # with nothing observing


@pytest.mark.parametrize(
    ("matrix", "fields", "message"),
    [
        (np.ones((3, 2)), {"workers": 4}, "a row for each of 4 workers, not the shape"),
        (np.ones(3), {}, "not the shape"),
        (np.ones((3, 0)), {}, "not the shape"),
        ([[1], [1, 2]], {}, "not list"),
        (np.ones((2, 2), complex), {}, "real or boolean"),
        ([[1, math.nan]], {}, "nan for worker 0 and part 1"),
        ([[1, 0], [1, 0]], {}, "part 1 to no worker"),
        ([[1, -1]], {"options": {"decoder": "one-step"}}, "negative entries"),
        ([[1]], {"options": {"decoder": "best"}}, "unknown decoder"),
        ([[1]], {"options": {"code_seed": -1}}, "code_seed must be"),
    ],
)
def test_a_bad_code_is_refused_when_the_config_is_built(matrix, fields, message):
    with pytest.raises(ValueError, match=message):
        own(matrix, **fields)


def test_bad_factors_stragglers_and_a_biased_rescale_are_refused():
    with pytest.raises(ValueError, match="Own, factors must return a finite number for each"):
        step(own(np.eye(2), lambda self, replied: [1] * 3, tmax=INF), 2)
    with pytest.raises(ValueError, match="stragglers must be from 0 to 8"):
        config("cyclic", None, 9)
    biased = config("cyclic", 4, 2, rescale=True)
    with pytest.raises(ValueError, match="not every worker holds every part"):
        step(biased, 4)
    unbiased = config("cyclic", 4, 3, rescale=True, tmax=0.2)
    assert_mean([step(unbiased, 4)[0][0] for _ in range(400)], 1)


def test_an_exception_in_a_code_is_reported_with_its_method_and_line():
    class Faulty(uep.GradientCode):
        def matrix(self, rng):
            return self.options["load"]

    uep.register_scheme("faulty", Faulty)
    with pytest.raises(ValueError, match=r"Faulty, matrix raised KeyError: 'load' \(test_\w+.py, line \d+\)"):
        uep.UEPConfig(scheme="faulty")
    with pytest.raises(ValueError, match=r"Own, factors raised LinAlgError: .* \(test_\w+.py, line"):
        step(own(np.eye(2), lambda self, replied: np.linalg.inv(np.ones((1, 2))), tmax=INF), 2)


def test_the_matrix_is_made_once_from_code_seed_and_the_grid_plays_no_part():
    drawn = []
    bernoulli = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "bernoulli.py"))["Bernoulli"]
    matrix = lambda self, rng: drawn.append(bernoulli.matrix(self, rng)) or drawn[-1]  # noqa: E731
    uep.register_scheme("own", type("Own", (bernoulli,), {"matrix": matrix}))
    for seed in (0, 0, 1):
        code = uep.UEPConfig(scheme="own", workers=100, quorum=80, grid=(50, 50), options={"code_seed": seed})
        step(code, 100), step(code, 200), uep.matmul(torch.ones(2, 2), torch.ones(2, 2), code)
    assert [(each == drawn[0]).all() for each in drawn] == [True, True, False]
    assert step(uep.UEPConfig(scheme="cyclic", class_sizes=(20,)), 20)[1].workers == 20


def test_a_batch_with_fewer_examples_than_parts_gets_one_warning():
    code = config("cyclic", 30)
    with warnings.catch_warnings(record=True, action="always") as warned:
        step(code, 30), step(code, 29), step(code, 29)
    assert ["30 parts, but the batch only 29" in str(each.message) for each in warned] == [True]


def test_thousands_of_workers_are_decoded_without_a_dense_solve():
    weights, product = step(config("cyclic", 1500, 3, quorum=1400), 1500)
    assert 0 < product.error < 0.5 and weights.mean() == pytest.approx(
        np.square(weights).mean()
    )  # a projection


def test_class_sizes_set_the_blocks_of_an_older_scheme_for_coded_mean_alone():
    code = uep.UEPConfig(scheme="uncoded", class_sizes=(20,), quorum=15)
    weights, product = step(code, 20)
    assert (product.workers, weights.sum()) == (20, pytest.approx(15))
    for use in (
        lambda: uep.UEPLinear(2, 2, config=code),
        lambda: uep.matmul(torch.eye(2), torch.eye(2), code),
    ):
        with pytest.raises(ValueError, match="Only coded_mean ignores the grid"):
            use()


@pytest.mark.parametrize("fields", [{"tmax": 3}, {"quorum": 7, "charge_work": True}, {"tmax": INF}], ids=str)
@pytest.mark.parametrize("scheme", BUILT_IN[1:])
def test_every_scheme_says_who_replied_and_when(scheme, fields):
    for backend in ("simulated", "coded"):
        with uep.observe() as seen:
            uep.matmul(
                torch.ones(9, 9), torch.ones(9, 9), uep.UEPConfig(scheme=scheme, backend=backend, **fields)
            )
        (product,), times = seen, seen[0].reply_times
        assert len(set(product.replied)) == len(times) == product.replies > 0 and list(times) == sorted(times)
        assert sum(each <= product.time for each in times) == product.needed
        assert scheme != "uncoded" or sorted(product.replied) == list(product.blocks)


def test_the_loss_command_draws_the_weights_error_and_fractionals_closed_form(uep_command):
    entries = "fractional:stragglers=2 fractional:stragglers=2,decoder=one-step,label=B cyclic ew"
    printed = uep_command("loss --level step --workers 10 --trials 150 --deadlines 0.5 2 --schemes", entries)
    rows = list(csv.DictReader(Path("runs/loss/loss.csv").read_text().splitlines()))
    for row in rows:
        assert bool(row["closed_form"]) == (row["scheme"] == "fractional")
        if row["closed_form"]:
            assert (
                abs(float(row["loss"]) - float(row["closed_form"])) < 4 * float(row["standard_error"]) + 0.01
            )
    assert float(rows[2]["closed_form"]) == pytest.approx(
        (2 * math.comb(7, 2) + math.comb(6, 2)) / 3 / math.comb(10, 2)
    )
    assert "equal work takes" in printed and "33.3%" in printed
    assert "needs no matrices" in uep_command("loss --level step --matrices mnist", status=1)


def test_a_comparison_is_on_one_clock_or_says_that_it_is_not(uep_command):
    command = "compare --offline --level step --max-steps 1 --seeds 0 --jobs 1 --charge-work --schemes"
    entries = "cyclic:stragglers=5,tmax=inf fractional:stragglers=0,decoder=one-step,quorum=20,label=K-sync"
    printed = uep_command(command, entries, "ew:quorum=9 --workers 30")
    assert "equal work" not in printed and "| cyclic-stragglers5-tmaxinf-level-step-workers30-" in printed
    assert "equal work takes" in uep_command(command, "cyclic --quorum 5 --workers 9 30")
