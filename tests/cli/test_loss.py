import csv
import math
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from uep_torch.experiments.loss import matrices, matrix_files

POLYNOMIAL = Path(__file__).parents[2] / "examples" / "polynomial.py"
A, B = np.arange(12.0).reshape(3, 4), np.arange(8.0).reshape(4, 2)


def rows(**where):
    found = csv.DictReader(Path("runs/loss/loss.csv").read_text().splitlines())
    return [row for row in found if where.items() <= row.items()]


def column(name, **where):
    return np.array([float(row[name]) for row in rows(**where)])


def test_it_writes_curves_closed_forms_and_costs(uep_command):
    printed = uep_command("loss --schemes mds ew importance --size 18 --trials 100")
    assert Path("runs/loss/loss.png").stat().st_size > 10_000
    assert column("x", scheme="mds", against="replies").tolist() == list(range(16))
    assert column("closed_form", scheme="mds", against="replies").tolist() == [1] * 9 + [0] * 7
    loss, error, wanted = (column(name, scheme="ew") for name in ("loss", "standard_error", "closed_form"))
    assert (abs(loss - wanted) <= 4 * error + 0.02).all() and 0.01 < error.max() < 0.05
    assert {row["closed_form"] for row in rows(scheme="importance")} == {""}
    # A task of `mds` is a 6×54 matrix times a 54×6 one, in float32.
    wanted_costs = {
        "workers": 15,
        "task_work": 1 / 3,
        "bytes_sent": 15 * 648 * 4,
        "bytes_received": 15 * 36 * 4,
    }
    assert {name: column(name, scheme="mds")[0] for name in wanted_costs} == pytest.approx(wanted_costs)
    assert "33.3%" in printed and "38,880" in printed and "| 9.0 " in printed


def test_a_sample_costs_less_and_loses_more(uep_command):
    uep_command("loss --schemes exact mds --sample 1 1/3 --size 18 --trials 5 --deadlines 50")
    whole, sampled = rows(scheme="mds", against="deadline")
    assert float(sampled["task_work"]) == pytest.approx(float(whole["task_work"]) / 3)
    assert float(whole["loss"]) < 1e-9 < float(sampled["loss"]) and sampled["closed_form"] == ""
    assert rows(scheme="exact", against="deadline")[1]["loss"] == sampled["loss"]


def test_options_are_swept_for_the_schemes_that_have_them(uep_command):
    command = (
        "loss --size 9 --trials 2 --plugin",
        POLYNOMIAL,
        "--schemes mds polynomial uncoded --workers 15",
    )
    printed = uep_command(*command, "--options points=real points=complex")
    assert "Skipping a combination with uncoded" in printed
    names = ["mds-rxc", "polynomial-points-real", "polynomial-points-complex"]
    assert list(dict.fromkeys(row["run"] for row in rows())) == names
    assert "did you mean 'points'" in uep_command(*command, "--options point=real", status=1)


def test_a_seed_repeats_and_other_results_are_kept(uep_command):
    command = "loss --schemes ew --size 9 --trials 5"
    assert uep_command(command) == uep_command(command) and len(list(Path("runs/loss").iterdir())) == 2
    first = Path("runs/loss/loss.csv").read_text()
    assert "kept as loss-1.csv and loss-1.png" in uep_command(command, "--seed 1")
    assert Path("runs/loss/loss-1.csv").read_text() == first


def test_a_file_of_settings_gives_the_grid(uep_command):
    Path("a.toml").write_text("schemes = ['ew']\nworkers = [4, 6]\ndeadlines = [1, 2]\nlr = 0.1")
    assert "for training: lr" in uep_command("loss --size 9 --trials 2 --config a.toml")
    assert column("workers", against="deadline").tolist() == [4, 4, 6, 6]


def test_a_gradient_of_mnist_is_a_source(uep_command, tiny_mnist):
    printed = uep_command("loss --schemes ew --trials 2 --matrices mnist --layer 3 --data-dir", tiny_mnist)
    assert "200×64 times 64×10" in printed


@pytest.mark.parametrize(("partition", "a_dim", "b_dim"), [("rxc", 0, 1), ("cxr", 1, 0)])
def test_the_synthetic_matrices_have_the_papers_variances(partition, a_dim, b_dim):
    for matrix, dim in zip(matrices.synthetic(partition, 300), (a_dim, b_dim), strict=True):
        assert [float(part.var()) for part in matrix.chunk(3, dim)] == pytest.approx([10, 1, 0.1], rel=0.05)


