"""`Trace`, `at_step`, `assigns_workers` and `overhead`."""

import dataclasses
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import uep_torch as uep
from uep_torch.registry import BUILT_IN

A = torch.randn(18, 18, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
#: In round r, all 23 workers take r + 1.
STAIRS = uep.Trace(np.arange(1, 4)[:, None] * np.ones(23))
RELIABLE = Path(__file__).parents[2] / "examples" / "reliable.py"


def product(config, step=None):
    with uep.observe() as seen:
        if step is None:
            uep.matmul(A, A, config)
        else:
            with uep.at_step(step):
                uep.matmul(A, A, config)
    return seen[0]


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN[1:])
def test_every_scheme_meets_the_steps_round(scheme, backend):
    config = uep.UEPConfig(scheme=scheme, latency=STAIRS, tmax=2.5, backend=backend)
    found = [product(config, step) for step in range(5)]
    assert [each.time for each in found] == [1, 2, 2.5, 1, 2]
    assert [each.replies > 0 for each in found] == [True, True, False, True, True]


@pytest.mark.parametrize("mode", ["eager", "compiled", "reentrant", "checkpoint"])
def test_all_products_of_a_step_meet_one_round(mode):
    model = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 2), torch.nn.Flatten(), torch.nn.Linear(8, 3))
    uep.convert(model, uep.UEPConfig(scheme="uncoded", latency=STAIRS, tmax=9), convolutions=True)
    call = {
        "eager": model,
        "compiled": torch.compile(model, backend="aot_eager", fullgraph=True),
    }.get(mode, lambda x: checkpoint(model, x, use_reentrant=mode == "reentrant"))
    for step in range(3):
        with uep.at_step(step), uep.observe() as seen:
            call(torch.randn(4, 1, 3, 3, requires_grad=True)).sum().backward()
        assert [each.time for each in seen] == [step + 1] * 4


def test_outside_a_step_the_seed_draws_the_round_and_other_latencies_ignore_the_step():
    config = uep.UEPConfig(scheme="uncoded", latency=STAIRS, tmax=9)
    counts = np.bincount([int(product(config).time) for _ in range(600)])[1:]
    assert (abs(counts - 200) < 4 * math.sqrt(600 * 2 / 9)).all()
    found = []
    for step in (None, 5):
        torch.manual_seed(1)
        found.append(product(uep.UEPConfig(tmax=3), step))
    assert found[0] == found[1]


def test_columns_are_cut_into_groups_that_play_in_turn_and_too_few_are_refused():
    trace = uep.Trace([[1] * 9 + [3] * 9, [2] * 9 + [4] * 9])
    config = uep.UEPConfig(scheme="uncoded", latency=trace, tmax=math.inf)
    assert [product(config, step).time for step in range(5)] == [1, 2, 3, 4, 1]
    with pytest.raises(ValueError, match="the trace has 18 workers, but 'matdot' needs 23"):
        uep.UEPConfig(scheme="matdot", latency=trace)


@pytest.mark.parametrize("columns", [10, 12, 15, 19])
def test_groups_wrap_round_so_that_each_column_plays_equally_often(columns):
    table = np.arange(1.0, 2 * columns + 1).reshape(2, columns)
    config = uep.UEPConfig(scheme="uncoded", latency=uep.Trace(table), tmax=math.inf)
    played = np.array([product(config, step).reply_times for step in range(2 * columns)])
    assert np.unique(played, return_counts=True)[1].tolist() == [9] * table.size
    arrivals = config.server.waiting.arrivals
    by_worker = np.array([arrivals.rounds[step] for step in range(len(arrivals.rounds))])
    assert arrivals.chances(7, np.ones(1))[:, 0] == pytest.approx((by_worker <= 7).mean(0))


def test_workers_that_are_slow_together_fail_a_code_that_independent_ones_do_not():
    times = np.where(np.arange(10)[:, None] == 0, 5.0, np.ones(15))
    replayed, drawn = (
        uep.UEPConfig(scheme="mds", latency=each, tmax=2)
        for each in (uep.Trace(times), uep.Empirical(times.ravel()))
    )
    assert [product(replayed, step).recovered for step in range(10)] == [0] + [1] * 9
    assert uep.analysis.decoding_probabilities(drawn)[0] > 0.999


class InOrder(uep.BlockCode):
    """Task w is block w. It notes the chances that it was built with."""

    assigns_workers, draws_windows = True, False

    @classmethod
    def default_workers(cls, blocks):
        return blocks

    def make_windows(self):
        self.seen = self.reply_chances.tolist()
        return np.eye(self.blocks, dtype=bool), np.ones(self.blocks)

    def assign(self, draws):
        return list(range(self.blocks))


FIRST_IS_LATE = {
    "trace": {"latency": uep.Trace([[5] + [1] * 8] * 2)},
    "slowdowns": {"latency": uep.Empirical([1]), "slowdowns": (5,)},
}


