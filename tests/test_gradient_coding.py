import itertools
import math
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import uep_torch as uep
from uep_torch.backends.in_process import simulate_outcome
from uep_torch.coding.codec import Codec
from uep_torch.kernels.matrices import Matrices
from uep_torch.product import prepare

CODES = [
    "exact",
    "uncoded",
    "repetition",
    "mds",
    "now",
    "ew",
    "weighted",
    "importance",
    "cyclic",
    "fractional",
    "song-choi",
]


@pytest.fixture(autouse=True)
def song_choi(isolated):
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / "song_choi.py"))


def weights(config, importance=None, count=27, dtype=torch.float64):
    """Each example's weight in the gradient."""
    losses = torch.rand(count, dtype=dtype, requires_grad=True)
    return torch.autograd.grad(uep.coded_mean(losses, config, importance=importance), losses)[0] * count


@pytest.mark.parametrize("scheme", CODES[1:])
def test_it_gives_what_a_server_decodes_from_each_workers_own_gradient(scheme):
    model = nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    x, y, count = torch.randn(23, 4).double(), torch.randint(3, (23,)), 23
    config, decoded_any = uep.UEPConfig(scheme=scheme, tmax=4, partition="cxr", slowdowns=(3, 2)), False

    def gradient(loss):
        return torch.cat([each.flatten() for each in torch.autograd.grad(loss, list(model.parameters()))])

    for seed in range(4):
        losses = F.cross_entropy(model(x), y, reduction="none")
        torch.manual_seed(seed)
        found = gradient(uep.coded_mean(losses, config, importance=losses))
        # The same draw. With the examples' numbers as B, a task shows which examples its worker holds.
        torch.manual_seed(seed)
        a = (losses.detach() / losses.detach().max())[None]
        _, server, plan = prepare(
            Matrices(a, torch.ones_like(a.T), "step"), config, int(torch.randint(1 << 62, ()))
        )
        codec = Codec(a, torch.eye(count).double(), server.scheme, plan)
        outcome, replies = simulate_outcome(server, plan), {}
        for worker in outcome.replies:
            coefficients = torch.mm(*codec.tasks[worker])[0] / a[0]
            own = coefficients.nonzero()[:, 0]
            own_losses = F.cross_entropy(model(x[own]), y[own], reduction="none")
            replies[worker] = gradient(own_losses @ coefficients[own] / count)[None]
        if outcome.parts:
            wide = type(plan)(
                **{
                    **{name: getattr(plan, name) for name in plan.__dataclass_fields__},
                    "shape": (1, count, len(found)),
                }
            )
            wanted, decoded_any = codec.decode(replies, outcome._replace(plan=wide))[0], True
        torch.testing.assert_close(found, wanted if outcome.parts else torch.zeros_like(found))
    assert decoded_any


@pytest.mark.parametrize("fields", [{}, {"sample": 0.5}, {"charge_work": True, "overhead": 0.5}], ids=str)
@pytest.mark.parametrize("scheme", CODES)
def test_both_backends_give_the_same_weights_and_the_value_is_the_mean(scheme, fields):
    found = []
    for backend in ("simulated", "coded"):
        torch.manual_seed(1)
        config = uep.UEPConfig(scheme=scheme, tmax=5, backend=backend, **fields)
        found.append([weights(config, torch.rand(count).double(), count) for count in (4, 27, 27)])
    torch.testing.assert_close(*found)
    losses = torch.rand(7)
    assert torch.equal(uep.coded_mean(losses, config), losses.mean())


@pytest.mark.parametrize(
    "fields",
    [
        {"scheme": "uncoded", "rescale": True, "tmax": 0.3},  # a chance of 0.14
        {"scheme": "uncoded", "rescale": True, "tmax": 2},
        {"scheme": "importance", "quorum": 2},
        {"scheme": "exact", "sample": 1 / 3},
        {"scheme": "song-choi", "tmax": 2, "slowdowns": (4, 4, 0.5, math.inf)},
    ],
    ids=str,
)
def test_the_unbiased_codes_give_every_example_a_mean_weight_of_one(fields):
    config, importance = uep.UEPConfig(**fields), torch.linspace(1, 3, 27)
    found = torch.stack([weights(config, importance) for _ in range(1500)])
    assert ((found.mean(0) - 1).abs() < 4 * found.std(0) / math.sqrt(1500)).all() and found.std(0).max() < 3


