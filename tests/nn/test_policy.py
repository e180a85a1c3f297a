"""`Policy` in a layer."""

import concurrent.futures
import contextlib
import copy
import dataclasses
import gc
import math
import pickle
import threading
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import uep_torch as uep
from tests.nn.test_modes import DERIVATIVES, gradients
from uep_torch.coding.server import Server
from uep_torch.registry import BUILT_IN

EXACT, INNER = uep.UEPConfig(scheme="exact"), uep.UEPConfig(partition="cxr", tmax=1.5)


class Counting(uep.Policy):
    def __init__(self):
        self.calls, self.built_for = 0, (self.name, self.kind)

    def product(self, a, b, config):
        self.calls += 1
        return self.multiply(a, b, config)


def deciding(product):
    return type("Mine", (uep.Policy,), {"product": product})


def dense():
    return nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 4)), torch.randn(8, 3, 6)


def convolutional():
    return nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 3, 2)), torch.randn(
        4, 2, 4, 4
    )


def steps(model, x, call=None, observed=True):
    """The gradients of three passes, and what was observed of them."""
    torch.manual_seed(1)
    with uep.observe(error=True) if observed else contextlib.nullcontext([]) as seen:
        found = [gradients(model, x, call) for _ in range(3)]
    return found, [(p.kind, p.blocks, p.time, p.error, p.sampled) for p in seen]


def assert_the_base_class_changes_nothing(config, case):
    model, x = case()
    for observed in (True, False):
        (own, seen), (decided, seen_too) = (
            steps(
                uep.convert(copy.deepcopy(model), config, convolutions=True, policy=policy), x, None, observed
            )
            for policy in (None, uep.Policy)
        )
        if case is dense:
            torch.testing.assert_close(decided, own, rtol=0, atol=0)
            assert seen == seen_too
        else:  # a policy's operands are unfolded, so it rounds otherwise, and its errors are the patches'
            torch.testing.assert_close(decided, own)
            assert [each[:3] for each in seen] == [each[:3] for each in seen_too]


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_the_base_class_gives_the_layers_own_gradients(scheme, backend):
    variants = [
        {},
        {"partition": "cxr", "rescale": scheme not in ("cyclic", "fractional")},
        {"sample": 0.5},
        {"sample": 0.1, "grad_threshold": 0.01},
    ]
    for fields in variants:
        config = uep.UEPConfig(scheme=scheme, backend=backend, tmax=2, **fields)
        for case in (dense, convolutional)[: 1 if config.sample < 1 else 2]:
            assert_the_base_class_changes_nothing(config, case)


def test_each_gradient_has_a_policy_which_converting_keeps_replaces_or_removes():
    model, x = dense()
    first = uep.convert(model, policy=Counting)[0].policies
    assert [each.built_for for each in first] == [("0", "input_grad"), ("0", "weight_grad")]
    gradients(uep.convert(model, EXACT), x), gradients(model.eval(), x)
    assert model[0].policies == first and [(each.calls, each.layer) for each in first] == [(1, model[0])] * 2
    assert list(model.state_dict()) == list(dense()[0].state_dict()) and "policy=Counting" in repr(model)
    assert not {*uep.convert(model, policy=lambda: Counting())[0].policies} & {*first}
    assert not uep.convert(copy.deepcopy(model), policy=None)[0].policies
    assert not uep.convert(uep.revert(model))[0].policies


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_has_policies_of_its_own_with_their_state(clone):
    model, x = dense()
    gradients(uep.convert(model, policy=Counting), x)
    gradients(twin := clone(model), x)
    for each, calls in ((model, 1), (twin, 2)):
        assert [(p.calls, p.layer, p.name) for p in each[2].policies] == [(calls, each[2], "2")] * 2
    assert twin[0].policies[0].state_dict() == {"calls": 2, "built_for": ("0", "input_grad")}


def test_each_multiply_has_its_own_stragglers_and_adds_its_wait_and_none_is_needed():
    lasts = []

    def product(self, a, b, config):
        for left in (a, a, a * 0) if self.step else ():
            self.multiply(left, b, config), lasts.append(self.last)
        return a @ b

    layer, x = (
        uep.UEPLinear(9, 9, config=uep.UEPConfig(scheme="mds", quorum=12), policy=deciding(product)),
        torch.ones(9, 9),
    )
    for step in (0, 1):
        torch.manual_seed(0)
        with uep.at_step(step), uep.observe() as seen:
            layer(x).sum().backward()
        assert seen == lasts and len({each.time for each in seen}) == 3 * step
    torch.manual_seed(0)
    with uep.at_step(1):
        layer(x).sum().backward()
    assert lasts[3:] == seen and layer.weight.grad.eq(27).all()  # the same, although nothing observed them


