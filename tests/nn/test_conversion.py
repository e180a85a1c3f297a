import copy
import math
import pickle
import warnings

import pytest
import torch
from torch import nn

import uep_torch as uep

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOSSLESS = uep.UEPConfig(scheme="uncoded", tmax=math.inf)


def test_parameters_hooks_mode_and_sharing_survive():
    shared, tied, calls = nn.Linear(4, 4), nn.Linear(4, 4).eval(), []
    tied.weight = shared.weight
    tied.bias.requires_grad_(False)
    shared.register_forward_hook(lambda *_: calls.append("forward"))
    shared.register_full_backward_hook(lambda *_: calls.append("backward"))
    model = nn.Sequential(shared, tied, shared)
    parameters, before = list(model.parameters()), shared.weight.clone()
    optimizer = torch.optim.SGD(parameters, 0.1)
    with pytest.warns(UserWarning, match="eval mode.*: 1. Call model.train"):
        assert uep.convert(model, LOSSLESS) is model
    model(torch.randn(2, 4, requires_grad=True)).sum().backward()
    optimizer.step()
    assert all(type(layer) is uep.UEPLinear for layer in model)
    assert all(new is old for new, old in zip(model.parameters(), parameters, strict=True))
    assert model[0] is model[2] and model[1].weight is model[0].weight
    assert (model[0].training, model[1].training, model[1].bias.requires_grad) == (True, False, False)
    assert calls == ["forward", "forward", "backward", "backward"]
    assert not torch.equal(before, model[0].weight)


def test_a_bare_layer_converts_and_converting_again_changes_the_config():
    layer = uep.convert(nn.Linear(4, 4), uep.UEPConfig(tmax=0))
    earlier = layer(torch.ones(2, 4)).sum()
    later = uep.convert(layer, LOSSLESS)(torch.ones(2, 4)).sum()
    assert not torch.autograd.grad(earlier, layer.weight)[
        0
    ].any()  # a pass keeps the config that it began with
    assert torch.autograd.grad(later, layer.weight)[0].eq(2).all()


def test_the_filter_chooses_layers_and_convolutions_need_asking_for():
    model = nn.ModuleDict({"conv": nn.Conv2d(1, 1, 1), "body": nn.Linear(2, 2), "head": nn.Linear(2, 2)})
    uep.convert(model, filter=lambda layer, name: name != "head")
    assert [type(layer) for layer in model.values()] == [nn.Conv2d, uep.UEPLinear, nn.Linear]
    assert type(uep.convert(model, convolutions=True).conv) is uep.UEPConv2d


def test_one_warning_names_what_is_left_and_why():
    class Custom(nn.Linear):
        pass

    layers = {
        "custom": Custom(2, 2),
        "normed": nn.utils.parametrizations.weight_norm(nn.Linear(2, 2)),
        "late": nn.LazyLinear(2),
        "attention": nn.MultiheadAttention(2, 1),
    }
    model = nn.ModuleDict(layers)
    with pytest.warns(UserWarning) as warned:
        uep.convert(model)
    assert len(warned) == 1
    for words in ("custom: Custom is a subclass", "normed: parametrised", "late: lazy", "attention.out_proj"):
        assert words in str(warned[0].message)
    assert not any(isinstance(module, uep.UEPLinear) for module in model.modules())


def test_a_transformer_block_keeps_its_gradients():
    block, x = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0), torch.randn(5, 3, 8)
    wanted = torch.autograd.grad(block(x).sin().sum(), list(block.parameters()))
    with pytest.warns(UserWarning, match=r"covers 50.0% .*\n  self_attn.in_proj_weight: Multihead"):
        uep.convert(block, LOSSLESS, lambda layer, name: "out_proj" not in name)
    with uep.observe() as products:
        torch.testing.assert_close(
            torch.autograd.grad(block(x).sin().sum(), list(block.parameters())), wanted
        )
    assert len(products) == 4


