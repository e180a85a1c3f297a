"""Train the paper's MNIST network. This is `uep train mnist`; see --help."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # this checkout, installed or not
    from uep_torch.cli import main

    sys.exit(main(["train", "mnist", *sys.argv[1:]]))
