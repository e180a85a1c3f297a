PYTHON ?= python3
BIN := .venv/bin
ARGS ?=
# The install skips compiling, so bytecode must be cached on first use, or every process recompiles torch.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test lint docs bench bench-launches bench-cluster bench-pace install

train: install  ## The main job. Pass more flags as ARGS="--offline".
	$(BIN)/python train/mnist.py --scheme ew --tmax 0.5 $(ARGS)

test: install
	$(BIN)/python -m pytest -n 2 --dist loadgroup $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install  ## Builds the pages and the API reference into site/.
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: install
	$(BIN)/python benchmarks/speed.py $(ARGS)
	$(BIN)/python -m benchmarks.layers

bench-launches: install
	$(BIN)/python -m benchmarks.launches

bench-cluster: install
	$(BIN)/python benchmarks/cluster.py $(ARGS)

bench-pace: install  ## ARGS is the folder of SST-2, or --quick.
	$(BIN)/python -m benchmarks.pace $(ARGS)

install: .venv/installed

# The empty recipe makes `make` look at this file again after `venv`, so a new .venv gets a new install.
.venv/pyvenv.cfg: venv ;

.venv/installed: pyproject.toml setup.py $(wildcard uep_torch/csrc/*) .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dev]"
	touch $@

IS_NEW_ENOUGH := -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
HAS_PIP := -c 'import pip' 2>/dev/null
IDENTITY := -c 'import sys; print(sys.base_prefix, sys.version)'

# Keeps a .venv that works, with whatever you installed in it, and replaces one whose Python is too old.
.PHONY: venv
venv:
	@if ! { $(BIN)/python $(IS_NEW_ENOUGH) && $(BIN)/python $(HAS_PIP); }; then \
	    if ! $(PYTHON) $(IS_NEW_ENOUGH); then \
	        echo "error: uep-torch needs Python 3.11 or later, but '$(PYTHON)' is older or missing." >&2; \
	        echo "Install a newer Python and name it, as in: make PYTHON=python3.12" >&2; \
	        exit 1; \
	    fi; \
	    $(PYTHON) -m venv $$($(BIN)/python $(IS_NEW_ENOUGH) || echo --clear) .venv; \
	elif [ "$(origin PYTHON)" = "command line" ] && \
	        [ "$$($(PYTHON) $(IDENTITY))" != "$$($(BIN)/python $(IDENTITY))" ]; then \
	    echo "error: .venv was made with another Python than '$(PYTHON)'." >&2; \
	    echo "To switch, delete it with 'rm -r .venv'. To keep it, leave out PYTHON=." >&2; \
	    exit 1; \
	fi