@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("fields", [{}, {"rescale": True}, {"sample": 0.5}, {"tmax": 0}], ids=str)
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_the_inner_weights_explain_the_result(scheme, fields, backend):
    def product(self, a, b, config):
        a, b = torch.cat([a, a[:, :5] * 0], 1), torch.cat([b, b[:5]])  # another number of rows than G's
        result, weights = self.multiply(a, b, config), self.inner_weights()
        torch.testing.assert_close(result, (a * weights) @ b)
        return result

    fields = {"tmax": 4, **fields, **({"rescale": False} if scheme in ("cyclic", "fractional") else {})}
    config = uep.UEPConfig(scheme=scheme, partition="cxr", backend=backend, **fields)
    layer = uep.UEPLinear(5, 4, dtype=torch.float64, config=config, policy=deciding(product))
    for _ in range(4):
        layer(torch.randn(22, 5).double()).sin().sum().backward()
    assert layer.policies[1].last.kind == "weight_grad"


@pytest.mark.parametrize(
    "fields", [{}, {"tmax": 0}, {"scheme": "importance"}, {"scheme": "exact", "sample": 0.5}], ids=str
)
def test_there_are_no_inner_weights_if_that_dimension_was_not_cut(fields):
    policy = deciding(lambda self, a, b, config: self.multiply(a, b, config) * self.inner_weights().sum())
    layer = uep.UEPLinear(5, 4, config=uep.UEPConfig(**fields), policy=policy).requires_grad_(False)
    with pytest.raises(RuntimeError, match="partition='cxr'"):
        layer(torch.ones(8, 5, requires_grad=True)).sum().backward()


def test_shortcuts_and_sampling_look_at_the_given_operands_and_not_at_g():
    def product(self, a, b, config):
        return self.multiply(torch.eye(3, len(b)), b, config)

    x = torch.randn(8, 3)
    for config in (uep.UEPConfig(scheme="mds", quorum=14), uep.UEPConfig(scheme="exact", sample=0.5)):
        layer = uep.UEPLinear(3, 3, config=config, policy=deciding(product))
        (layer(x) * 0).sum().backward()
        torch.testing.assert_close(layer.weight.grad, x[:3])


MISTAKES = {
    "must return a .* not a \\(": lambda self, a, b, config: a,
    "not a .* of torch.float64": lambda self, a, b, config: (a @ b).double(),
    "on meta": lambda self, a, b, config: (a @ b).to("meta"),
    "not NoneType": lambda self, a, b, config: None,
    "changed an operand in place": lambda self, a, b, config: a @ b.mul_(2),
    "raised ZeroDivisionError": lambda self, a, b, config: 1 / 0,
    "uep.at_step": lambda self, a, b, config: self.step,
    "call it after one": lambda self, a, b, config: self.inner_weights(),
    "must be \\(m, n\\)": lambda self, a, b, config: self.multiply(b, b, config),
}


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_reported_with_the_policys_name_and_line(message, compiled):
    layer = uep.UEPLinear(5, 4, policy=deciding(MISTAKES[message]))
    call = torch.compile(layer, backend="aot_eager", fullgraph=True) if compiled else layer
    line = MISTAKES[message].__code__.co_firstlineno
    with pytest.raises(
        RuntimeError, match=rf"policy Mine \(test_policy.py, line {line}\).*weight_grad.*{message}"
    ):
        call(torch.ones(8, 5)).sum().backward()


def test_a_policy_is_built_for_a_layer_that_has_its_new_config():
    class Reading(uep.Policy):
        def __init__(self):
            self.tmax = self.layer.config.tmax

    first, second = uep.UEPConfig(tmax=1), uep.UEPConfig(tmax=2)
    layers = [
        uep.UEPLinear(2, 2, config=second, policy=Reading),
        uep.UEPConv2d(2, 2, 1, config=second, policy=Reading),
        uep.convert(torch.nn.Linear(2, 2), second, policy=Reading),
        uep.convert(uep.UEPLinear(2, 2, config=first), second, policy=Reading),
    ]
    assert [layer.policies[0].tmax for layer in layers] == [2] * 4


def test_what_is_no_policy_is_refused_and_leaves_the_model_as_it_was():
    model, shared = dense()[0], uep.Policy()
    for policy in (shared, "retry", nn.Linear, lambda: 1, lambda: shared):
        with pytest.raises((TypeError, RuntimeError), match=r"a new|new one"):
            uep.convert(model, policy=policy)
    assert type(model[0]) is nn.Linear
    with pytest.raises(ValueError, match="not 'none'"):
        uep.register_policy("None", Counting)


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x[:]])
def test_the_library_never_writes_into_a_result(view):
    kept = torch.ones(4, 5)
    layer = uep.UEPLinear(5, 4, policy=deciding(lambda *_: view(kept)))
    for scale in (1, 1, math.inf):
        (layer(torch.ones(2, 5)) * scale).sum().backward()
    layer.zero_grad(set_to_none=False)
    assert kept.eq(1).all()


def test_grad_scaler_sees_an_overflow_that_a_policy_drops():
    layer = uep.UEPLinear(
        5, 4, bias=False, policy=deciding(lambda self, a, b, config: (a @ b).nan_to_num(0, 0, 0))
    )
    scaler, optimizer = torch.amp.GradScaler("cpu", 2.0**17), torch.optim.SGD(layer.parameters(), 1)
    before = layer.weight.detach().clone()
    for _ in range(3):  # float16 holds the scale only once it has been halved twice
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = layer(torch.ones(1, 5)).float().sum()
        scaler.scale(loss).backward(), scaler.step(optimizer), scaler.update()
    assert scaler.get_scale() == 2**15
    torch.testing.assert_close(layer.weight, before - 1)


