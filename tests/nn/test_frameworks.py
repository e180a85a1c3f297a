"""Tiny models with random weights, from transformers and Lightning."""

import copy
import math
import pickle

import pytest
import torch

import uep_torch as uep

pytestmark = pytest.mark.xdist_group("frameworks")
TOKENS = torch.arange(12).view(2, 6)


@pytest.fixture
def gpt2():
    import transformers

    config = transformers.GPT2Config(n_layer=2, n_head=2, n_embd=8, n_positions=8, vocab_size=12)
    config.resid_pdrop = config.embd_pdrop = config.attn_pdrop = 0.0
    return transformers.GPT2LMHeadModel(config).double()


def gradients(model):
    return torch.autograd.grad(model(TOKENS).logits.sin().sum(), list(model.parameters()))


@pytest.mark.filterwarnings("error:convert")
def test_every_dense_layer_of_gpt2_is_coded(gpt2):
    model = uep.convert(copy.deepcopy(gpt2), uep.UEPConfig(scheme="mds", tmax=math.inf, backend="coded"))
    torch.testing.assert_close(gradients(pickle.loads(pickle.dumps(model))), gradients(gpt2))
    assert [row.coded for row in uep.audit(model, lambda: model(TOKENS).logits.sum())] == [True] * 9
    assert "UEPConv1D(nf=24, nx=8, scheme=mds" in repr(model)
    torch.testing.assert_close(gradients(model.eval()), gradients(gpt2))
    assert b"uep" not in pickle.dumps(uep.revert(model)) and repr(model) == repr(gpt2)


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_a_conv1d_loses_what_a_linear_layer_loses_and_exports(gpt2):
    conv, linear, x = (
        gpt2.transformer.h[0].mlp.c_fc,
        torch.nn.Linear(8, 32).double(),
        torch.randn(5, 8).double(),
    )
    linear.load_state_dict({"weight": conv.weight.T, "bias": conv.bias})
    found = []
    for layer in (conv, linear):
        torch.manual_seed(1)
        found.append(
            torch.autograd.grad(uep.convert(layer, uep.UEPConfig(tmax=2))(x).sin().sum(), layer.weight)[0]
        )
    torch.testing.assert_close(found[0].T, found[1])
    for exported in (torch.jit.script(conv), torch.export.export(conv, (x,)).module()):
        torch.testing.assert_close(exported(x), linear(x))


def test_a_filter_may_read_a_conv1ds_feature_counts(gpt2):
    uep.convert(gpt2, filter=lambda layer, name: (layer.in_features, layer.out_features) == (8, 32))
    assert [name for name, each in gpt2.named_modules() if hasattr(each, "weight_grad_config")] == [
        f"transformer.h.{block}.mlp.c_fc" for block in (0, 1)
    ]
    assert not hasattr(gpt2.transformer.h[0].mlp.c_proj, "in_features")


def test_a_model_from_pretrained_is_warned_of(gpt2):
    gpt2.save_pretrained("saved")
    with pytest.warns(UserWarning, match="eval mode"):
        uep.convert(type(gpt2).from_pretrained("saved"))


@pytest.mark.filterwarnings("ignore")
def test_lightning_loads_a_checkpoint_that_holds_a_config():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, config):
            super().__init__()
            self.save_hyperparameters()
            self.layer = uep.UEPLinear(2, 2, config=config)

        def training_step(self, batch):
            return self.layer(batch).sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    config = uep.UEPConfig(latency=uep.Empirical([0.1, 3]), quorum=2)
    trainer = lightning.Trainer(max_steps=1, accelerator="cpu", enable_progress_bar=False)
    trainer.fit(Module(config), torch.utils.data.DataLoader(torch.ones(1, 2)))
    trainer.save_checkpoint("saved.ckpt")
    assert Module.load_from_checkpoint("saved.ckpt").layer.config == config
