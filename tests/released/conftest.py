import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def runs(request):
    """Unpacks the folders that the test's release stored. Those made in /tmp/uep are told of their move."""
    with tarfile.open(
        request.path.with_name(request.path.stem.removeprefix("test_")) / "runs.tar.xz"
    ) as archive:
        archive.extractall(filter="data")
    for config in Path().rglob("config.toml"):
        config.write_text(config.read_text().replace("/tmp/uep", Path.cwd().as_posix()))
