import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import uep_torch as uep
from uep_torch.kernels import helper, ranking
from uep_torch.kernels.matrices import Matrices

needs_helper = pytest.mark.skipif(not helper.BUILT, reason="the compiled helper was not built")
FIRST_CLASS = {"window_probs": (1, 0, 0), "tmax": math.inf}
LAYOUTS = [
    lambda x: x,
    lambda x: x.t().contiguous().t(),
    lambda x: x.repeat_interleave(2, 0).repeat_interleave(3, 1)[1::2, 2::3],
    lambda x: x[:1].expand_as(x),
    lambda x: x[:, :1].expand_as(x),
    lambda x: torch.complex(x, -x).conj().imag,  # negated only when it is read
]


def by_both_routes(a, b, config, seed=0):
    for readable in (helper.is_readable, lambda *_, **__: False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(helper, "is_readable", readable)
            torch.manual_seed(seed)
            result = uep.matmul(a, b, config)
        yield result


@needs_helper
@settings(max_examples=500)
@given(
    st.tuples(*[st.integers(1, 70)] * 3),
    st.tuples(*[st.sampled_from(LAYOUTS)] * 2),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([0, 0.95]),
    st.builds(
        uep.UEPConfig,
        scheme=st.sampled_from(["now", "ew"]),
        partition=st.sampled_from(["rxc", "cxr"]),
        tmax=st.sampled_from([1, 4]),
        rescale=st.booleans(),
    ),
    st.integers(0, 2**32),
)
def test_the_helper_agrees_with_the_general_route(shape, layouts, dtype, zeros, config, seed):
    torch.manual_seed(seed)
    a, b = (  # whole numbers, so that ties are many and both routes see the same ones
        layout((torch.randint(-3, 4, size) * (torch.rand(size) >= zeros)).to(dtype))
        for layout, size in zip(layouts, (shape[:2], shape[1:]), strict=True)
    )
    found, wanted = by_both_routes(a, b, config, seed)
    assert (found - wanted).abs().max() <= 90 * shape[1] * torch.finfo(dtype).eps  # terms are at most 9 / 0.1


@needs_helper
@given(st.lists(st.floats(width=32) | st.sampled_from([0, 1]), min_size=1, max_size=300))
def test_the_helper_ranks_as_torch_does(values):
    weights = torch.tensor(values, dtype=torch.float32).abs()
    assert torch.equal(ranking.descending([weights])[0], weights.sort(descending=True, stable=True)[1])


@pytest.mark.parametrize("bad", [math.inf, math.nan])
@pytest.mark.parametrize("partition", ["rxc", "cxr"])
def test_a_zero_does_not_hide_an_overflow_in_the_other_operand(partition, bad):
    a, b = torch.rand(6, 6), torch.rand(6, 6)
    a[:, 2], b[2, 3] = 0, bad
    found, wanted = by_both_routes(a, b, uep.UEPConfig(partition=partition, **FIRST_CLASS))
    assert found.isnan().any()
    torch.testing.assert_close(found, wanted, equal_nan=True)


@needs_helper
def test_the_helper_takes_the_mnist_layers_and_no_large_one():
    for m, n, p in ((100, 64, 784), (64, 200, 100), (10, 64, 200)):
        assert helper.operands(torch.empty(m, n), torch.empty(n, p))
    assert not helper.operands(torch.empty(64, 512), torch.empty(512, 7200))


def test_tensors_without_plain_memory_are_left_to_torch():
    x, verdicts = torch.ones(3, 3), []
    torch.vmap(lambda each: verdicts.append(helper.is_readable(each)) or each)(x[None])
    freed = x.clone()
    freed_view = freed[:, 1:]
    freed.untyped_storage().resize_(0)
    verdicts += [helper.is_readable(other) for other in (freed, freed_view, x.to_sparse(), x.to("meta"))]
    assert verdicts == [False] * 5


@needs_helper
@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("row_order", (torch.ones(3), False), "two dimensions"),
        ("row_order", (torch.ones(3, 3).half(), False), "float32 or float64"),
        ("row_order", (), "reinstall"),
        ("index_order", (torch.ones(2, 3), torch.ones(2, 3), False), "can be multiplied"),
        ("slice_product", (torch.ones(2, 2), torch.ones(2, 2), False, [(0, 3)], None), "spans in range"),
        ("inner_product", (torch.ones(2, 2), torch.ones(2, 2), np.array([2]), None), "indices in range"),
        ("inner_product", (torch.ones(2, 2), torch.ones(2, 2), np.array([1]), np.ones(2)), "one factor"),
    ],
)
def test_the_helper_refuses_what_would_take_it_out_of_bounds(name, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(helper.native, name)(*arguments)


@pytest.mark.parametrize("fields", [{}, {"partition": "cxr"}, {"scheme": "weighted"}], ids=str)
def test_a_backward_pass_leaves_storage_resizable(fields):
    layer = uep.UEPLinear(9, 9, config=uep.UEPConfig(tmax=3, **fields))
    x = torch.randn(9, 9, requires_grad=True)
    layer(x).square().sum().backward()
    assert x.grad.any() and layer.weight.grad.any()
    assert all(each.untyped_storage().resizable() for each in (x, x.grad, layer.weight, layer.weight.grad))


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_weighted_keeps_its_small_route_without_the_helper(backend, monkeypatch):
    monkeypatch.setattr(helper, "BUILT", False)
    monkeypatch.setattr(helper, "native", None, raising=False)
    config = uep.UEPConfig(scheme="weighted", tmax=2, backend=backend)
    found, wanted = by_both_routes(torch.randn(5, 60), torch.randn(60, 4), config)
    assert wanted.any()
    torch.testing.assert_close(found, wanted)


def test_the_library_works_without_the_helper():
    code = """
import sys
sys.modules["uep_torch.kernels._native"] = None
import torch, uep_torch as uep
layer = uep.UEPLinear(3, 1, config=uep.UEPConfig(window_probs=(1, 0, 0), tmax=float("inf")))
layer(torch.tensor([[1.0, 3.0, 2.0]])).sum().backward()
print(uep.kernels.helper.BUILT, layer.weight.grad.tolist())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "False [[0.0, 3.0, 0.0]]\n"


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
def test_a_trace_sees_the_product():
    config, (x, other) = uep.UEPConfig(**FIRST_CLASS), torch.randn(2, 9, 9)
    traced = torch.jit.trace(lambda x: uep.matmul(x, torch.ones(9, 3), config), x, check_trace=False)
    assert traced(other).norm() == pytest.approx(uep.matmul(other, torch.ones(9, 3), config).norm())


@pytest.mark.filterwarnings("error:Dynamo does not know")
def test_a_compiled_function_may_call_matmul():
    config, x = uep.UEPConfig(**FIRST_CLASS), torch.randn(9, 9)
    compiled = torch.compile(lambda x: uep.matmul(x + 1, x, config) * 2, backend="eager")
    assert torch.equal(compiled(x), uep.matmul(x + 1, x, config) * 2)


def test_matmul_works_while_another_thread_compiles(monkeypatch):
    config, x = uep.UEPConfig(**FIRST_CLASS), torch.randn(9, 9)
    wanted = uep.matmul(x, x, config)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)  # the flag is the whole process's
    assert torch.equal(uep.matmul(x, x, config), wanted)


def test_a_gradient_may_be_a_view_of_lazy_zeros():
    layer, x = uep.UEPLinear(8, 8, config=uep.UEPConfig(**FIRST_CLASS)), torch.randn(6, 8)
    torch.cat([x, layer(x)], 1).sgn().sum().backward()
    assert torch.equal(layer.weight.grad, torch.zeros(8, 8))


def test_matmul_works_on_functionalized_views():
    config, x = uep.UEPConfig(**FIRST_CLASS), torch.randn(9, 9)
    found = torch.func.functionalize(lambda x: uep.matmul(x[1:], x[:, 1:], config))(x)
    torch.testing.assert_close(found, uep.matmul(x[1:], x[:, 1:], config))


@pytest.mark.parametrize("bad", [math.inf, math.nan])
def test_both_routes_make_the_same_copies_of_an_overflow(bad, monkeypatch):
    a, b, scheme = torch.rand(4, 40), torch.rand(40, 3), uep.UEPConfig(scheme="weighted").server.scheme
    b[7, 0] = bad
    found = scheme.make_copies(Matrices(a, b), None)
    monkeypatch.setattr(helper, "is_readable", lambda *_, **__: False)
    assert [each.tolist() for each in found[:3]] == [
        each.tolist() for each in scheme.make_copies(Matrices(a, b), None)[:3]
    ]


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_no_route_passes_a_tangent_on():
    with forward_ad.dual_level():
        x = forward_ad.make_dual(torch.randn(9, 9), torch.ones(9, 9))
        results = by_both_routes(x, x, uep.UEPConfig(**FIRST_CLASS))
        assert [forward_ad.unpack_dual(each).tangent for each in results] == [None, None]
