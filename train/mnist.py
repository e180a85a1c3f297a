"""Train the paper's MNIST network. This is `uep train mnist`; see --help."""

import sys

from uep_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", "mnist", *sys.argv[1:]]))