@pytest.mark.parametrize("fields", FIRST_IS_LATE.values(), ids=FIRST_IS_LATE)
def test_tasks_are_shuffled_unless_the_scheme_assigns_the_workers(fields):
    uep.register_scheme("in-order", InOrder)
    shuffled, assigned = (uep.UEPConfig(scheme=name, tmax=2, **fields) for name in ("uncoded", "in-order"))
    assert len({product(shuffled).blocks for _ in range(100)}) == 9
    assert {product(assigned).blocks for _ in range(20)} == {tuple(range(1, 9))}
    assert assigned.server.scheme.seen == [0] + [1] * 8
    with pytest.raises(ValueError, match=r"the closed forms assume .* use measured_loss"):
        uep.analysis.expected_loss(assigned, [1, 1, 1])


def test_reply_chances_need_assigns_workers():
    uep.register_scheme("forgetful", type("Forgetful", (InOrder,), {"assigns_workers": False}))
    with pytest.raises(ValueError, match="set assigns_workers = True"):
        product(uep.UEPConfig(scheme="forgetful"))


def test_a_sweep_of_deadlines_builds_the_scheme_for_each_and_the_example_beats_ew():
    runpy.run_path(str(RELIABLE))
    a = A * torch.tensor([10.0, 1, 0.1]).repeat_interleave(6)[:, None]
    config = uep.UEPConfig(scheme="reliable", slowdowns=(8,) * 10, tmax=math.inf)
    swept = uep.analysis.measured_loss(a, a.T, config, deadline=[1, 4], trials=100)
    alone = [
        uep.analysis.measured_loss(a, a.T, dataclasses.replace(config, tmax=t), trials=100) for t in (1, 4)
    ]
    ew = uep.analysis.measured_loss(a, a.T, dataclasses.replace(config, scheme="ew"), deadline=4, trials=100)
    assert swept.tolist() == pytest.approx(alone) and swept[1] < ew


@pytest.mark.parametrize("scheme", ["uncoded", "in-order"])
def test_rescale_is_unbiased_over_the_whole_trace(scheme):
    uep.register_scheme("in-order", InOrder)
    config = uep.UEPConfig(
        scheme=scheme, latency=uep.Trace([[1] * 9, [5] * 9, [5] * 9, [1] * 9]), tmax=2, rescale=True
    )
    total = 0
    for step in range(4):
        with uep.at_step(step):
            total += uep.matmul(A, A, config)
    torch.testing.assert_close(total / 4, A @ A)


@pytest.mark.parametrize(
    "call",
    [
        uep.analysis.decoding_probabilities,
        lambda config: uep.analysis.expected_loss(config, [1, 1, 1], received=3),
        lambda config: uep.analysis.shortest_deadline(config, [1, 1, 1], 0.5),
        lambda config: uep.analysis.optimal_window_probs(config, [1, 1, 1]),
    ],
)
def test_the_closed_forms_refuse_a_trace(call):
    with pytest.raises(ValueError, match="times are independent"):
        call(uep.UEPConfig(latency=STAIRS))


@pytest.mark.parametrize("latency", [uep.Trace([[1, math.inf] * 8]), uep.Empirical([1, math.inf])], ids=repr)
def test_a_config_with_measured_times_survives_asdict_and_a_safe_load(latency):
    config = uep.UEPConfig(latency=latency, charge_work=True, overhead=0.5)
    torch.save([config, dataclasses.asdict(config)["latency"]], "config.pt")
    assert uep.UEPConfig(**dataclasses.asdict(config)) == config == torch.load("config.pt")[0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 2], "use Empirical"),
        ([[1, 2], [3]], "every worker in every round"),
        ([[1, math.nan]], "worker 1 has nan in round 0"),
        ([[1], [-1]], "worker 0 has -1 in round 1"),
        ([[math.inf]], "one finite time"),
        ([["1"]], "table of numbers"),
        ("times.csv", "from_file"),
    ],
)
def test_a_bad_table_is_refused(times, message):
    with pytest.raises(ValueError, match=message):
        uep.Trace(times)


@pytest.mark.parametrize(
    ("fields", "work"),
    [({"scheme": "mds"}, 3), ({"scheme": "mds", "encoding": "factored", "sample": 1 / 3}, 1 / 3)],
    ids=str,
)
@pytest.mark.parametrize("overhead", [0, 0.6, 1])
def test_the_overhead_is_the_part_of_a_tasks_time_that_does_not_follow_its_work(fields, work, overhead):
    config = uep.UEPConfig(latency=STAIRS, tmax=math.inf, charge_work=True, overhead=overhead, **fields)
    assert product(config, 1).time == pytest.approx(2 * (overhead + (1 - overhead) * work))


def test_the_closed_forms_count_the_overhead():
    config = uep.UEPConfig(scheme="mds", tmax=6, charge_work=True, overhead=0.5)
    wanted = uep.analysis.decoding_probabilities(uep.UEPConfig(scheme="mds", tmax=6 / 2))
    assert uep.analysis.decoding_probabilities(config) == pytest.approx(wanted)


@pytest.mark.parametrize(("fields", "message"), [({}, "needs charge_work"), ({"overhead": 2}, "from 0 to 1")])
def test_a_bad_overhead_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        uep.UEPConfig(**{"overhead": 0.5, **fields})
