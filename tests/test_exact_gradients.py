"""`exact_gradients` and `--log-error`, held to plain autograd."""

import copy
import csv
import json
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import uep_torch as uep
from tests.nn.test_modes import DERIVATIVES
from uep_torch.experiments import data
from uep_torch.experiments.settings import Settings
from uep_torch.experiments.training.trainer import Trainer

pytestmark = pytest.mark.filterwarnings("ignore:this config samples")
CONFIGS = [
    {"tmax": 2},
    {"scheme": "mds", "tmax": 0},
    {"scheme": "exact", "sample": 0.25},
    {"scheme": "importance", "quorum": 2, "backend": "coded"},
    {"tmax": 3, "grad_threshold": 0.001, "rescale": True},
]


class Network(nn.Module):
    def __init__(self, reentrant=None):
        super().__init__()
        self.first, self.reentrant = nn.Conv2d(1, 4, 3), reentrant
        self.block = nn.Sequential(
            nn.Conv2d(4, 4, 3, groups=2), nn.BatchNorm2d(4), nn.Dropout(0.3), nn.Tanh()
        )
        self.last = nn.Linear(16, 3)

    def forward(self, x):
        x = self.first(x)
        x = (
            self.block(x)
            if self.reentrant is None
            else checkpoint(self.block, x, use_reentrant=self.reentrant)
        )
        return self.last(x.flatten(1))


def batch(count=16):
    generator = torch.Generator().manual_seed(1)
    return torch.randn(count, 1, 6, 6, generator=generator).double(), torch.arange(count) % 3


def plain_gradients(model, masks):
    """By torch's own layers, with the dropout mask of the coded forward pass."""
    plain = uep.revert(copy.deepcopy(model))
    plain.block[2], plain.reentrant = nn.Identity(), None
    plain.block[2].register_forward_hook(lambda _, __, output: output * masks[0] / 0.7)
    x, y = batch()
    return torch.autograd.grad(F.cross_entropy(plain(x), y), [*plain.parameters()])


def with_masks(model):
    masks = []
    model.block[2].register_forward_hook(lambda _, __, output: masks.append(output != 0))
    return masks


@pytest.mark.parametrize("level", ["product", "step"])
@pytest.mark.parametrize("reentrant", [None, False])
@pytest.mark.parametrize("fields", CONFIGS, ids=str)
def test_the_exact_pass_is_autograds_and_leaves_the_coded_one_as_it_was(fields, reentrant, level):
    def passes(exact_first):
        torch.manual_seed(0)
        model, (x, y) = Network(reentrant).double(), batch()
        config = uep.UEPConfig(**{**fields, **({"grad_threshold": 0} if level == "step" else {})})
        masks = with_masks(uep.convert(model, config, convolutions=True) if level == "product" else model)
        losses = F.cross_entropy(model(x), y, reduction="none")
        loss = losses.mean() if level == "product" else uep.coded_mean(losses, config)
        with uep.observe() as seen:
            if exact_first:
                with uep.exact_gradients():
                    true = torch.autograd.grad(loss, [*model.parameters()], retain_graph=True)
                assert not seen
                with torch.random.fork_rng([]):
                    torch.testing.assert_close(true, plain_gradients(model, masks))
            loss.backward()
        return [each.grad for each in model.parameters()], [(p.replies, p.time) for p in seen], torch.rand(1)

    torch.testing.assert_close(passes(True), passes(False), rtol=0, atol=0)


@pytest.mark.parametrize("kind", ["compiled", "autocast", "complex", "sparse", "three dimensions"])
def test_other_routes_are_exact_too(kind):
    plain = nn.Linear(6, 4, dtype=torch.cfloat if kind == "complex" else torch.float32)
    layer = uep.convert(copy.deepcopy(plain), uep.UEPConfig(tmax=0))
    x = torch.randn((2, 5, 6) if kind == "three dimensions" else (5, 6), dtype=plain.weight.dtype)
    x, found = x.to_sparse() if kind == "sparse" else x.requires_grad_(), []
    for each in (plain, layer):
        call = torch.compile(each, backend="aot_eager", fullgraph=True) if kind == "compiled" else each
        with torch.autocast("cpu", enabled=kind == "autocast"):
            loss = call(x).abs().sum()
        with uep.exact_gradients():
            found.append(torch.autograd.grad(loss, [*each.parameters(), *[x] * x.requires_grad]))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("policy", [None, uep.Policy])
