"""Runs every snippet of docs/keep-pace.md, and the trainers of examples/hf_trainer.py, with shuffling."""

import contextlib
import re
import runpy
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
SNIPPETS = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs" / "keep-pace.md").read_text(), re.M | re.S)


def loss_of(model, batch):
    return model(batch[0]).sin().mean()


def token_losses(model, batch):
    x, index = batch
    return model(x).sin()[torch.arange(3) <= index[:, None] % 3]


def train(model, loader, accumulate=8, epochs=3, per_token=False):
    """Plain DDP, as the snippets should match it."""
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for epoch in range(epochs):
        loader.sampler.set_epoch(epoch)
        tokens = torch.zeros((), dtype=torch.float64)
        for number, batch in enumerate(loader, 1):
            losses = token_losses(model, batch) if per_token else loss_of(model, batch) / accumulate
            losses.sum().backward()
            tokens += losses.numel()
            if number % accumulate == 0 or number == len(loader):
                if per_token:
                    dist.all_reduce(tokens)
                    for parameter in model.parameters():
                        parameter.grad *= 2 / tokens
                optimizer.step(), optimizer.zero_grad(), tokens.zero_()
    return weights(model)


def loader():
    return DataLoader(DATA, 4, sampler=DistributedSampler(DATA))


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
        model = network(job)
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
        torch.set_default_dtype(torch.float64)  # Fabric casts a model's outputs to it
        exec(snippet, names := {**globals(), **given})
        torch.set_default_dtype(torch.float32)
        model = under_lightning(job, names["train_dataloader"]) if "train_dataloader" in names else model
        per_token = "token_losses" in snippet
        plain = train(
            DistributedDataParallel(network(job)), loader(), epochs=3 - 2 * per_token, per_token=per_token
        )
        found.append((weights(model), plain))
    job.in_step = True
    return found


def trainers(job):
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

    def fit(kind, model, out, resume=None, **own):
        arguments = transformers.TrainingArguments(
            out, use_cpu=True, report_to=[], disable_tqdm=True, ddp_backend="gloo", save_steps=7, seed=5,
            num_train_epochs=3, optim="sgd", learning_rate=0.1, per_device_train_batch_size=6,
            gradient_accumulation_steps=1 if "accumulate" in own else 2,
        )  # fmt: skip
        trainer = example.get(kind, transformers.Trainer)(model, arguments, train_dataset=data, **own)
        dist.barrier()
        trainer.train(resume_from_checkpoint=resume)
        return weights(model)

    prepare(job)
    found = {}
    for name, make in {"mean": Regression, "global": language_model}.items():
        plain = fit("stock", make(), f"stock-{name}")
        ours = {
            "StepsTrainer": {"accumulate": 2, "per_token": name == "global"},
            "BalancedTrainer": {"loss": name},
        }
        for kind, own in ours.items():
            found[f"{kind}, {name}"] = fit(kind, make(), f"{kind}-{name}", **own), plain
            if name == "mean":
                found[f"{kind}, resumed"] = (
                    fit(kind, make(), "again", f"{kind}-mean/checkpoint-7", **own),
                    plain,
                )
    return found


ALL = [snippets, trainers]
