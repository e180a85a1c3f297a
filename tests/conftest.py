import contextlib
import gc
import pickle
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import uep_torch as uep
from uep_torch.cli import main
from uep_torch.experiments import data, plugins, report, user_code
from uep_torch.nn.policy import POLICIES
from uep_torch.registry import SCHEMES
from uep_torch.tasks import OWN_TASKS

_BUILT_IN = dict(SCHEMES)

with contextlib.suppress(ImportError):  # `python -m benchmarks.gpu` runs the device tests with pytest alone
    import hypothesis

    hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
    hypothesis.settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks the million objects that torch and transformers import


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test starts from one seed, in a folder of its own, with an empty cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    data.load.cache_clear()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    allowed = torch.serialization.get_safe_globals()
    yield
    torch.serialization.add_safe_globals(allowed)  # a `safe_globals` block removes all that it names
    for table in (SCHEMES, OWN_TASKS, POLICIES, plugins.loaded, plugins.registered, user_code.loaded):
        table.clear()
    SCHEMES.update(_BUILT_IN)


class Halves(uep.Scheme):
    """Even workers get some rows, chosen at random, and odd ones the rest, so replies differ in shape."""

    def encode(self, a, b, plan):
        order = torch.from_numpy(plan.rng().permutation(len(a)))
        parts = order[: len(a) // 3], order[len(a) // 3 :]
        return [(a[parts[worker % 2]], b) for worker in range(self.workers)], order

    def enough(self, replied, plan):
        return len({worker % 2 for worker in replied}) == 2

    def decode(self, replies, state):
        parts = {worker % 2: reply for worker, reply in replies.items()}
        return torch.cat([parts[0], parts[1]])[state.argsort()]


@pytest.fixture
def halves():
    uep.register_scheme("halves", Halves)
    return Halves


@pytest.fixture
def uep_command(capsys):
    """Runs `uep`, checks its exit status, and returns what it printed."""

    def run(*arguments, status=0):
        words = [
            word for each in arguments for word in (each.split() if isinstance(each, str) else [str(each)])
        ]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return run


@pytest.fixture
def mnist_files():
    """The four files of a tiny dataset in MNIST's format, by name."""
    with np.load(data.__path__[0] + "/mnist_sample.npz") as sample:
        files = {}
        for prefix, split, count in (("train", "train", 256), ("t10k", "test", 64)):
            images, labels = sample[f"{split}_images"][:count], sample[f"{split}_labels"][:count]
            files[f"{prefix}-images-idx3-ubyte"] = struct.pack(">4I", 2051, count, 28, 28) + images.tobytes()
            files[f"{prefix}-labels-idx1-ubyte"] = struct.pack(">2I", 2049, count) + labels.tobytes()
    return files


@pytest.fixture
def tiny_mnist(tmp_path, mnist_files):
    (folder := tmp_path / "mnist").mkdir()
    for name, content in mnist_files.items():
        (folder / name).write_bytes(content)
    return folder


@pytest.fixture
def tiny_cifar(tmp_path):
    """A folder in torchvision's layout, with eight images a batch."""
    (folder := tmp_path / "cifar" / "cifar-10-batches-py").mkdir(parents=True)
    rng = np.random.default_rng(0)
    for name in [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]:
        batch = {
            "data": rng.integers(256, size=(8, 3072), dtype=np.uint8),
            "labels": rng.integers(10, size=8).tolist(),
        }
        (folder / name).write_bytes(pickle.dumps(batch, protocol=2))
    return folder.parent


@pytest.fixture
def events():
    """Reads a run's TensorBoard files into the (step, value) points of each tag."""

    def read(folder):
        points = {}
        for path in sorted(Path(folder).glob("events.out.tfevents.*")):
            for event in LegacyEventFileLoader(str(path)).Load():
                for value in event.summary.value:
                    points.setdefault(value.tag, []).append((event.step, value.simple_value))
        return points

    return read


@pytest.fixture
def drawn(monkeypatch):
    """The figures that the commands draw."""
    figures, draw = [], report._draw
    monkeypatch.setattr(report, "_draw", lambda figure, *rest: (figures.append(figure), draw(figure, *rest)))
    return figures
