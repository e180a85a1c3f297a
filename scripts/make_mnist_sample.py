"""Make the MNIST sample that ships in the package: `python scripts/make_mnist_sample.py MNIST_DIR`."""

import argparse
import sys
from pathlib import Path

import numpy as np

from uep_torch.experiments import data
from uep_torch.experiments.data.mnist import SAMPLE
from uep_torch.experiments.errors import UserError

IMAGES_A_DIGIT = {"train": 700, "test": 100}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", help="a folder that holds the whole of MNIST")
    dataset = data.load("mnist", parser.parse_args().data_dir, offline=True)
    if dataset.name != "mnist":
        raise UserError("that folder does not hold the whole of MNIST; give one that does")
    rng, arrays = np.random.default_rng(0), {}
    for name, count in IMAGES_A_DIGIT.items():
        images, labels = (tensor.numpy() for tensor in getattr(dataset, name))
        digits = [rng.choice(np.flatnonzero(labels == digit), count, replace=False) for digit in range(10)]
        chosen = rng.permutation(np.concatenate(digits))  # batches are taken in file order
        arrays.update({f"{name}_images": images[chosen], f"{name}_labels": labels[chosen].astype(np.uint8)})
    np.savez_compressed(SAMPLE, allow_pickle=False, **arrays)
    print(f"wrote {Path(SAMPLE).name}: {SAMPLE.stat().st_size:,} bytes")


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")
