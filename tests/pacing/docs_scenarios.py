"""Runs the docs' snippets that need ranks, and the trainers of examples/hf_trainer.py, with shuffling."""

import contextlib
import re
import runpy
import time
from pathlib import Path

import torch
from balance_scenarios import DATA, network, weights
from framework_scenarios import prepare
from torch import distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep

ROOT = Path(__file__).parents[2]
SNIPPETS = [
    snippet
    for page in ("README.md", "docs/steps.md", "docs/keep-pace.md")
    for snippet in re.findall(r"^```py\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
]


def loss_of(model, batch):
    return model(batch[0]).sin().mean()


def token_losses(model, batch):
    x, index = batch
    return model(x).sin()[torch.arange(3) <= index[:, None] % 3]


def count_tokens(batch):
    return (batch[1] % 3 + 1).sum()


def train(model, loader, accumulate=8, epochs=3, per_token=False):
    """Plain DDP, as the snippets should match it."""
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for epoch in range(epochs):
        getattr(loader.sampler, "set_epoch", int)(epoch)
        tokens = torch.zeros((), dtype=torch.float64)
        for number, batch in enumerate(loader, 1):
            losses = token_losses(model, batch) if per_token else loss_of(model, batch) / accumulate
            losses.sum().backward()
            tokens += losses.numel()
            if number % accumulate == 0 or number == len(loader):
                if per_token:
                    dist.all_reduce(tokens)
                    for parameter in filter(lambda each: each.requires_grad, model.parameters()):
                        parameter.grad *= 2 / tokens
                optimizer.step(), optimizer.zero_grad(), tokens.zero_()
    return weights(model)


def loader():
    return DataLoader(DATA, 4, sampler=DistributedSampler(DATA))


def as_prepared(given):
    """A loader with the order that the snippet's framework gives. It moves to the next epoch by itself."""
    torch.manual_seed(1)
    prepare = given["fabric"].setup_dataloaders if "fabric" in given else given["accelerator"].prepare
    return prepare(DataLoader(DATA, 4, shuffle=True))


def under_lightning(job, train_dataloader):
    import lightning

    class Module(lightning.LightningModule):
        def training_step(self, batch):
            return loss_of(self.net, batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    Module.train_dataloader = train_dataloader
    (module := Module()).net = network(job)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    where = {"accelerator": "cpu", "devices": 2, "strategy": "ddp", "precision": "64-true"}
    lightning.Trainer(max_epochs=3, accumulate_grad_batches=8, **where, **quiet).fit(module)
    return module


def snippets(job):
    """Each snippet's weights, beside those of plain DDP."""
    import accelerate
    import lightning

    prepare(job)
    found, job.in_step = [], False  # one rank prints the report alone
    for snippet in SNIPPETS:
        per_token = "token_losses" in snippet
        model, reference = network(job), network(job)
        for each in (model, reference):
            next(each.parameters()).requires_grad_(not per_token)  # a frozen parameter has no gradient
        given = {
            "model": model, "optimizer": torch.optim.SGD(model.parameters(), 0.1), "dataset": DATA,
            "loader": loader(), "device": "cpu", "send_to_device": accelerate.utils.send_to_device,
            "contextlib": contextlib, "uep": uep, "epochs": 3,
        }  # fmt: skip
        if "accelerator" in snippet:
            given["accelerator"] = accelerate.Accelerator(cpu=True)
        elif "fabric" in snippet:
            given["fabric"] = lightning.Fabric(
                accelerator="cpu", devices=2, strategy="ddp", precision="64-true"
            )
            given["fabric"].launch()
        else:
            given["ddp_model"] = DistributedDataParallel(model)
        torch.manual_seed(1)  # from which accelerate seeds its shuffle
        torch.set_default_dtype(torch.float64)  # Fabric casts a model's outputs to it
        exec(snippet, names := {**globals(), **given})
        torch.set_default_dtype(torch.float32)
        model = under_lightning(job, names["train_dataloader"]) if "train_dataloader" in names else model
        epochs = 3 if re.search(r"epochs|train\(|train_dataloader", snippet) else 1
        same = as_prepared(given) if "shuffle=True" in snippet else loader()
        accumulate = 1 if per_token and "balance" in snippet else 8
        plain = train(DistributedDataParallel(reference), same, accumulate, epochs, per_token)
        found.append((weights(model), plain))
    job.in_step = True
    return found


def trainers(job, name):
    """The weights of each trainer, beside those of the stock one. No rank needs padding at this size."""
    import transformers

    example = runpy.run_path(str(ROOT / "examples" / "hf_trainer.py"))
    rows = (DATA.tensors[0][:108].abs() * 3).long().clamp(max=8)
    data = [
        {"input_ids": row, "labels": row.where(torch.arange(4) <= 1 + at % 3, -100), "extra": "text"}
        for at, row in enumerate(rows)
    ]

    class Regression(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = network(job)

        def forward(self, input_ids, labels):
            return {"loss": self.net(input_ids.double()).sin().mean()}

    def language_model():
        torch.manual_seed(0)
        config = transformers.GPT2Config(n_layer=1, n_head=1, n_embd=8, n_positions=4, vocab_size=9)
        config.resid_pdrop = config.embd_pdrop = config.attn_pdrop = 0.0
        model = transformers.GPT2LMHeadModel(config)
        model.transformer.ln_f.register_forward_hook(job.clock.tick_by_example)
        return model

    def experts():
        torch.manual_seed(0)
        config = transformers.MixtralConfig(
            vocab_size=9, hidden_size=8, intermediate_size=8, num_hidden_layers=1, num_attention_heads=2,
            num_key_value_heads=2, num_local_experts=3, output_router_logits=True, router_aux_loss_coef=0.5,
            initializer_range=0.3,
        )  # fmt: skip
        model = transformers.MixtralForCausalLM(config)
        model.register_forward_hook(lambda *_: time.sleep(0.02 * job.slow))
        return model

    def with_dropout():
        (model := Regression()).net.insert(0, nn.Dropout())
        return model

    def fit(kind, model, out, resume=None, **own):
        arguments = transformers.TrainingArguments(
            out, use_cpu=True, report_to=[], disable_tqdm=True, ddp_backend="gloo", save_steps=7, seed=5,
            num_train_epochs=3, optim="sgd", learning_rate=0.1, per_device_train_batch_size=6,
            gradient_accumulation_steps=1 if "accumulate" in own else accumulate,
        )  # fmt: skip
        trainer = example.get(kind, transformers.Trainer)(model, arguments, train_dataset=data, **own)
        dist.barrier()
        trainer.train(resume_from_checkpoint=resume)
        return weights(model)

    prepare(job)
    make = {"mean": Regression, "global": language_model, "experts": experts, "dropout": with_dropout}[name]
    accumulate, found = 2 if name == "dropout" else 4, {}  # with 2, no micro-batch moves to other draws
    plain = fit("stock", make(), "stock")
    ours = {"StepsTrainer": {"accumulate": accumulate}}
    if name in ("mean", "global"):
        ours["BalancedTrainer"] = {"loss": name}
    for kind, own in ours.items():
        found[kind, "unbroken"] = fit(kind, make(), kind, **own), plain
        if name in ("mean", "dropout"):
            found[kind, "resumed"] = fit(kind, make(), "again", f"{kind}/checkpoint-7", **own), plain
    return found