@pytest.mark.parametrize("derive", DERIVATIVES.values(), ids=DERIVATIVES)
def test_other_derivatives_are_exact_inside_the_block(derive, policy):
    plain, x = nn.Sequential(nn.Linear(3, 2), nn.Tanh()), torch.randn(4, 3, requires_grad=True)
    coded = uep.convert(copy.deepcopy(plain), uep.UEPConfig(tmax=0), policy=policy)
    with uep.exact_gradients():
        torch.testing.assert_close(derive(coded, x), derive(plain, x))


def test_torch_func_passes_through_a_coded_mean_inside_the_block():
    with uep.exact_gradients():
        found = torch.func.grad(lambda x: uep.coded_mean(x.square(), uep.UEPConfig(tmax=0)))(torch.ones(4))
    assert found.tolist() == [0.5] * 4


def test_a_late_ranks_layers_are_exact(monkeypatch):
    monkeypatch.setattr("uep_torch.pacing.sampling.catching_up.CatchUp.share_for_layer", lambda _: 0.25)
    model, x = nn.Sequential(nn.Linear(600, 600)), torch.randn(16, 600)
    uep.keep_pace(model, filter=lambda *_: True, least_share=1 / 3)
    loss, wanted = model(x).sum(), x.sum(0).expand(600, -1)
    with uep.exact_gradients():
        torch.testing.assert_close(torch.autograd.grad(loss, model[0].weight, retain_graph=True)[0], wanted)
    assert not torch.allclose(torch.autograd.grad(loss, model[0].weight)[0], wanted, atol=0.1)


def test_the_block_nests_and_ends_on_an_error():
    layer = uep.UEPLinear(2, 1, config=uep.UEPConfig(tmax=0))

    def gradient():
        return torch.autograd.grad(layer(torch.ones(2)), layer.weight)[0].tolist()

    with pytest.raises(KeyError), uep.exact_gradients():
        with uep.exact_gradients():
            pass
        assert gradient() == [[1, 1]]
        raise KeyError
    assert gradient() == [[0, 0]]


def register(reentrant=None, model=None):
    def sets():
        return TensorDataset(*batch()), TensorDataset(*batch())

    uep.register_task("own", model=model or (lambda: Network(reentrant).double()), data=sets)


def rows(folder):
    return list(csv.DictReader(Path(folder, "metrics.csv").read_text().splitlines()))


@pytest.mark.parametrize("level", ["product", "step"])
@pytest.mark.parametrize("reentrant", [None, False])
@pytest.mark.parametrize("fields", [{"tmax": 3}, {"scheme": "exact", "sample": 0.25}], ids=str)
def test_the_logged_values_are_those_against_plain_autograd(fields, reentrant, level):
    register(reentrant)
    settings = Settings.of(
        "own", batch_size=16, coded_conv=True, log_error=True, shuffle=False, level=level, **fields
    )
    trainer = Trainer(settings, data.load("own", None, False))
    trainer.use(settings.config())
    before, masks, coded = copy.deepcopy(trainer.model), with_masks(trainer.model), {}
    for name, parameter in trainer.model.named_parameters():
        parameter.register_post_accumulate_grad_hook(
            lambda p, name=name: coded.update({name: p.grad.clone()})
        )
    row = trainer.step(next(trainer.batches(1)))[0]
    true = dict(zip(dict(before.named_parameters()), plain_gradients(before, masks), strict=True))
    groups = {f"{name}_": [f"{name}.weight"] for name in ("first", "block.0", "last") if level == "product"}
    wanted = {}
    for prefix, names in {"": list(true), **groups}.items():
        ours, exact = (torch.cat([each[name].flatten() for name in names]) for each in (coded, true))
        wanted[f"{prefix}gradient_error"] = float((ours - exact).norm() / exact.norm())
        wanted[f"{prefix}gradient_cosine"] = float(F.cosine_similarity(ours, exact, 0))
    assert wanted["gradient_error"] > 0.01
    assert {name: value for name, value in row.items() if "gradient_" in name} == pytest.approx(wanted)


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_logging_changes_no_weight_or_buffer_and_warns_once_if_it_cannot_measure(uep_command, reentrant):
    register(reentrant)
    command = "train own --batch-size 4 --epochs 2 --coded-conv --tmax 3 --run-dir"
    uep_command(command, "plain")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        uep_command(command, "logged --log-error")
    found = (torch.load(f"{folder}/checkpoint.pt")["model"] for folder in ("plain", "logged"))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert sum("use_reentrant=False" in str(each.message) for each in said) == bool(reentrant)
    assert {bool(row["gradient_error"]) for row in rows("logged")} == {not reentrant}
    assert all(row["last_error"] for row in rows("logged"))


