import runpy
import shutil
from pathlib import Path

import pytest
import torch

from uep_torch.experiments import models
from uep_torch.experiments.errors import UserError

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")


@pytest.fixture(scope="module")
def forward():
    return runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "fused_cifar10.py"))["forward"]


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("live", [(1, 1, 1), (0, 1, 0), (0, 0, 0)])
def test_the_c_code_agrees_with_torch(forward, layout, live):
    features = models.Features().to(memory_format=layout)
    for parameter in features.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    images = torch.rand(3, 3, 32, 32).to(memory_format=layout)
    grad = torch.randn(3, 32, 15, 15) * torch.tensor(live).view(3, 1, 1, 1)
    ours, plain = (
        (output, *torch.autograd.grad(output, list(features.parameters()), grad))
        for output in (forward(features, images), features.plain(images))
    )
    for found, wanted in zip(ours, plain, strict=True):
        assert (found - wanted).norm() <= 1e-5 * wanted.norm()


def test_the_c_code_passes_a_nan_on(forward):
    images = torch.rand(2, 3, 32, 32)
    images[1, 0, 5, 5] = torch.nan
    assert forward(models.Features(), images).isnan().flatten(1).any(1).tolist() == [False, True]


def test_the_c_code_refuses_what_it_cannot_read(forward):
    features = models.Features()
    for images in (torch.rand(1, 3, 32, 32).double(), torch.rand(1, 3, 28, 28)):
        with pytest.raises(UserError, match="plain `uep`"):
            forward(features, images)
    with torch.autocast("cpu"), pytest.raises(UserError, match="plain `uep`"):
        forward(features, torch.rand(1, 3, 32, 32))
