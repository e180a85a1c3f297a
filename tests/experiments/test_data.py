import gzip
import hashlib
import http.server
import os
import pickle
import shutil
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision.datasets import CIFAR10, MNIST

from uep_torch.experiments.data import base, cifar10, mnist
from uep_torch.experiments.errors import UserError


@pytest.fixture
def server(monkeypatch):
    """Stands in for both datasets' hosts. Its `files` map names to bytes, and `fault` spoils replies."""
    release = threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = site.files[self.path[1:]]
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write({None: body, "altered": body[::-1]}.get(site.fault, body[:10]))
            if site.fault == "stalled":
                release.wait()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as site:
        site.files, site.fault = {}, None
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(MNIST, "mirrors", [address := f"http://127.0.0.1:{site.server_port}/"])
        monkeypatch.setattr(CIFAR10, "url", address + CIFAR10.filename)
        yield site
        release.set()
        site.shutdown()


@pytest.fixture
def mnist_server(server, mnist_files, monkeypatch):
    server.files = {f"{name}.gz": gzip.compress(content) for name, content in mnist_files.items()}
    monkeypatch.setattr(
        MNIST, "resources", [(name, hashlib.md5(raw).hexdigest()) for name, raw in server.files.items()]
    )
    return server


def test_the_sample_is_small_and_stratified():
    sample = mnist.load(None, offline=True)
    assert mnist.SAMPLE.stat().st_size <= 1_500_000
    assert (sample.name, sample.epoch_images) == ("mnist-sample", 60_000)
    assert sample.train.labels.bincount().tolist() == [700] * 10


@pytest.mark.parametrize("place", ["", "MNIST/raw"])
@pytest.mark.parametrize(("suffix", "pack"), [("", bytes), (".gz", gzip.compress), (".gz", bytes)])
def test_mnist_is_read_as_users_have_it(tmp_path, mnist_files, place, suffix, pack):
    (tmp_path / place).mkdir(parents=True, exist_ok=True)
    for name, content in mnist_files.items():
        (tmp_path / place / f"{name}{suffix}").write_bytes(pack(content))
    found, sample = mnist.load(tmp_path, offline=True), mnist.load(None, offline=True)
    torch.testing.assert_close(found.train[torch.arange(256)], sample.train[torch.arange(256)])
    torch.testing.assert_close(found.test[torch.arange(64)], sample.test[torch.arange(64)])


@pytest.mark.parametrize("name", ["train-images-idx3-ubyte", "t10k-labels-idx1-ubyte"])
@pytest.mark.parametrize(
    "spoil",
    [lambda raw: raw[:-5], lambda raw: b"", lambda raw: b"<html>" * 9, lambda raw: gzip.compress(raw)[:-20]],
)
def test_a_damaged_mnist_file_is_named(tiny_mnist, name, spoil):
    (tiny_mnist / name).write_bytes(spoil((tiny_mnist / name).read_bytes()))
    with pytest.raises(UserError, match=f"{name} is truncated or corrupt"):
        mnist.load(tiny_mnist, offline=True)


def test_any_well_formed_set_trains_under_a_name_of_its_own_but_reproduces_nothing(tiny_mnist, uep_command):
    first = mnist.load(tiny_mnist, offline=True).name
    (tiny_mnist / "t10k-labels-idx1-ubyte").write_bytes(bytes.fromhex("0000080100002710") + bytes(10_000))
    header = bytes.fromhex("00000803000027100000001c0000001c")
    (tiny_mnist / "t10k-images-idx3-ubyte").write_bytes(header + bytes(7_840_000))
    name = mnist.load(tiny_mnist, offline=True).name
    assert name.startswith("idx-") and name != first
    assert f"-{name}-seed0" in uep_command("train mnist --offline --max-steps 1 --data-dir", tiny_mnist)
    assert "checksums" in uep_command("reproduce mnist --offline --data-dir", tiny_mnist, status=1)


def test_a_set_of_another_shape_is_not_called_corrupt(tiny_mnist):
    (tiny_mnist / "t10k-labels-idx1-ubyte").write_bytes(bytes.fromhex("00000801000000011a"))
    with pytest.raises(UserError, match="does not fit the network"):
        mnist.load(tiny_mnist, offline=True)


def test_each_file_may_lie_in_a_folder_of_its_own_name(tmp_path, mnist_files):
    for name, content in mnist_files.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / name.replace("-idx", ".idx", "train" in name)).write_bytes(content)
    assert len(mnist.load(tmp_path, offline=True).train.labels) == 256


@pytest.mark.parametrize(
    ("folder", "fault"), [("absent", "does not exist"), (".", "lacks train-images-idx3")]
)
def test_a_folder_without_mnist_is_refused(folder, fault):
    with pytest.raises(UserError, match=f"the --data-dir {folder} {fault}"):
        mnist.load(Path(folder), offline=True)


