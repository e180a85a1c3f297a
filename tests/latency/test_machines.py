"""Machines that do several tasks in turn."""

import dataclasses
import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.registry import BUILT_IN

A = torch.randn(36, 36, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
FINE = {"grid": (6, 6), "class_sizes": (4, 8, 24)}
CONSTANT = uep.Empirical([1.0])


def products(count=1, **fields):
    config = uep.UEPConfig(**{"tmax": math.inf, **fields})
    with uep.observe() as seen:
        for _ in range(count):
            uep.matmul(A, A, config)
    return seen


def times_by_task(product):
    times = np.full(product.workers, np.inf)
    times[list(product.replied)] = product.reply_times
    return times


@pytest.mark.parametrize(
    ("latency", "shift", "scale", "blocks", "tasks", "mean"),
    [
        (uep.Exponential(0.5), 0, 2, 9, 15, 2.89),
        (uep.Exponential(0.5), 0, 2, 36, 120, 1.03),
        (uep.ShiftedExponential(1, 1), 1, 1, 9, 15, 3.11),
        (uep.ShiftedExponential(1, 1), 1, 1, 36, 120, 2.02),
    ],
)
def test_mds_waits_for_the_kth_task_that_ends(latency, shift, scale, blocks, tasks, mean):
    machines = (shift + np.random.default_rng(0).exponential(scale, (40_000, 15, 1))) * 15 / blocks
    ends = (machines * np.arange(1, tasks // 15 + 1)).reshape(-1, tasks)
    wanted = np.sort(ends)[:, blocks - 1]
    assert wanted.mean() == pytest.approx(mean, abs=0.02)
    grid = (math.isqrt(blocks),) * 2
    found = [
        p.time for p in products(500, scheme="mds", grid=grid, workers=tasks, machines=15, latency=latency)
    ]
    assert np.mean(found) == pytest.approx(wanted.mean(), abs=4 * wanted.std() / math.sqrt(500))


@pytest.mark.parametrize("overhead", [0, 0.4, 1])
def test_a_task_ends_after_the_work_of_its_queue_and_the_overhead_counts_once(overhead):
    fields = {"workers": 14, "machines": 4, "charge_work": True, "overhead": overhead, "omega": 0.5}
    config = uep.UEPConfig(scheme="ew", latency=CONSTANT, **fields)
    plan = config.server.plan(3, "matmul", (9, 9, 9), torch.float64)
    assert plan.windows == sorted(plan.windows) and len(set(plan.windows)) == 3
    work = np.array([1, 2, 3])[plan.windows]  # the tile rows of each window
    wanted = [2 * (overhead + (1 - overhead) * work[task % 4 : task + 1 : 4].sum()) for task in range(14)]
    assert config.server.times(plan, config.server.work(plan.shape)) == pytest.approx(wanted)


@pytest.mark.parametrize(
    "fields",
    [{}, {"charge_work": True}, {"charge_work": True, "overhead": 1}, {"slowdowns": (9, 2)}],
    ids=str,
)
@pytest.mark.parametrize("wait", [{}, {"quorum": 7}, {"tmax": 2}], ids=str)
def test_no_task_counts_before_an_earlier_one_of_its_queue(fields, wait):
    for product in products(40, scheme="now", workers=22, machines=5, **fields, **wait):
        assert all(task < 5 or task - 5 in product.replied[:at] for at, task in enumerate(product.replied))
        assert product.replies == wait.get("quorum", product.replies)


@pytest.mark.parametrize("scheme", ["now", "ew"])
def test_with_queues_the_same_windows_are_drawn_and_sorted(scheme):
    plain, queued = (
        uep.UEPConfig(scheme=scheme, machines=machines)
        .server.plan(5, "matmul", (9, 9, 9), torch.float32)
        .windows
        for machines in (None, 5)
    )
    assert queued == sorted(plain) != plain


def test_a_dead_machine_loses_one_whole_queue_which_varies():
    lost = set()
    for product in products(30, scheme="mds", workers=14, machines=4, slowdowns=(math.inf,)):
        missing = sorted(set(range(14)) - set(product.replied))
        assert missing == list(range(missing[0], 14, 4))
        lost.add(missing[0])
    assert lost == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("workers", "machines", "is_lossless"), [(13, 4, True), (12, 5, True), (11, 4, False)]
)
def test_it_is_lossless_only_if_the_longest_queue_may_die(workers, machines, is_lossless):
    config = uep.UEPConfig(scheme="mds", workers=workers, machines=machines, slowdowns=(math.inf,))
    assert config.lossless == is_lossless


def test_machines_beyond_the_tasks_are_idle_and_count_in_omega():
    seen = products(200, scheme="uncoded", machines=12, latency=CONSTANT, omega=1, slowdowns=(5,) * 3)
    assert np.mean([times_by_task(each) == 5 for each in seen]) == pytest.approx(3 / 12, abs=0.03)
    assert uep.UEPConfig(scheme="uncoded", machines=12).server.waiting.arrivals.omega == 9 / 12


def test_a_traces_columns_are_the_machines():
    trace = uep.Trace([[1.0, 10, 100], [2, 20, 200]])
    with uep.at_step(1):
        seen = products(20, scheme="mds", workers=9, machines=3, latency=trace)
    firsts = [tuple(times_by_task(each)[:3]) for each in seen]
    assert {tuple(sorted(each)) for each in firsts} == {(2, 20, 200)} and len(set(firsts)) > 1
    assert times_by_task(seen[0]).tolist() == np.outer([1, 2, 3], firsts[0]).ravel().tolist()
    with pytest.raises(ValueError, match="fewer machines"):
        uep.UEPConfig(scheme="mds", machines=4, latency=trace)


def test_a_scheme_that_assigns_workers_keeps_its_machines_and_is_told_each_tasks_chance():
    uep.register_scheme("assigned", type("Assigned", (uep.BlockCode,), {"assigns_workers": True}))
    fields = {"scheme": "assigned", "workers": 5, "machines": 2, "slowdowns": (3,), "omega": 1}
    assert times_by_task(products(latency=CONSTANT, **fields)[0]).tolist() == [3, 1, 6, 2, 9]
    chances = uep.UEPConfig(tmax=2, **fields).server.scheme.reply_chances
    assert chances == pytest.approx(1 - np.exp(-0.5 * 2 / np.array([3, 1, 6, 2, 9])))


def test_rescale_estimates_its_chances_and_the_closed_forms_refuse():
    config = uep.UEPConfig(scheme="now", workers=45, machines=5, tmax=3, rescale=True)
    with pytest.raises(ValueError, match="each machine has one task"):
        uep.analysis.decoding_probabilities(config)
    found = torch.stack([uep.matmul(A[:6], A[:, :6], config) for _ in range(1500)])
    allowed = 4.5 * found.std(0) / math.sqrt(len(found)) + 1e-9
    assert ((found.mean(0) - A[:6] @ A[:, :6]).abs() <= allowed).all() and not found.all()


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", ["importance", "weighted"])
def test_the_samplers_stay_unbiased_although_the_first_tasks_reply_most(scheme, backend):
    config, x = (
        uep.UEPConfig(scheme=scheme, machines=5, quorum=5, backend=backend),
        torch.eye(9, requires_grad=True),
    )
    layer = uep.UEPLinear(9, 9, config=config)
    torch.nn.init.eye_(layer.weight)
    found = torch.stack(
        [torch.stack(torch.autograd.grad(layer(x), (x, layer.weight), torch.eye(9))) for _ in range(400)]
    )
    diagonals = found.diagonal(0, 2, 3)
    assert ((diagonals.mean(0) - 1).abs() < 4.5 * diagonals.std(0) / math.sqrt(400)).all()


def test_rescale_is_refused_for_a_users_estimate_from_queues(halves):
    uep.register_scheme("estimate", type("Estimate", (halves,), {"share": lambda self, replied, plan: 0.5}))
    with pytest.raises(ValueError, match="drop rescale or machines"):
        uep.matmul(A, A, uep.UEPConfig(scheme="estimate", machines=5, rescale=True))


def test_coded_mean_counts_the_tasks_that_have_ended():
    losses = torch.ones(18, requires_grad=True)
    config = uep.UEPConfig(scheme="uncoded", machines=3, latency=CONSTANT, tmax=2.5)
    uep.coded_mean(losses, config).backward()
    assert (18 * losses.grad).tolist() == pytest.approx([1] * 12 + [0] * 6)


@pytest.mark.parametrize(
    "fields", [{}, {"charge_work": True, "overhead": 0.3, "slowdowns": (4, math.inf)}], ids=str
)
@pytest.mark.parametrize("scheme", [name for name in BUILT_IN if name not in ("cyclic", "fractional")])
def test_a_machine_for_each_task_changes_no_bit(scheme, fields):
    config, found = uep.UEPConfig(scheme=scheme, tmax=3, **fields), []
    for machines in (None, config.server.scheme.workers or 1):
        torch.manual_seed(0)
        with uep.observe() as seen:
            found.append(
                (
                    [
                        uep.matmul(A, A, dataclasses.replace(config, machines=machines)).tolist()
                        for _ in range(5)
                    ],
                    seen,
                )
            )
    assert found[0] == found[1]


@pytest.mark.parametrize("scheme", ["ew", "mds", "importance"])
def test_both_backends_agree(scheme):
    found = []
    for backend in ("simulated", "coded"):
        torch.manual_seed(0)
        config = uep.UEPConfig(scheme=scheme, workers=120, machines=15, tmax=2, backend=backend, **FINE)
        found.append(uep.matmul(A, A, config))
    torch.testing.assert_close(*found)
    assert found[0].any()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"scheme": "cyclic", "machines": 3}, "drop machines"),
        ({"machines": 0}, "machines must be a whole number"),
        ({"machines": 2, "slowdowns": (1, 2, 3)}, "only 2 machines"),
    ],
)
def test_what_cannot_be_queued_is_refused(fields, words):
    with pytest.raises(ValueError, match=words):
        uep.UEPConfig(**fields)


def test_a_run_is_named_by_its_machines_and_its_last_layer_has_them_too(uep_command):
    flags = (
        "--scheme ew --workers 30 --machines 12 --slowdowns 2 2 2 2 2 2 2 2 2 2 --last-weight-scheme uncoded"
    )
    assert "machines12" in uep_command("train mnist --offline --max-steps 2 --tmax 4", flags)


def test_a_finer_grid_on_measured_times_has_a_clock_of_its_own_until_it_has_an_omega(uep_command, tmp_path):
    uep.Empirical([1.0, 2.0]).save(tmp_path / "times.csv")
    command = "loss --trials 2 --latency empirical:times.csv --schemes uncoded"
    assert "omega in proportion" in uep_command(command, "--grid 3 3 --grid 6 6")
    assert "cannot be compared" not in uep_command(command, "repetition --out other")
