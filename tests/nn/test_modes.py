"""Both layers under the parts of PyTorch that see through or replay a model."""

import copy
import functools
import inspect
import math
import types

import pytest
import torch
from torch import nn
from torch.nn.utils import prune
from torch.utils.checkpoint import checkpoint

import uep_torch as uep

LOSSLESS = uep.UEPConfig(scheme="uncoded", tmax=math.inf)
LOSSY = uep.UEPConfig(scheme="uncoded", tmax=2)
lossy_configs = pytest.mark.parametrize("config", [LOSSY, uep.UEPConfig(scheme="importance", quorum=2)])


def dense():
    return nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 4)).double(), torch.randn(3, 2, 6).double()


def convolutional():
    layers = nn.Conv2d(2, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, 4, 2, groups=2)
    return nn.Sequential(*layers).double(), torch.randn(3, 2, 4, 4).double()


@pytest.fixture(params=[dense, convolutional])
def case(request):
    torch.compiler.reset()
    return request.param()


def coded(model, config):
    return uep.convert(copy.deepcopy(model), config, convolutions=True)


def gradients(model, x, call=None):
    model.zero_grad()
    x = x.detach().requires_grad_()
    (call or model)(x).sin().sum().backward()
    return [x.grad, *(parameter.grad for parameter in model.parameters())]


def second_derivative(model, x):
    x = x.detach().requires_grad_()
    (first,) = torch.autograd.grad(model(x).sin().sum(), x, create_graph=True)
    return torch.autograd.grad(first.square().sum(), (x, model[0].weight))


def forward_mode(model, x):
    with torch.autograd.forward_ad.dual_level():
        return torch.autograd.forward_ad.unpack_dual(model(torch.autograd.forward_ad.make_dual(x, x))).tangent


DERIVATIVES = {
    "second": second_derivative,
    "grad": lambda model, x: torch.func.grad(lambda x: model(x).sum())(x),
    "per sample": lambda model, x: torch.func.vmap(torch.func.grad(lambda x: model(x).sum()))(x),
    "jvp": lambda model, x: torch.func.jvp(model, (x,), (x,)),
    "forward mode": forward_mode,
    "batched": lambda model, x: torch.autograd.functional.jacobian(model, x, vectorize=True),
}


@pytest.mark.parametrize("derive", DERIVATIVES.values(), ids=DERIVATIVES)
def test_other_derivatives_are_right_or_refused(case, derive):
    model, x = case
    wanted = derive(model, x)
    torch.testing.assert_close(derive(coded(model, LOSSLESS), x), wanted)
    torch.testing.assert_close(derive(coded(model, LOSSY).eval(), x), wanted)
    with pytest.raises(RuntimeError, match="may lose blocks"):
        derive(coded(model, LOSSY), x)


@pytest.mark.parametrize("reentrant", [True, False])
@lossy_configs
def test_checkpointing_with_dropout_gives_the_plain_gradients(case, reentrant, config):
    model, x = coded(nn.Sequential(case[0], nn.Dropout()), config), case[1]
    torch.manual_seed(1)
    wanted = gradients(model, x)
    torch.manual_seed(1)
    torch.testing.assert_close(
        gradients(model, x, lambda x: checkpoint(model, x, use_reentrant=reentrant)), wanted
    )


@pytest.mark.parametrize(("build", "backend"), [(dense, "inductor"), (convolutional, "aot_eager")])
def test_a_full_graph_compiles_once_with_fresh_stragglers_at_every_step(build, backend):
    plain, x = build()
    model = coded(plain, LOSSY)
    compiled = torch.compile(model, fullgraph=True, backend=backend)
    with uep.observe() as products:
        steps = [gradients(model, x, compiled)[1] for _ in range(4)]
    each = len(products) // 4
    assert len({product.blocks for product in products[::each]}) > 2
    assert len({product.blocks for product in products[:each]}) > 2
    assert not torch.equal(steps[0], steps[1])
    torch.manual_seed(1)
    seeded = gradients(model, x, compiled)
    torch.manual_seed(1)
    torch.testing.assert_close(gradients(model, x, compiled), seeded)
    uep.convert(model, LOSSLESS)
    with torch.compiler.set_stance("fail_on_recompile"):
        torch.testing.assert_close(gradients(model, x, compiled), gradients(plain, x))


