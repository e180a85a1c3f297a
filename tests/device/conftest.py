"""The files `on_*.py` hold the tests that need a second device. `test_device.py` runs them."""

import importlib

import pytest
import torch

ON_GPU = torch.cuda.device_count() > 0


@pytest.fixture
def stand_in():
    """The stand-in device, for tests that count its work. It poses as CUDA, so it cannot run beside a GPU."""
    if ON_GPU:
        pytest.skip("this counts the stand-in device's work")
    return importlib.import_module("tests.device.stand_in")


@pytest.fixture
def device(request):
    """A GPU if there is one, and otherwise the stand-in."""
    return "cuda" if ON_GPU else request.getfixturevalue("stand_in").NAME
