"""torch's default dtype must not reach a product whose operands have another."""

import pytest
import torch

import uep_torch as uep
from uep_torch.kernels import helper
from uep_torch.registry import BUILT_IN


def gradients(config, dtype, default):
    torch.manual_seed(0)
    layer = uep.UEPLinear(12, 10, config=config).to(dtype)
    x, grad = (
        torch.randn(40, 12).to(dtype).requires_grad_(),
        (torch.randn(40, 10) * torch.rand(40, 1)).to(dtype),
    )
    torch.set_default_dtype(default)
    try:
        return [torch.autograd.grad(layer(x), (x, layer.weight), grad) for _ in range(3)]
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("on_device", [False, True], ids=["host", "device"])
@pytest.mark.parametrize("backend", ["simulated", "coded"])
@pytest.mark.parametrize("scheme", BUILT_IN)
def test_gradients_do_not_depend_on_the_default_dtype(scheme, backend, on_device, monkeypatch):
    if on_device:
        monkeypatch.setattr(helper, "is_readable", lambda *_, **__: False)
    for fields in ({}, {"partition": "cxr", "charge_work": True}):
        config = uep.UEPConfig(
            scheme=scheme, backend=backend, tmax=20, rescale=scheme not in ("cyclic", "fractional"), **fields
        )
        for dtype in (torch.float16, torch.float32):
            wanted = gradients(config, dtype, torch.float32)
            assert any(pair[1].any() for pair in wanted)
            for default in (torch.float16, torch.bfloat16, torch.float64):
                torch.testing.assert_close(gradients(config, dtype, default), wanted, rtol=0, atol=0)