@lossy_configs
def test_compiled_and_eager_agree_for_a_seed(case, config):
    model, found = coded(case[0], config), []
    for call in (torch.compile(model, fullgraph=True, backend="aot_eager"), model):
        torch.manual_seed(1)
        found.append(gradients(model, case[1], call))
    torch.testing.assert_close(*found)


def test_a_compiled_second_derivative_is_refused(case):
    compiled, x = (
        torch.compile(coded(case[0], LOSSY), fullgraph=True, backend="eager"),
        case[1].requires_grad_(),
    )
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(compiled(x).sum(), x, create_graph=True)


EXPORTERS = {
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "strict export": lambda model, x: torch.export.export(model, (x,), strict=True).module(),
    "trace": lambda model, x: torch.jit.trace(model, x),
    "script": lambda model, x: torch.jit.script(model),
    "export of fx": lambda model, x: torch.export.export(torch.fx.symbolic_trace(model), (x,)).module(),
}


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("export", EXPORTERS.values(), ids=EXPORTERS)
def test_an_exporter_gets_plain_operators(case, export, training):
    (plain, x), model = case, coded(case[0], LOSSY).train(training)
    exported = export(model, x)
    graph = str(getattr(exported, "inlined_graph", None) or exported.graph)
    assert not [word for word in ("ops.uep_torch", "uep_torch::", "PythonOp", "randint") if word in graph]
    torch.testing.assert_close(gradients(exported, x)[0], gradients(plain, x)[0])
    assert model[0].config == LOSSY


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("part", ["whole", "one layer", "hooked"])
def test_a_symbolic_trace_still_codes_and_follows_the_mode(case, training, part):
    plain, x = case[0][0] if part == "one layer" else case[0], case[1]
    if part == "hooked":
        plain[0].register_forward_hook(lambda layer, inputs, output: 2 * output)
    model = coded(plain, LOSSY).train(training)
    traced, found = torch.fx.symbolic_trace(model), []
    for each in (traced.train(), model.train()):
        torch.manual_seed(1)
        found.append(gradients(each, x)[0])
    assert torch.equal(*found) and not torch.allclose(found[0], gradients(plain, x)[0])
    torch.testing.assert_close(gradients(traced.eval(), x)[0], gradients(plain, x)[0])


def test_a_symbolic_trace_leaves_hooks_to_run_with_the_model():
    model, seen = uep.convert(torch.nn.Sequential(torch.nn.Linear(4, 4)), LOSSY), []
    prune.l1_unstructured(model[0], "weight", 0.5)
    model[0].register_forward_hook(lambda layer, inputs, output: seen.append(output))
    output = torch.fx.symbolic_trace(model)(x := torch.randn(2, 4))
    assert len(seen) == 1 and seen[0] is output and torch.equal(output, model(x))


def test_the_custom_ops_are_kept_out_of_cuda_graphs():
    names = ("linear", "linear_gradients", "conv2d", "conv2d_gradients")
    assert all(
        torch.Tag.cudagraph_unsafe in getattr(torch.ops.uep_torch, name).default.tags for name in names
    )


@pytest.mark.parametrize(
    ("config", "of_weight", "remedy"),
    [
        ({"scheme": "exact", "sample": 0.5}, None, "give its config sample=1."),
        ({"sample": 0.5}, None, "give its config sample=1 and scheme='exact'."),
        ({"scheme": "exact"}, {}, "give its weight_grad_config scheme='exact'."),
    ],
)
def test_the_refusal_of_torch_func_names_the_setting_that_causes_it(config, of_weight, remedy):
    of_weight = None if of_weight is None else uep.UEPConfig(**of_weight)
    layer = uep.UEPLinear(2, 1, config=uep.UEPConfig(**config), weight_grad_config=of_weight)
    with pytest.raises(RuntimeError) as raised:
        torch.func.grad(lambda x: layer(x).sum())(torch.ones(4, 2))
    assert str(raised.value).endswith(remedy)


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("x", [torch.ones(4), torch.ones(3, 4), torch.ones(2, 3, 4), torch.ones(2, 4, 3).mT])
def test_an_output_is_a_view_only_where_the_plain_layers_is(bias, x):
    plain = nn.Linear(x.shape[-1], 5, bias)
    ours = uep.convert(copy.deepcopy(plain), LOSSLESS)
    assert plain(x)._is_view() or not ours(x)._is_view()
    for layer in (plain, ours):
        layer(x).mul_(3).sum().backward()
    torch.testing.assert_close(ours.weight.grad, plain.weight.grad)


