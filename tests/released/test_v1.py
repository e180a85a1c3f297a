"""What was stored by commit f5dfb73. The files in `v1/` were made by that commit."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import uep_torch as uep
from tests.released.comparing import assert_same, assert_same_metrics
from tests.released.networks import facts, matrix

V1 = Path(__file__).with_name("v1")
LAYERS = {
    "weighted": {},
    "ew": {"partition": "cxr", "tmax": 3, "class_shares": (0.2, 0.3, 0.5), "norm": "l2", "rescale": True},
    "now": {"encoding": "factored", "tmax": math.inf, "backend": "coded", "device": "cpu"},
    "mds": {"charge_work": True, "tmax": 6, "latency": uep.ShiftedExponential(shift=0.5, rate=1)},
    "repetition": {"slowdowns": (4, 4, math.inf), "tmax": 4, "latency": uep.Pareto(scale=1, index=2)},
    "uncoded": {"latency": uep.Empirical([0.8, 1.1, 1.1, 4.0, math.inf]), "tmax": 1.5, "rescale": True},
    "exact": {
        "grid": (2, 2), "class_sizes": (1, 3), "window_probs": (0.4, 0.6), "omega": 2, "tmax": 1,
        "latency": uep.Exponential(rate=1), "grad_threshold": 0.01, "value_threshold": 0.01,
    },
}  # fmt: skip
KILLED = "train mnist --offline --lr 0.05 --tmax 2 --epochs 4 --epoch-steps 10 --shuffle --eval-every 5"
COMPARED = "compare --offline --lr 0.05 --epochs 1 --epoch-steps 6 --eval-every 3 --schemes exact ew --tmax 1"


def test_a_pickled_model_opens_whole_and_trains_as_it_did():
    ours = [getattr(uep, name) for name in uep.__all__ if isinstance(getattr(uep, name), type)]
    # That release kept a NumPy array of sorted times in an `Empirical`.
    arrays = [
        (np.empty(0).__reduce__()[0], "numpy._core.multiarray._reconstruct"),
        np.ndarray,
        np.dtype,
        np.dtypes.Float64DType,
    ]
    with torch.serialization.safe_globals([*ours, *arrays, torch.nn.Sequential, torch.nn.Flatten]):
        saved = torch.load(V1 / "model.pt")
    model, pairs = saved["model"], LAYERS.items()
    assert [layer.config for layer in model[2:]] == [uep.UEPConfig(scheme=s, **f) for s, f in pairs]
    assert repr(saved["remote"].config.backend).startswith("DaskBackend(inject_delays=True, timeout=7.0")
    torch.manual_seed(1)
    with uep.observe(error=True) as seen:
        model(matrix(5, 9).view(5, 1, 3, 3)).sin().sum().backward()
    assert_same(facts(seen, "kind workers replies blocks recovered time error"), saved["products"])


def test_saved_times_open():
    assert uep.Empirical.from_file(V1 / "times.csv").times == (1e-5, 0.1 + 0.2, 4, math.inf)


@pytest.mark.parametrize("where", ["", "--run-dir runs/mnist/ew-rxc-tmax2-seed0"])
def test_a_killed_run_resumes_to_the_unbroken_one(runs, uep_command, where):
    uep_command(KILLED, "--threads 1 --resume", where)
    (folder,) = Path("runs/mnist").iterdir()
    assert_same_metrics(folder, ())


def test_a_compare_folder_is_read_and_not_run_again(runs, uep_command):
    before = {path: path.read_bytes() for path in Path("runs/compare").glob("*/seed0/*")}
    printed = uep_command(COMPARED, "--seeds 0 --baselines --jobs 1")
    assert before == {path: path.read_bytes() for path in before}
    new = {path.parts[2] for path in Path("runs/compare").glob("*/seed0/*") if path not in before}
    assert all("factored" in name for name in new)  # a baseline that the release did not have
    assert "| 0.104 " in printed and "| 170 " in printed
