"""Schemes that users write."""

import copy
import math
import statistics

import numpy as np
import pytest
import torch

import uep_torch as uep

A, B = torch.linspace(1, 2, 54).view(6, 9).double(), torch.linspace(-3, -1, 36).view(9, 4).double()


def variant(base, **methods):
    uep.register_scheme("variant", type("Variant", (base,), methods))
    return "variant"


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_three_methods_are_enough_for_both_layers(halves, backend, dtype):
    plain = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 2), torch.nn.Linear(3, 5)).to(dtype)
    config = uep.UEPConfig(scheme="Halves", tmax=math.inf, backend=backend)
    model = uep.convert(copy.deepcopy(plain), config, convolutions=True)
    x = torch.randn(2, 1, 4, 4, dtype=dtype, requires_grad=True)
    with uep.observe() as products:
        found = [torch.autograd.grad(each(x).sum(), (x, *each.parameters())) for each in (model, plain)]
    torch.testing.assert_close(*found)
    assert [(each.recovered, each.blocks) for each in products] == [(1, tuple(range(9)))] * 4


def test_a_scheme_is_told_the_product_and_gets_a_seeded_source(halves):
    told = []

    def encode(self, a, b, plan):
        told.append((self.blocks, plan.kind, plan.shape, plan.dtype, a.dtype, plan.rng().random()))
        assert plan.shape == (*a.shape, b.shape[1]) and plan.rng().random() == told[-1][-1]
        return halves.encode(self, a, b, plan)

    config = uep.UEPConfig(scheme=variant(halves, encode=encode), grid=(2, 2), tmax=math.inf)
    layer = uep.UEPLinear(7, 5, dtype=torch.float16, config=config)
    for _ in range(2):
        torch.manual_seed(0)
        layer(torch.ones(3, 7, dtype=torch.float16, requires_grad=True)).sum().backward()
    assert [each[:5] for each in told[:2]] == [
        (4, "input_grad", (3, 5, 7), torch.float32, torch.float32),
        (4, "weight_grad", (7, 3, 5), torch.float32, torch.float32),
    ]
    assert told[:2] == told[2:] and told[0][-1] != told[1][-1]


def test_the_wait_the_probabilities_and_rescaling_follow_from_enough(halves):
    config = uep.UEPConfig(scheme="halves", workers=2, omega=1, tmax=2, rescale=True)
    chance = (1 - math.exp(-1)) ** 2
    assert uep.analysis.decoding_probabilities(config) == pytest.approx([chance] * 3, abs=0.024)
    with uep.observe() as products:
        gains = torch.stack([(uep.matmul(A, B, config) / (A @ B)).mean() for _ in range(1000)])
    assert abs(gains.mean() - 1) < 4 * gains.std() / math.sqrt(1000)
    assert all((each.time < 2) == (each.recovered == 1) for each in products)


def test_the_optional_methods_are_used(halves):
    name = variant(
        halves,
        simulate=lambda self, a, b, replied, plan: 2 * a @ b,
        chance=lambda self, received: float(received == 2),
    )
    config = uep.UEPConfig(scheme=name, workers=2, tmax=math.inf)
    torch.testing.assert_close(uep.matmul(A, B, config), 2 * A @ B)
    assert uep.analysis.shortest_deadline(config, (1, 1, 1), 0.75) == pytest.approx(2 * math.log(2) / 4.5)


def test_a_share_lets_a_scheme_decode_from_too_few(halves):
    name = variant(halves, share=lambda *_: 0.25, decode=lambda *_: torch.ones(6, 4))
    config = uep.UEPConfig(scheme=name, tmax=3)
    with uep.observe() as products:
        assert uep.matmul(A, B, config).eq(1).all()
    assert (products[0].recovered, products[0].blocks, products[0].time) == (0.25, (), 3)
    with pytest.raises(ValueError, match="no classes"):
        uep.analysis.expected_loss(config, (1, 1, 1))


class Slices(uep.Scheme):
    """Worker w gets every W-th inner index. The sum of the replies is a part of the product."""

    def encode(self, a, b, plan):
        return [(a[:, w :: self.workers], b[w :: self.workers]) for w in range(self.workers)], None

    def enough(self, replied, plan):
        return len(replied) == self.workers

    def share(self, replied, plan):
        return len(replied) / self.workers

    def decode(self, replies, state):
        return sum(replies.values())