@pytest.mark.parametrize("route", ["reentrant", "non-reentrant", "compiled"])
def test_a_policy_is_called_once_under_checkpointing_and_compilation(route):
    model, x = dense()
    wanted = steps(uep.convert(model, INNER), x)
    call = {
        "reentrant": lambda x: checkpoint(model, x, use_reentrant=True),
        "non-reentrant": lambda x: checkpoint(model, x, use_reentrant=False),
        "compiled": torch.compile(model, backend="aot_eager", fullgraph=True),
    }[route]
    found = steps(uep.convert(model, INNER, policy=Counting), x, call)
    assert [each.calls for each in model[0].policies] == [3, 3] and len(found[1]) == 12
    if route != "reentrant":  # that one takes its draws as it repeats the forward pass
        torch.testing.assert_close(found[0], wanted[0])


def test_an_exact_pass_calls_no_policy():
    model, x = dense()
    wanted = gradients(model, x)
    with uep.exact_gradients():
        torch.testing.assert_close(gradients(uep.convert(model, policy=Counting), x), wanted)
    assert not model[0].policies[0].calls


@pytest.mark.parametrize("name", DERIVATIVES)
def test_other_derivatives_are_refused_even_under_exact(name):
    model, x = dense()
    with pytest.raises(RuntimeError, match="policy=None"):
        DERIVATIVES[name](uep.convert(model, EXACT, policy=uep.Policy), x)


def test_a_convolution_with_a_sample_is_refused():
    sampled, model = uep.UEPConfig(sample=0.5), nn.Sequential(nn.Linear(1, 1), nn.Conv2d(2, 2, 1, groups=2))
    layer = uep.UEPConv2d(2, 2, 1, policy=uep.Policy)
    for call in (
        lambda: uep.convert(model, sampled, convolutions=True, policy=uep.Policy),
        lambda: uep.UEPConv2d(2, 2, 1, config=sampled, policy=uep.Policy),
        lambda: setattr(layer, "weight_grad_config", sampled),
    ):
        with pytest.raises(ValueError, match="cannot have a config with sample"):
            call()
    assert type(model[0]) is nn.Linear and layer.weight_grad_config is None


def test_a_new_config_for_every_product_leaks_nothing_and_a_layer_is_freed():
    def product(self, a, b, config):
        return self.multiply(a, b, dataclasses.replace(config, tmax=2 + self.step / 1000))

    layer = uep.UEPLinear(
        9, 9, config=uep.UEPConfig(rescale=True, charge_work=True), policy=deciding(product)
    )
    for step in range(40):
        with uep.at_step(step):
            layer(torch.ones(9, 9)).sum().backward()
    alive, layer = weakref.ref(layer), None
    gc.collect(), gc.collect()
    deadlines = [each.waiting.deadline for each in gc.get_objects() if type(each) is Server]
    assert alive() is None and not [each for each in deadlines if 2 < each < 2.04]


def test_a_copy_of_a_policy_knows_its_last_product():
    layer = uep.UEPLinear(9, 9, config=uep.UEPConfig(tmax=3), policy=uep.Policy)
    layer(torch.randn(9, 9)).sum().backward()
    twin, last = pickle.loads(pickle.dumps(layer)), layer.policies[1].last
    assert twin.policies[1].last == dataclasses.replace(last, layer=twin) and twin.policies[0].last is None


def test_a_policy_that_outlives_its_layer_is_still_pickled():
    policy = uep.UEPLinear(9, 9, policy=Counting).policies[1]
    gc.collect()
    twin = pickle.loads(pickle.dumps(policy))
    assert (twin.layer, twin.kind, twin.calls) == (None, "weight_grad", 0)


def test_threads_that_share_a_policy_take_turns():
    both = threading.Barrier(2)

    class Waiting(uep.Policy):
        def product(self, a, b, config):
            with contextlib.suppress(threading.BrokenBarrierError):
                both.wait(0.2)  # the other thread gets here too, unless it has to wait for its turn
                pytest.fail("two threads are in one policy")
            return self.multiply(a, b, config)

    layer = uep.UEPLinear(4, 2, config=uep.UEPConfig(scheme="exact"), policy=Waiting)

    def gradient(value):
        return torch.autograd.grad(layer(torch.full((3, 4), value)).sum(), layer.weight)[0].unique().tolist()

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert list(pool.map(gradient, [1.0, 2.0])) == [[3], [6]]


@pytest.mark.parametrize(
    ("make", "shape"), [(uep.UEPLinear, (0, 4)), (lambda *a, **k: uep.UEPConv2d(*a, 3, **k), (0, 4, 5, 5))]
)
def test_an_empty_batch_gives_zero_gradients(make, shape):
    layer = make(4, 3, policy=uep.Policy)
    layer(torch.randn(shape, requires_grad=True)).sum().backward()
    assert not layer.weight.grad.any()