def test_a_run_that_recovers_nothing_logs_an_error_of_one(uep_command, events):
    printed = uep_command(
        "train mnist --offline --scheme mds --tmax 0.01 --max-steps 3 --log-error --run-dir a"
    )
    for row in rows("a"):
        assert (row["dense1_gradient_error"], row["dense1_gradient_cosine"]) == ("1", "0")
        assert (row["dense1_error"], row["dense3_error"]) == ("", "1")  # only zeros reached the first layer
    assert events("a")["gradient_error/dense1"] == [(2, 1)] and "error/dense1" not in events("a")
    assert {"gradient_error/all", "gradient_cosine/all", "gradient_cosine/dense3"} <= events("a").keys()
    mean = json.loads(Path("a/summary.json").read_text())["gradient_error"]
    assert 0.9 < mean < 1 and f"{mean:.3f} of the true gradient" in printed  # the last bias is exact


def test_a_zero_gradient_leaves_its_cells_empty(uep_command):
    def model():
        layers = nn.Sequential(nn.Flatten(), nn.Linear(36, 5), nn.Linear(5, 3)).double()
        nn.init.zeros_(layers[2].weight)
        return layers

    register(model=model)
    uep_command("train own --batch-size 16 --epochs 1 --scheme exact --log-error --run-dir a")
    (row,) = rows("a")
    assert [row[f"{layer}_gradient_{what}"] for layer in "1" for what in ("error", "cosine")] == ["", ""]
    assert float(row["2_gradient_error"]) < 1e-9 and float(row["gradient_cosine"]) == pytest.approx(1)


def test_a_weight_that_is_computed_gets_a_warning_about_its_columns(uep_command):
    register(model=lambda: nn.Sequential(nn.Flatten(), nn.utils.weight_norm(nn.Linear(36, 3).double())))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        uep_command("train own --batch-size 16 --epochs 1 --tmax 0 --log-error --run-dir a")
    assert sum("left empty for 1, whose weight" in str(each.message) for each in said) == 1
    assert rows("a")[0]["1_gradient_error"] == "" and float(rows("a")[0]["gradient_error"]) > 0.5


def test_a_layer_called_gradient_keeps_its_own_column(uep_command):
    def model():
        layers = nn.Sequential(nn.Flatten())
        layers.add_module("gradient", nn.Linear(36, 3).double())
        return layers

    register(model=model)
    with pytest.warns(UserWarning, match="rename that layer"):
        uep_command("train own --batch-size 16 --epochs 1 --tmax 0 --log-error --run-dir a")
    assert rows("a")[0]["gradient_error"] == "1" and "gradient_cosine" not in rows("a")[0]


def test_other_means_leave_out_products_that_are_zero_too():
    model = uep.convert(nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3)), uep.UEPConfig(tmax=0))
    with uep.observe(error=True) as seen:
        found = uep.audit(model, lambda: model(torch.ones(2, 3)).sum())
    assert [row.error for row in found] == [None, 1] and [each.error for each in seen] == [1, 1, 0]


def test_measuring_an_error_leaves_cudnns_precision_following_the_overall_setting():
    code = """
import torch, uep_torch as uep
def follows():
    torch.backends.fp32_precision = "ieee"
    found, torch.backends.fp32_precision = torch.backends.cudnn.conv.fp32_precision, "none"
    return found
before = follows()
with uep.observe(error=True):
    uep.UEPConv2d(1, 2, 3)(torch.randn(4, 1, 5, 5)).sum().backward()
assert follows() == before
"""
    subprocess.run([sys.executable, "-c", code], check=True)  # the setting cannot be put back in this process
