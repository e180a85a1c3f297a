import runpy
from pathlib import Path

import pytest

from tests.forking import ranks_of


@pytest.fixture
def clock(monkeypatch):
    return runpy.run_path(str(Path(__file__).with_name("fake_clock.py")))["Clock"](monkeypatch.setattr)


@pytest.fixture
def two():
    return ranks_of(Path(__file__).with_name("ranks.py"), 2)


@pytest.fixture(params=[2, 3])
def ranks(request):
    """For the scenarios in which the number of ranks matters."""
    return ranks_of(Path(__file__).with_name("ranks.py"), request.param)
