"""Train the paper's CIFAR-10 network. This is `uep train cifar10`; see --help."""

import sys

from uep_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", "cifar10", *sys.argv[1:]]))