def test_a_download_never_completes_another_data_set(tiny_mnist, mnist_server):
    (tiny_mnist / "t10k-images-idx3-ubyte").unlink()
    with pytest.raises(UserError, match="lacks t10k-images"):
        mnist.load(tiny_mnist, offline=False)


@pytest.mark.parametrize("packed", [False, True])
def test_cifars_binary_version_is_read(tmp_path, packed):
    (folder := tmp_path / "cifar-10-batches-bin").mkdir()
    for label, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        (folder / f"{name}.bin").write_bytes(bytes([label] + [1] * 1024 + [2] * 1024 + [3] * 1024))
    if packed:
        shutil.make_archive("cifar-10-binary", "gztar", base_dir=folder.name)
        shutil.rmtree(folder)
    found = cifar10.load(tmp_path, offline=True)
    assert found.train.labels.tolist() == [0, 1, 2, 3, 4] and found.test.images[0, :, 5, 5].tolist() == [
        1,
        2,
        3,
    ]


def test_a_missing_mnist_file_is_named(tiny_mnist):
    (tiny_mnist / "t10k-images-idx3-ubyte").unlink()
    with pytest.raises(UserError, match="lacks t10k-images"):
        mnist.load(tiny_mnist, offline=True)


def test_a_download_is_cached_for_all_who_may_read_its_folder(mnist_server):
    assert len(mnist.load(None, offline=False).train.labels) == 256
    file = next(base.cache_dir().rglob("*.gz"))
    assert file.stat().st_mode & 0o444 == file.parent.stat().st_mode & 0o444
    mnist_server.fault = "cut"
    assert len(mnist.load(None, offline=False).train.labels) == 256


@pytest.mark.parametrize("fault", ["stalled", "altered"])
def test_a_failed_download_leaves_nothing_and_falls_back_to_the_sample(
    mnist_server, fault, tmp_path, monkeypatch
):
    monkeypatch.setattr(base, "TIMEOUT", 0.3)
    mnist_server.fault = fault
    found = mnist.load(None, offline=False)
    assert found.name == "mnist-sample" and "download failed" in found.notice
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_cifar_is_the_same_from_batches_and_from_a_download(tiny_cifar, server, monkeypatch):
    with tarfile.open("packed", "w:gz") as tar:
        tar.add(tiny_cifar / CIFAR10.base_folder, CIFAR10.base_folder)
    server.files[CIFAR10.filename] = raw = Path("packed").read_bytes()
    monkeypatch.setattr(CIFAR10, "tgz_md5", hashlib.md5(raw).hexdigest())
    on_disk = cifar10.load(tiny_cifar, offline=True)
    first = np.random.default_rng(0).integers(256, size=(8, 3072), dtype=np.uint8)
    assert on_disk.train.images.shape == (40, 3, 32, 32)
    assert (on_disk.train.images[:8].flatten(1).numpy() == first).all()
    torch.testing.assert_close(vars(cifar10.load(None, offline=False).train), vars(on_disk.train))


def test_a_batch_as_python_2_wrote_it_is_read(tiny_cifar):
    pixels = bytes(range(256)) * 12
    (tiny_cifar / CIFAR10.base_folder / "test_batch").write_bytes(
        b"\x80\x02}(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R"
        b"(K\x01K\x01M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
        b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T\x00\x0c\x00\x00"
        + pixels
        + b"tbU\x06labels]K\x07au."
    )
    test = cifar10.load(tiny_cifar, offline=True).test
    assert (test.images.numpy().tobytes(), test.labels.tolist()) == (pixels, [7])


def test_a_pickle_that_would_run_code_is_refused(tiny_cifar):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("sprung",)

    (tiny_cifar / CIFAR10.base_folder / "data_batch_2").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(UserError, match=r"data_batch_2.*could run code"):
        cifar10.load(tiny_cifar, offline=True)
    assert not Path("sprung").exists()


def test_cifar_is_read_from_images_by_class(tmp_path):
    for split in ("train", "test"):
        for label in range(10):
            (folder := tmp_path / split / f"class{label}").mkdir(parents=True)
            Image.new("RGB", (32, 32), (label, 100, 200)).save(folder / "one.PNG")
            (folder / "._one.PNG").write_bytes(b"left by a file manager")
    train = cifar10.load(tmp_path, offline=True).train
    assert train.images[:, :, 0, 0].tolist() == [[label, 100, 200] for label in train.labels.tolist()]
    (folder / "two.jpg").write_bytes(b"\xff\xd8 cut")
    with pytest.raises(UserError, match=r"two\.jpg is truncated"):
        cifar10.load(tmp_path, offline=True)
    shutil.rmtree(folder)
    with pytest.raises(UserError, match="same 10 class folders"):
        cifar10.load(tmp_path, offline=True)


def test_without_cifar_there_is_no_stand_in():
    with pytest.raises(UserError, match="--data-dir"):
        cifar10.load(None, offline=True)
