import pytest
import torch

from uep_torch.experiments import models


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
@pytest.mark.parametrize("live", [(1, 1, 1, 1), (0, 1, 0, 1), (0, 0, 0, 0)])
def test_skipping_dead_samples_leaves_the_gradients_alone(layout, live):
    features = models.Features().to(torch.float64, memory_format=layout)
    images = torch.rand(4, 3, 32, 32).to(torch.float64, memory_format=layout)
    grad = torch.randn(4, 32, 15, 15).double() * torch.tensor(live).view(4, 1, 1, 1)
    found = []
    for output in (features(images), features.plain(images)):
        found.append(
            (output, torch.autograd.grad(output, list(features.parameters()), grad, materialize_grads=True))
        )
    torch.testing.assert_close(*found)


def test_the_networks_start_as_the_published_curves_need():
    cifar, mnist = models.build("cifar10").requires_grad_(False), models.build("mnist").requires_grad_(False)
    assert float(cifar.features.conv1.weight.abs().max()) == pytest.approx(0.0129, abs=2e-4)
    assert float(cifar.features.conv2.weight.abs().max()) == pytest.approx(0.0099, abs=1e-4)
    assert float(mnist.dense1.weight.std()) == pytest.approx((2 / 884) ** 0.5, rel=0.02)
    assert not mnist.dense1.bias.any()
