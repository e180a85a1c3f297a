import math

import pytest
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from torchvision.models import SwinTransformer

import uep_torch as uep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_it_finds_the_layers_whose_parent_reads_their_weights():
    model = uep.convert(SwinTransformer([4, 4], 8, [2], [2], [2, 2], num_classes=3), uep.UEPConfig(tmax=0))
    report = uep.audit(model, lambda: model(torch.randn(2, 3, 8, 8)).sin().sum())
    rows = {row.name.removeprefix("features."): row for row in report}
    assert [name for name, row in rows.items() if row.coded] == [
        *(f"1.{i}.mlp.{j}" for i in "01" for j in "03"),
        "head",
    ]
    assert rows["head"][1:5] == ((3, 8), True, 0, 1)
    assert "never calls it" in rows["1.0.attn.qkv"].note and rows["0.0"].note == "not converted"
    assert "| features.1.0.attn.proj | (8, 8) " in str(report)


def test_it_says_why_a_layer_was_exact_and_leaves_the_model_as_it_was():
    model = nn.ModuleList(
        uep.UEPLinear(3, 3, config=uep.UEPConfig(scheme="mds", tmax=math.inf)) for _ in range(6)
    )
    model[0].requires_grad_(False)
    model[1].eval()
    model[2].config = model[3].weight_grad_config = uep.UEPConfig(scheme="exact")
    model[4].weight.grad = grad = torch.ones(3, 3)
    chain, state = nn.Sequential(*model[:5]), torch.get_rng_state()
    notes = [row.note for row in uep.audit(model, lambda: chain(torch.ones(2, 3)).sum())]
    assert notes == [
        "no gradient was asked of it", "in eval mode", "no workers", "only its input_grad", "",
        "not used in this step",
    ]  # fmt: skip
    assert model[4].weight.grad is grad and grad.eq(1).all() and model[3].weight.grad is None
    assert torch.equal(state, torch.get_rng_state())


def test_a_changed_copy_of_a_row_keeps_its_sampled_fraction():
    layer = uep.UEPLinear(20, 2, config=uep.UEPConfig(scheme="exact", sample=0.5))
    (row,) = uep.audit(layer, lambda: layer(torch.randn(8, 20)).sum())
    assert (row._replace(name="mine").sampled, row._replace(sampled=0.25).sampled) == (0.5, 0.25)


def test_a_function_that_gives_no_loss_is_refused():
    with pytest.raises(TypeError, match="scalar loss"):
        uep.audit(nn.Linear(1, 1), lambda: None)


@pytest.mark.parametrize("error", [False, True])
def test_one_line_logs_each_layer_under_its_name(events, error):
    model = nn.Sequential(nn.Linear(4, 4), nn.Sequential(nn.Linear(4, 4)))
    uep.convert(model, uep.UEPConfig(scheme="importance", quorum=3, latency=uep.Empirical([2])))
    with (
        SummaryWriter("log") as writer,
        uep.observe(error=True) as products,
        uep.log_to_tensorboard(writer, model, 7, error=error),
    ):
        model(torch.randn(30, 4)).sum().backward()
    assert isinstance(products[0], uep.Product)
    wanted = {"replies/0": 3, "replies/1.0": 3, "waited/0": 2, "waited/1.0": 4}
    wanted |= {"sampled/0": 1, "sampled/1.0": 1}
    wanted |= {f"recovered/{name}": 0.2 for name in ("0", "1.0", "all")}
    if error:
        wanted |= {"error/0": products[2].error, "error/1.0": (products[0].error + products[1].error) / 2}
    assert events("log") == {tag: [(7, pytest.approx(value))] for tag, value in wanted.items()}