@pytest.mark.parametrize("arguments", [(nn.Linear(1, 1), "ew"), ([nn.Linear(1, 1)],)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(TypeError, match=r"UEPConfig|nn\.Module"):
        uep.convert(*arguments)


class Own(nn.Module):
    def __init__(self, **shapes):
        super().__init__()
        for name, shape in shapes.items():
            self.register_parameter(name, nn.Parameter(torch.zeros(shape)))


def test_other_matmul_weights_are_named_and_never_shown_to_the_filter():
    others = {
        "lstm": nn.LSTM(2, 2),
        "bi": nn.Bilinear(2, 2, 2),
        "experts": Own(w=(3, 2, 2)),
        "c": nn.Conv1d(2, 2, 1),
    }
    model = nn.ModuleDict({"dense": nn.Linear(4, 2), **others})
    with pytest.warns(UserWarning, match="covers 12.5% of") as warned:  # 8 of 8 + 32 + 8 + 12 + 4
        uep.convert(model, filter=lambda layer, name: layer.in_features > 1, convolutions=True)
    assert len(warned) == 1
    assert all(
        f"\n  {name}: " in str(warned[0].message) for name in ("lstm", "bi.weight", "experts.w", "c.weight")
    )


def test_a_head_is_no_norm_whatever_it_is_called():
    with pytest.warns(UserWarning, match="1.weight: NormHead"):
        uep.convert(nn.Sequential(nn.Linear(2, 2), type("NormHead", (Own,), {})(weight=(9, 2))))


def test_tables_norms_and_convolutions_that_were_not_asked_for_are_no_cause():
    tables = Own(
        class_token=(1, 1, 4), pos_embed=(5, 4), relative_position_bias_table=(9, 2), gamma=(4, 1, 1)
    )
    quiet = [
        nn.Embedding(5, 4),
        nn.LayerNorm((4, 4)),
        nn.BatchNorm2d(2),
        nn.Conv2d(2, 2, 3),
        nn.Conv1d(2, 2, 3),
        tables,
    ]
    assert type(uep.convert(nn.Sequential(nn.Linear(2, 2), *quiet))[0]) is uep.UEPLinear


@pytest.mark.parametrize("arguments", [(nn.Conv2d(1, 1, 1),), (nn.Linear(1, 1), None, lambda *_: False)])
def test_converting_nothing_is_warned_of(arguments):
    with pytest.warns(UserWarning, match="no layer to convert"):
        uep.convert(*arguments)


def test_the_weights_config_is_shown_and_converting_again_sets_both_gradients():
    layer = uep.convert(
        nn.Linear(2, 2), LOSSLESS, weight_grad_config=uep.UEPConfig(scheme="importance", quorum=2)
    )
    assert "weight_grad=(scheme=importance, partition=rxc, tmax=inf, quorum=2)" in repr(layer)
    assert "weight_grad" not in repr(uep.convert(layer, LOSSLESS))
    torch.testing.assert_close(
        torch.autograd.grad(layer(torch.ones(9, 2)).sum(), layer.weight)[0], torch.full((2, 2), 9.0)
    )
    with pytest.raises(TypeError, match="UEPConfig"):
        uep.convert(plain := nn.Linear(2, 2), weight_grad_config="ew")
    assert type(plain) is nn.Linear


def test_revert_leaves_plain_layers_and_no_trace():
    plain = nn.Sequential(nn.Conv2d(1, 1, 1), nn.Linear(2, 2))
    model = uep.convert(copy.deepcopy(plain), convolutions=True, weight_grad_config=LOSSLESS)
    parameters = list(model.parameters())
    torch.fx.symbolic_trace(model[1])
    assert uep.revert(model) is model and all(
        a is b for a, b in zip(model.parameters(), parameters, strict=True)
    )
    assert [(type(each), vars(each).keys()) for each in model] == [
        (type(each), vars(each).keys()) for each in plain
    ]
    assert b"uep" not in pickle.dumps(model)
    with warnings.catch_warnings(action="ignore"):  # torch has deprecated it
        assert "quantized" in type(torch.ao.quantization.quantize_dynamic(model, {nn.Linear})[1]).__module__


def test_revert_refuses_a_subclass_and_changes_nothing():
    model = nn.Sequential(uep.UEPLinear(2, 2), nn.utils.parametrizations.weight_norm(uep.UEPLinear(2, 2)))
    with pytest.raises(TypeError, match="cannot make 1 plain"):
        uep.revert(model)
    assert type(model[0]) is uep.UEPLinear