@pytest.mark.parametrize("compiled", ["whole", "part"])
def test_a_compiled_model_has_the_tags_and_the_policies_names_of_an_eager_one(compiled):
    def tags_and_names(model):
        tags, model = set(), uep.convert(model, LOSSY, policy=uep.Policy)
        with uep.log_to_tensorboard(
            types.SimpleNamespace(add_scalar=lambda tag, *_: tags.add(tag)), model, 0
        ):
            model(x).sum().backward()
        return tags, [each.policies[0].name for each in model.modules() if isinstance(each, uep.UEPLinear)]

    (model, x), eager = dense(), dense()[0]
    model[2] = torch.compile(model[2], backend="aot_eager") if compiled == "part" else model[2]
    model = torch.compile(model, backend="aot_eager") if compiled == "whole" else model
    assert tags_and_names(model) == (found := tags_and_names(eager)) and "replies/2" in found[0]


@pytest.mark.parametrize("make", [dense, convolutional])
def test_selective_checkpointing_sees_our_operator_when_compiled(make):
    def policy(_, operator, *args, **kwargs):
        seen.add(operator)
        return torch.utils.checkpoint.CheckpointPolicy.PREFER_RECOMPUTE

    def run(x):
        return checkpoint(model, x, use_reentrant=False, context_fn=contexts)

    (model, x), seen = make(), set()
    uep.convert(model, LOSSY, convolutions=True)
    contexts = functools.partial(torch.utils.checkpoint.create_selective_checkpoint_contexts, policy)
    torch.compile(run, backend="aot_eager")(x).sum().backward()
    assert (torch.ops.uep_torch.linear if x.dim() == 3 else torch.ops.uep_torch.conv2d).default in seen


@pytest.mark.parametrize("route", ["layer", "policy", "coded_mean"])
def test_a_compiled_function_may_call_backward_on_what_ran_eagerly(route):
    config, x = uep.UEPConfig(tmax=2), torch.randn(18, 9)
    layer = nn.Linear(9, 4)
    if route != "coded_mean":
        uep.convert(layer, config, policy=uep.Policy if route == "policy" else None)

    def step():
        losses = torch.compiler.disable(layer)(x).square().sum(1)
        (uep.coded_mean(losses, config) if route == "coded_mean" else losses.mean()).backward()

    def gradient(function):
        torch.manual_seed(0), layer.zero_grad()
        for _ in range(6):
            function()
        return layer.weight.grad

    torch.testing.assert_close(gradient(torch.compile(step, backend="eager")), gradient(step))


def test_selective_checkpointing_may_save_autocasts_casts():
    from torch.utils import checkpoint

    saved = [torch.ops.aten.addmm.default, torch.ops.aten._to_copy.default]
    options = {"context_fn": lambda: checkpoint.create_selective_checkpoint_contexts(saved)}
    if "respect_saved_tensors_hooks" in inspect.signature(checkpoint.checkpoint).parameters:
        options["respect_saved_tensors_hooks"] = True  # torch has announced it as the default
    plain, x = nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 8)), torch.randn(4, 8)
    ours = uep.convert(copy.deepcopy(plain), uep.UEPConfig(scheme="exact"))
    for model in (plain, ours):
        with torch.autocast("cpu"):
            output = checkpoint.checkpoint(model, x, use_reentrant=False, **options)
        output.float().sum().backward()
    torch.testing.assert_close(ours[0].weight.grad, plain[0].weight.grad, atol=1e-2, rtol=1e-2)