def test_song_choi_gives_a_worker_a_part_in_proportion_to_its_odds():
    trace = uep.Trace(np.where(np.arange(10)[:, None] < [5, 2, 0], 9.0, 1.0))  # late 50 %, 20 % and never
    config = uep.UEPConfig(
        scheme="song-choi", options={"floor": 0.1, "parts": 14}, workers=3, latency=trace, tmax=2
    )
    with uep.at_step(9):
        assert weights(config, count=14).tolist() == pytest.approx([2] + [1.25] * 4 + [1] * 9)


def test_the_most_important_examples_are_protected_and_a_loss_may_be_zero():
    config = uep.UEPConfig(window_probs=(1, 0, 0), tmax=math.inf)
    assert weights(config, torch.tensor([0.0, -3, 1, 0, 2, 0]), 6).tolist() == [0, 1, 0, 0, 1, 0]
    for importance in (torch.zeros(27), torch.eye(27)[0]):
        found = weights(uep.UEPConfig(scheme="weighted", tmax=math.inf, backend="coded"), importance)
        torch.testing.assert_close(found, torch.ones(27).double())


def test_it_is_one_product_that_meets_the_steps_round_and_pays_the_overhead():
    config = uep.UEPConfig(
        scheme="cyclic", latency=uep.Trace([[1] * 9, [2] * 9]), tmax=9, charge_work=True, overhead=0.5
    )
    with uep.observe() as seen, uep.at_step(1):
        weights(config)
    assert [(each.kind, each.layer, each.needed, each.time) for each in seen] == [("step", None, 8, 2 * 1.5)]


def test_it_works_under_autocast_and_grad_scaler_and_compiled():
    model, config = nn.Linear(4, 3), uep.UEPConfig(scheme="mds", tmax=math.inf, backend="coded")
    x, scaler = torch.randn(18, 4), torch.amp.GradScaler("cpu", 8.0)
    optimizer = torch.optim.SGD(model.parameters(), 0)
    with torch.autocast("cpu", torch.bfloat16):
        losses = model(x).square().mean(1)
        (wanted,) = torch.autograd.grad(losses.mean(), model.weight, retain_graph=True)
        scaler.scale(torch.compile(uep.coded_mean, backend="aot_eager")(losses, config)).backward()
    scaler.step(optimizer), scaler.update()
    torch.testing.assert_close(model.weight.grad, wanted)
    scaler.scale(uep.coded_mean((model(x) * math.inf).sum(1), uep.UEPConfig(tmax=0))).backward()
    scaler.step(optimizer), scaler.update()
    assert scaler.get_scale() == 4


@pytest.mark.parametrize("scheme", CODES)
def test_a_batch_of_65536_adds_under_50_megabytes(scheme):
    config, importance = uep.UEPConfig(scheme=scheme, tmax=9, charge_work=True), torch.rand(65_536)
    tracemalloc.start()
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        weights(config, importance, 65_536, torch.float32)
    of_numpy = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    events = sorted(
        (e.start_ns(), e.nbytes()) for e in profile.kineto_results.events() if e.name() == "[memory]"
    )
    assert 0 < max(itertools.accumulate(size for _, size in events)) + of_numpy < 50e6


@pytest.mark.parametrize(
    ("losses", "fields", "importance", "message"),
    [
        (torch.ones(()), {}, None, "reduction='none'"),
        (torch.ones(3, 2), {}, None, "take each example's mean"),
        (torch.ones(3), {}, torch.ones(3, 1), r"the losses' shape, \(3,\), not \(3, 1\)"),
        (torch.ones(3), {}, [1, 2, 3], "must be a tensor"),
        (torch.ones(3), {"scheme": "matdot"}, None, "no gradient code"),
        (torch.ones(3), {"grad_threshold": 1e-3}, None, "drop the thresholds"),
        (torch.ones(3), {"encoding": "factored"}, None, "use 'stacked'"),
    ],
)
def test_bad_arguments_are_refused(losses, fields, importance, message):
    with pytest.raises(ValueError, match=message):
        uep.coded_mean(losses, uep.UEPConfig(**fields), importance=importance)


def test_torch_func_passes_through_a_lossless_mean():
    mean = torch.func.grad(lambda losses: uep.coded_mean(losses, uep.UEPConfig(scheme="exact")))
    assert torch.func.vmap(mean)(torch.ones(3, 2)).tolist() == [[0.5, 0.5]] * 3
