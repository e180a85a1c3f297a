PYTHON ?= python3
BIN := .venv/bin
ARGS ?=
# The install skips compiling, so bytecode must be cached on first use, or every process recompiles torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint bench bench-cluster bench-pace install

train: install  ## The main job. Pass more flags as ARGS="--offline".
	$(BIN)/python train/mnist.py --scheme ew --tmax 0.5 $(ARGS)

test: install
	$(BIN)/python -m pytest -n 2 --dist loadgroup $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python benchmarks/speed.py $(ARGS)

bench-cluster: install
	$(BIN)/python benchmarks/cluster.py $(ARGS)

bench-pace: install  ## ARGS is the folder of SST-2.
	$(BIN)/python -m benchmarks.pace $(ARGS)

install: .venv/installed

.venv/installed: pyproject.toml $(wildcard uep_torch/csrc/*)
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@
