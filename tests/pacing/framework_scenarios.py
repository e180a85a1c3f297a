"""`keep_pace` and `balance` inside other libraries' loops, with the lines that the docs of 0.3.0 showed."""

import os

import torch
from balance_scenarios import BATCH, DATA, loader_of, network, weights
from sampling_scenarios import step
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler

import uep_torch as uep


def prepare(job):
    os.environ.update(RANK=str(job.rank), LOCAL_RANK=str(job.rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0")  # unused, since the group is joined
    job.clock.slowness = 3 if job.slow else 1


def in_lightning(job):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self, least_share):
            super().__init__()
            self.net, self.least_share, self.sizes = network(job), least_share, []

        def train_dataloader(self):
            if self.least_share is None:
                return loader_of()
            self.pace = uep.keep_pace(self, least_share=self.least_share)
            return self.pace.balance(loader_of(), loss="mean") if self.least_share == 1 else loader_of()

        def forward(self, x):
            return self.net(x)

        def training_step(self, batch):
            self.sizes.append(len(batch[0]))
            return self(batch[0]).sin().mean()

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    def fit(least_share):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=2,
            strategy="ddp",
            precision="64-true",
            max_epochs=2,
            accumulate_grad_batches=2,
            **quiet,
        )
        trainer.fit(module := Module(least_share))
        return weights(module), module.sizes, least_share and module.pace.share

    prepare(job)
    return {"plain": fit(None), "balanced": fit(1), "sampled": fit(1 / 3)}


def in_accelerate(job):
    import accelerate

    def fit(balance, sharded_again=False):
        accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=2)
        model, loader, sizes = network(job), loader_of(), []
        model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters(), 0.1))
        if balance:
            loader = uep.keep_pace(model).balance(loader, loss="mean")
        for epoch in range(2):
            loader.sampler.set_epoch(epoch)
            for x, _ in accelerator.prepare(loader) if sharded_again else loader:
                with accelerator.accumulate(model):
                    accelerator.backward(model(x).sin().mean())
                    optimizer.step(), optimizer.zero_grad()
                sizes.append(len(x))
        return weights(model), sizes

    prepare(job)
    found = {"plain": fit(False), "balanced": fit(True)}
    try:
        fit(True, sharded_again=True)
    except RuntimeError as error:
        found["sharded again"] = str(error)
    return found


def in_trainer(job):
    import transformers

    tokens = [{"input_ids": row, "labels": row} for row in (DATA.tensors[0].abs() * 3).long().clamp(max=8)]

    class Trainer(transformers.Trainer):
        balance = None

        def get_train_dataloader(self):
            data = self.train_dataset
            loader = DataLoader(
                data, BATCH, sampler=DistributedSampler(data, shuffle=False), collate_fn=self.data_collator
            )
            return self.balance(loader) if self.balance else loader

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

    def fit(model, loss, out, resume=None):
        options = {
            "use_cpu": True,
            "report_to": [],
            "disable_tqdm": True,
            "ddp_backend": "gloo",
            "save_steps": 6,
        }
        recipe = {
            "num_train_epochs": 3,
            "gradient_accumulation_steps": 2,
            "optim": "sgd",
            "learning_rate": 0.1,
        }
        trainer, sizes = (
            Trainer(model, transformers.TrainingArguments(out, **options, **recipe), train_dataset=tokens),
            [],
        )
        model.register_forward_pre_hook(
            lambda _, __, given: sizes.append(len(given["labels"])), with_kwargs=True
        )
        if loss:
            pace = uep.keep_pace(model)
            trainer.balance = lambda loader: pace.balance(loader, loss=loss)
        torch.distributed.barrier()
        trainer.train(resume_from_checkpoint=resume)
        return weights(model), sizes

    prepare(job)
    return {
        "mean": {
            "plain": (plain := fit(Regression(), None, "plain")),
            "balanced": fit(Regression(), "mean", "mean"),
        },
        "resumed": {"plain": plain, "balanced": fit(Regression(), "mean", "resumed", "mean/checkpoint-6")},
        "global": {
            "plain": fit(language_model(), None, "lm"),
            "balanced": fit(language_model(), "global", "global"),
        },
    }


def compiled(job):
    inner = torch.compile(nn.Sequential(nn.Linear(4, 6), nn.Linear(6, 3)).double(), backend="aot_eager")
    model = DistributedDataParallel(inner)
    pace = uep.keep_pace(model, least_share=1 / 3)
    inner.register_forward_pre_hook(job.clock.tick)
    found = [(step(job, model, slowness), pace.share) for slowness in [1] * 5 + [1.4]][-1]
    pace.remove()
    return found
