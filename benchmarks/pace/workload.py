"""The model and the sentences that the ranks train on."""

from __future__ import annotations

import copy
import time
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset

from examples import sentences

Example = tuple[Tensor, int]
_MINILM = {"hidden_size": 384, "num_hidden_layers": 6, "num_attention_heads": 12, "intermediate_size": 1536}


class Sentences(Dataset):
    """Tokenised sentences. Loading one takes `delay` seconds, which is how a slow disk is made."""

    def __init__(self, examples: list[Example], tokens: int | None) -> None:
        self.examples, self.tokens = examples, tokens
        self.delay = torch.zeros(()).share_memory_()  # so that loader workers see it change
        self.lengths = [tokens or len(ids) for ids, _ in examples]

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        if self.delay:
            time.sleep(float(self.delay))
        return self.examples[index]

    def collate(self, examples: list[Example]) -> dict[str, Tensor]:
        """Cut or padded to `tokens`, or without that padded to the longest."""
        ids = pad_sequence([each for each, _ in examples], batch_first=True)
        if self.tokens:
            ids = nn.functional.pad(ids, (0, self.tokens - ids.shape[1]))
        return {"input_ids": ids, "attention_mask": ids > 0, "labels": torch.tensor([y for _, y in examples])}


class Workload:
    """Pretrained MiniLM on SST-2, or with no folder a random MiniLM on random tokens of similar lengths.

    Attributes:
        batch, tokens: A rank's usual batch, and the length of even sentences. A GPU needs more of both.
    """

    def __init__(self, folder: Path | None, device: torch.device) -> None:
        self.device = device
        self.batch, self.tokens = (16, 40) if device.type == "cpu" else (256, 96)
        torch.manual_seed(0)
        if folder is None:
            self._model: Any = transformers.BertForSequenceClassification(transformers.BertConfig(**_MINILM))
            lengths = (torch.randn(40_000).mul(0.45).exp() * self.tokens / 2).long().clamp(3, 2 * self.tokens)
            self.train = [(torch.randint(1, 1000, (length,)), length % 2) for length in lengths.tolist()]
            self.dev: list[Example] = []
        else:
            self._model, tokenizer = sentences.pretrained(), sentences.Collate().tokenizer
            self.train, self.dev = (
                [(torch.tensor(tokenizer(text)["input_ids"]), label) for text, label in sentences.read(path)]
                for path in (folder / "train.tsv", folder / "dev.tsv")
            )

    def model(self, seed: int, *, dropout: bool = True) -> nn.Module:
        model = copy.deepcopy(self._model)
        for module in model.modules():
            if isinstance(module, nn.Dropout) and not dropout:
                module.p = 0.0
        torch.manual_seed(seed)
        nn.init.normal_(model.classifier.weight, std=0.02)
        return model.to(self.device).train()

    def on_device(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: tensor.to(self.device) for name, tensor in batch.items()}
