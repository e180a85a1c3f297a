import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import uep_torch as uep
from tests.variants import VARIANTS
from uep_torch.coding.codec import Codec
from uep_torch.kernels import helper
from uep_torch.registry import SCHEMES

#: As for small CPU operands, for large ones, and for those on an accelerator.
ROUTES = [("SMALL", helper.SMALL), ("SMALL", 0), ("is_readable", lambda *_, **__: False)]


@st.composite
def configs(draw):
    grid = draw(st.tuples(st.integers(1, 4), st.integers(1, 4)))
    blocks = math.prod(grid)
    edges = sorted({0, blocks, *draw(st.lists(st.integers(1, blocks), max_size=3))})
    sizes = [stop - start for start, stop in itertools.pairwise(edges)]
    scheme, variant = draw(st.sampled_from(list(SCHEMES))), draw(st.sampled_from(VARIANTS))
    charged, quorum = draw(st.booleans()), draw(st.none() | st.integers(1, blocks))
    extra = draw(st.integers(0, 12))
    workers = {"uncoded": blocks, "repetition": blocks * (1 + extra % 3), "matdot": 2 * blocks + extra}
    if scheme in ("cyclic", "fractional"):
        workers[scheme], variant = (
            blocks,
            {**variant, "options": {"stragglers": extra % blocks}, "rescale": False},
        )
    return {
        "scheme": scheme,
        "grid": grid,
        "class_sizes": sizes,
        "window_probs": [1 / len(sizes)] * len(sizes),
        "workers": workers.get(scheme, blocks + extra),
        "tmax": draw(st.sampled_from([1, 2, 4, 8, math.inf])),
        "quorum": quorum,
        "norm": draw(st.sampled_from(["l1", "l2"])),
        # Not where chances have to be estimated, which takes a second a config.
        "rescale": "encoding" not in variant and not (charged and quorum) and draw(st.booleans()),
        "charge_work": charged,
        **variant,
    }


@settings(max_examples=400)
@given(configs(), st.tuples(*[st.integers(1, 14)] * 3), st.integers(0, 2**32), st.sampled_from(ROUTES))
def test_coded_equals_simulated(fields, shape, seed, route):
    results = []
    for backend in ("simulated", "coded"):
        torch.manual_seed(seed)
        layer = uep.UEPLinear(
            *shape[1:], dtype=torch.float64, config=uep.UEPConfig(backend=backend, **fields)
        )
        x = torch.randn(shape[:2], dtype=torch.float64, requires_grad=True)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(helper, *route)
            results.append(torch.autograd.grad(layer(x).sin().sum(), (x, layer.weight)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_decoding_is_accurate_in_low_precision(dtype, variant):
    a, b = torch.randn(20, 30).to(dtype), torch.randn(30, 10).to(dtype)
    result = uep.matmul(a, b, uep.UEPConfig(scheme="mds", tmax=math.inf, backend="coded", **variant))
    exact = a.double() @ b.double()
    assert result.dtype == dtype
    assert (result - exact).norm() / exact.norm() < max(torch.finfo(dtype).eps, 1e-5)


def flops(**fields):
    with FlopCounterMode(display=False) as counter:
        uep.matmul(torch.randn(90, 90), torch.randn(90, 90), uep.UEPConfig(tmax=math.inf, **fields))
    return counter.get_total_flops() / (2 * 90**3)


def test_no_backend_masks_an_exact_product():
    assert flops(window_probs=(1, 0, 0)) == pytest.approx(1 / 9)
    assert flops(window_probs=(1, 0, 0), partition="cxr") == pytest.approx(1 / 3)
    assert flops(scheme="weighted", slowdowns=(math.inf,) * 13) <= 2 / 9
    assert flops(scheme="importance", quorum=2) <= 2 / 9
    assert 2 / 9 <= flops(window_probs=(1, 0, 0), workers=2, backend="coded") < 0.3


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_charged_work_is_that_of_the_real_tasks(variant):
    config, shape = uep.UEPConfig(workers=40, **variant), (10, 20, 7)
    code, plan = config.server.scheme, config.server.plan(0, "matmul", shape, torch.float32)
    for batch in Codec(torch.randn(10, 20), torch.randn(20, 7), code, plan).tasks.batches(range(40)):
        real = batch.left[0].numel() * batch.right.shape[2] / (math.prod(shape) / 9)
        assert [code._work(shape, "matmul")[plan.windows[w]] for w in batch.workers] == pytest.approx(
            [real] * len(batch.workers)
        )


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, kinds, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("scheme", ["mds", "weighted", "importance"])
def test_tasks_are_batched_and_not_looped_over(scheme):
    counts = []
    for workers in (15, 150):
        with Calls() as calls:
            config = uep.UEPConfig(scheme=scheme, workers=workers, tmax=math.inf, backend="coded")
            uep.matmul(torch.ones(9, 9), torch.ones(9, 9), config)
        counts.append(calls.count)
    assert counts[0] == counts[1]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_product_device_is_named():
    with pytest.raises(RuntimeError, match="'cuda' is not available"):
        uep.matmul(torch.ones(2, 2), torch.ones(2, 2), uep.UEPConfig(device="cuda"))
