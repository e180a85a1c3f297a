name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install the CPU build of torch, because the CUDA build nearly fills the disk
        run: |
          make venv
          .venv/bin/python -m pip install --quiet --no-compile torch torchvision --index-url https://download.pytorch.org/whl/cpu
      - run: .ci/run

  floors:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/floors
        env:
          PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
