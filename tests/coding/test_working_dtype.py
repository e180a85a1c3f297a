"""The precision in which a code works."""

import math

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.coding import decoder

FACTORED = {
    "encoding": "factored",
    "grid": (6, 6),
    "class_sizes": (4, 8, 24),
    "workers": 120,
    "tmax": math.inf,
}


class Vandermonde(uep.Scheme):
    """Eight bands of A, at real points. It checks no conditioning."""

    working_dtype = torch.float64
    powers = np.vander(np.linspace(0.5, 1, 24), 8)

    def encode(self, a, b, plan):
        mixed = torch.tensordot(self.constant(self.powers, a), a.unflatten(0, (8, -1)), 1)
        return [(each, b) for each in mixed], None

    def enough(self, replied, plan):
        return len(replied) == 24

    def decode(self, replies, state):
        stacked = torch.stack([*replies.values()])
        return torch.tensordot(self.constant(np.linalg.pinv(self.powers), stacked), stacked, 1).flatten(0, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.complex64])
def test_a_scheme_that_asks_for_float64_serves_a_coarser_model(dtype):
    a, errors = torch.randn(16, 16).to(dtype), {}
    for working in (torch.float32, torch.float64):
        uep.register_scheme("vandermonde", type("Own", (Vandermonde,), {"working_dtype": working}))
        found = uep.matmul(
            a, a, uep.UEPConfig(scheme="vandermonde", workers=24, tmax=math.inf, charge_work=True)
        )
        errors[working] = (found - a @ a).norm() / (a @ a).norm()
        assert found.dtype == dtype
    assert errors[torch.float64] < 4 * torch.finfo(dtype).eps and errors[torch.float32] > 0.01


def test_casting_up_in_encode_names_the_remedy_and_a_coarse_dtype_is_refused():
    own = {
        "working_dtype": torch.float32,
        "encode": lambda self, a, b, plan: ([(a.double(), b.double())] * 24, None),
    }
    uep.register_scheme("casting", type("Own", (Vandermonde,), own))
    with pytest.raises(ValueError, match="set working_dtype"):
        uep.matmul(
            torch.ones(8, 8), torch.ones(8, 8), uep.UEPConfig(scheme="casting", workers=24, tmax=math.inf)
        )
    with pytest.raises(TypeError, match="working_dtype must be"):
        type("Own", (Vandermonde,), {"working_dtype": torch.float16})


def test_uep_loss_prints_each_codes_precision(uep_command):
    uep.register_scheme("fine", type("Fine", (uep.BlockCode,), {"working_dtype": torch.float64}))
    lines = uep_command("loss --trials 2 --schemes fine mds exact").splitlines()
    assert [line.split("|")[3].strip() for line in lines if line[:1] == "|"][2:] == [
        "float64",
        "float32",
        "-",
    ]


def test_a_weak_direction_loses_only_the_unknowns_that_depend_on_it():
    rows = np.array([[1, 0, 0, 0], [1, 1, 1, 0], [0, 1, 1 + 1e-6, 0]])
    assert decoder.in_row_space(rows[[0, 2, 1]], 1e-15) == [0, 1, 2]
    assert decoder.in_row_space(rows, 1e-7) == [0]


def test_factored_ew_keeps_its_accurate_blocks_in_float32():
    a, b = torch.randn(36, 20), torch.randn(20, 36)
    exact = a.double() @ b.double()
    for _ in range(30):
        with uep.observe() as seen:
            found = uep.matmul(a, b, uep.UEPConfig(backend="coded", **FACTORED))
        assert seen[0].recovered >= 1 / 3
        assert ((found - exact) * (found != 0)).norm() < 1e-3 * exact.norm()