@pytest.mark.parametrize(
    ("save", "files"),
    [
        (
            lambda: (np.save("a.npy", A.astype(">f8")), np.save("b.npy", np.asfortranarray(B, int))),
            "a.npy b.npy",
        ),
        (lambda: np.savez_compressed("m.npz", B=B, A=A, notes=[1]), "m.npz"),
        (lambda: np.savez("m.npz", A, B), "m.npz"),
        (lambda: torch.save({"b": torch.tensor(B).half(), "a": torch.tensor(A).to_sparse()}, "m.pt"), "m.pt"),
        (lambda: torch.save((torch.nn.Parameter(torch.tensor(A)), torch.tensor(B)), "m.pt"), "m.pt"),
    ],
)
def test_a_users_matrices_are_read(save, files):
    save()
    found = matrix_files.read([Path(name) for name in files.split()])
    torch.testing.assert_close(found, (torch.tensor(A), torch.tensor(B)))


class RunsCode:
    def __reduce__(self):
        return os.mkdir, ("ran",)


@pytest.mark.parametrize(
    ("save", "file", "message"),
    [
        (lambda: np.savez("m.npz", a=A, b=A), "m.npz", "cannot multiply a 3×4 matrix by a 3×4"),
        (lambda: np.savez("m.npz", a=A[0], b=B), "m.npz", "a in m.npz has the shape (4,)"),
        (lambda: np.savez("m.npz", a=A, b=B * math.nan), "m.npz", "b in m.npz holds NaN"),
        (lambda: np.savez("m.npz", a=A * 0, b=B), "m.npz", "is zero"),
        (lambda: np.savez("m.npz", a=A * 1e200, b=B * 1e200), "m.npz", "overflows"),
        (lambda: np.savez("m.npz", a=A.astype(str), b=B), "m.npz", "not a plain array of numbers"),
        (lambda: np.savez("m.npz", a=np.ones((5000, 1)), b=np.ones((1, 5000))), "m.npz", "5000×5000, past"),
        (lambda: np.savez_compressed("m.npz", a=np.ones((500, 500)), b=B), "m.npz", "limit of 1 MB"),
        (lambda: np.save("m.npy", A), "m.npy", "two matrices are needed, but found 1"),
        (lambda: np.save("m.npy", np.array([RunsCode()])), "m.npy", "could run code"),
        (lambda: torch.save({"a": RunsCode()}, "m.pt"), "m.pt", "could run code"),
        (lambda: Path("m.pt").write_bytes(pickle.dumps(RunsCode())), "m.pt", "could run code"),
        (lambda: Path("m.npy").touch(), "m.npy", "damaged"),
        (lambda: Path("m.csv").touch(), "m.csv", "not a .npy, .npz or .pt file"),
        (lambda: None, "m.npy", "there is no file"),
    ],
)
def test_bad_matrices_get_a_clear_error(uep_command, monkeypatch, save, file, message):
    monkeypatch.setattr(matrix_files, "MOST_MEGABYTES", 1)
    save()
    assert message in uep_command("loss --matrices", file, status=1)
    assert [path.name for path in Path().iterdir() if path.name != file] == []


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--deadlines 1 inf", "must be finite"),
        ("--trials 1", "at least 2 trials"),
        ("--backend dask", "--latency empirical:FILE"),
        ("--matrices mnst", "paper-cxr, mnist or files"),
        ("--matrices mnist --size 9", "--size is for"),
        ("--layer 1", "add --matrices mnist"),
        ("--size 5000", "limit of 4096"),
        ("--options delta=1", "have no options"),
    ],
)
def test_bad_flags_get_a_clear_error(uep_command, flags, message):
    assert message in uep_command("loss", flags, status=1)


def test_the_papers_config_gives_the_papers_loss_and_the_settings_are_named(uep_command):
    printed = uep_command("loss --schemes ew --size 9 --trials 2")
    assert "class_sizes 1 2 6" in printed and "have other settings" in printed
    config = Path(__file__).parents[2] / "configs" / "synthetic.toml"
    printed = uep_command(
        "loss --trials 2 --config", config, "--plugin", POLYNOMIAL, "--schemes ew polynomial"
    )
    assert (
        "workers 30; latency exponential:rate=1; omega 1" in printed and "These are the settings" in printed
    )
    assert column("closed_form", scheme="ew", against="deadline", x="0.5") == pytest.approx(0.035, abs=0.003)
    assert rows(scheme="polynomial")
