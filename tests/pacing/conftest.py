import runpy
from pathlib import Path

import pytest


@pytest.fixture
def clock(monkeypatch):
    return runpy.run_path(str(Path(__file__).with_name("fake_clock.py")))["Clock"](monkeypatch.setattr)