def test_rescale_is_refused_for_a_part_of_the_product_and_right_for_an_estimate_of_it():
    fields = {"workers": 3, "tmax": 0.3, "rescale": True}
    with pytest.raises(ValueError, match=r"cannot make the scheme Variant unbiased.*about 0\.\d\d of"):
        uep.matmul(A, B, uep.UEPConfig(scheme=variant(Slices), **fields))
    name = variant(Slices, decode=lambda self, replies, state: sum(replies.values()) * 3 / len(replies))
    config = uep.UEPConfig(scheme=name, **fields)
    gains = torch.stack([(uep.matmul(A, B, config) / (A @ B)).mean() for _ in range(1000)])
    assert abs(gains.mean() - 1) < 4 * gains.std() / math.sqrt(1000) < 0.1


@pytest.mark.parametrize(
    ("like", "wanted"),
    [(torch.float16, torch.complex64), (torch.float64, torch.complex128), (torch.complex64, torch.complex64)],
)
def test_a_constant_keeps_its_imaginary_part(like, wanted):
    found = uep.Scheme.constant(np.array([1 + 2j]), torch.ones(1, dtype=like))
    assert (found.tolist(), found.dtype) == ([1 + 2j], wanted)


def test_a_scheme_shows_only_the_names_that_its_author_needs():
    assert {name for name in dir(uep.Scheme) if not name.startswith("_")} == {
        "encode", "enough", "decode", "share", "simulate", "chance", "default_workers", "workers_wanted",
        "check_options", "constant", "default_options", "fixed_partition",
        "assigns_workers", "working_dtype", "gradient_code", "reply_chances",
    }  # fmt: skip


@pytest.mark.parametrize("backend", ["simulated", "coded"])
def test_a_block_code_needs_only_its_windows(backend):
    name = variant(uep.BlockCode, make_windows=lambda self: (np.eye(2, 9, dtype=bool), np.array([0.5, 0.5])))
    wanted = torch.zeros(6, 4).double()
    wanted[:2, :2] = (A @ B)[:2, :2]
    torch.testing.assert_close(
        uep.matmul(A, B, uep.UEPConfig(scheme=name, tmax=math.inf, backend=backend)), wanted
    )


def test_charged_work_is_that_of_the_schemes_own_tasks(halves):
    assert uep.UEPConfig(scheme="halves", workers=2, charge_work=True).server.work((6, 9, 4)) == (3, 6)


@pytest.mark.parametrize(
    ("method", "returns", "message"),
    [
        ("encode", [(A, B)] * 15, "a list of pairs and a state"),
        ("encode", ([(A, B)] * 3, None), "15 pairs, one for each worker, not 3"),
        ("encode", ([(A, A)] * 15, None), r"worker 0 has \(6, 9\) of torch.float64 and \(6, 9\)"),
        ("encode", ([(A, B.numpy())] * 15, None), "ndarray"),
        ("encode", ([(A.float(), B.float())] * 15, None), "torch.float64 matrices"),
        ("decode", A, r"shape \(6, 4\), not \(6, 9\)"),
        ("decode", None, "NoneType"),
        ("simulate", B, r"shape \(6, 4\)"),
        ("share", 2, "from 0 to 1"),
    ],
)
def test_a_wrong_shape_or_count_names_the_scheme(halves, method, returns, message):
    config = uep.UEPConfig(scheme=variant(halves, **{method: lambda *_: returns}), tmax=math.inf)
    with pytest.raises(ValueError, match=f"Variant.*{method}.*{message}"):
        uep.matmul(A, B, config)


def test_what_cannot_be_registered_is_refused(halves):
    for name, cls, message in [
        ("ew", halves, "built in"),
        ("a/b", halves, "letters"),
        ("mine", dict, "subclass"),
        ("mine", type("Empty", (uep.Scheme,), {}), "Empty lacks decode, encode, enough"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            uep.register_scheme(name, cls)


@pytest.mark.parametrize("scheme", ["ew", "weighted"])
def test_a_built_in_scheme_works_through_the_three_public_methods(scheme):
    server = uep.UEPConfig(scheme=scheme, workers=60).server
    plan = server.plan(0, "matmul", (6, 9, 4), A.dtype)
    pairs, state = server.scheme.encode(A, B, plan)
    replies = {worker: left @ right for worker, (left, right) in enumerate(pairs)}
    assert server.scheme.enough(list(replies), plan)
    torch.testing.assert_close(server.scheme.decode(replies, state), A @ B)


def test_a_latency_model_needs_two_methods():
    class Uniform(uep.Latency):
        def cdf(self, time):
            return np.clip(time, 0, 1)

        def quantile(self, share):
            return share

    with uep.observe() as products:
        for _ in range(300):
            uep.matmul(A, B, uep.UEPConfig(scheme="uncoded", latency=Uniform(), tmax=1))
    assert statistics.fmean(each.time for each in products) == pytest.approx(0.9, abs=0.021)  # 4 errors
