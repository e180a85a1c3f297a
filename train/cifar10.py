"""Train the paper's CIFAR-10 network. This is `uep train cifar10`; see --help."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # this checkout, installed or not
    from uep_torch.cli import main

    sys.exit(main(["train", "cifar10", *sys.argv[1:]]))
