import math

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
