"""Fine-tune MiniLM for one epoch under simulated stragglers. It needs `pip install transformers`."""

import argparse
import statistics
from pathlib import Path

import sentences
import torch
from torch.utils.data import DataLoader

import uep_torch as uep


def finetune(folder: Path, config: uep.UEPConfig, seed: int) -> tuple[float, float]:
    """The accuracy on `dev.tsv` after one epoch, and the mean wait of a product."""
    train, dev = sentences.read(folder / "train.tsv"), sentences.read(folder / "dev.tsv")
    torch.manual_seed(seed)
    model, collate = sentences.pretrained(), sentences.Collate()
    uep.convert(model, config)  # the only line that differs from plain fine-tuning
    batches: DataLoader = DataLoader(train, 16, shuffle=True, collate_fn=collate)
    recipe = sentences.Recipe(model, len(batches))
    with uep.observe() as products:
        for batch in batches:
            model(**batch).loss.backward()
            recipe.step()
    return sentences.evaluate(model, dev, collate)[0], statistics.fmean(each.time for each in products)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train.tsv and dev.tsv: a sentence, a tab, 0 or 1")
    parser.add_argument("--schemes", nargs="+", default=["exact", "importance", "ew", "weighted"])
    parser.add_argument("--quorum", type=int, default=5, help="replies to wait for, of 15 (default: 5)")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    try:
        configs = [uep.UEPConfig(scheme=s, quorum=arguments.quorum, rescale=True) for s in arguments.schemes]
    except ValueError as error:
        parser.error(str(error))
    for config in configs:
        for seed in arguments.seeds:
            accuracy, wait = finetune(arguments.folder, config, seed)
            print(f"{config.scheme:<12} seed {seed}  accuracy {accuracy:.4f}  mean wait {wait:.2f}")
