import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import uep_torch as uep
from uep_torch.kernels.precision import full_precision

MATMULS = (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)
BACKENDS = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)
WAYS = {
    "overall": lambda: torch.set_float32_matmul_precision("high"),
    "bfloat16": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
    "one backend": lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    "all backends": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(params=WAYS.values(), ids=WAYS, autouse=True)
def reduced(request):
    request.param()
    yield
    torch.set_float32_matmul_precision("highest")
    for each in (torch.backends, *BACKENDS):
        each.fp32_precision = "none"


class HalfMantissas(TorchDispatchMode):
    """Rounds a matmul's operands to ten bits whenever CUDA would be allowed to."""

    def __torch_dispatch__(self, function, kinds, args=(), kwargs=None):
        if function in MATMULS and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [x.half().to(x.dtype) for x in args]
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("scheme", ["mds", "matdot"])
def test_decoding_is_as_accurate_as_without_tf32(scheme):
    a, config = torch.randn(18, 18), uep.UEPConfig(scheme=scheme, tmax=math.inf, backend="coded")
    exact = a.double() @ a.double()
    with HalfMantissas():
        plain, decoded = (
            (each - exact).norm() / exact.norm() for each in (a.mm(a), uep.matmul(a, a, config))
        )
    assert decoded < 1e-5 < 1e-4 < plain


def test_the_users_setting_comes_back_after_overlapping_uses():
    def settings():
        try:
            overall = torch.get_float32_matmul_precision()
        except RuntimeError:
            overall = "mixed"
        return overall, [each.fp32_precision for each in BACKENDS]

    before, first, second = settings(), full_precision(), full_precision()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert settings() == ("highest", ["ieee", "ieee"])
    second.__exit__(None, None, None)
    assert settings() == before
