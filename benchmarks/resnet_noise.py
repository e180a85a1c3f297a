"""The relative error of one draw of ResNet-18's gradient: `python -m benchmarks.resnet_noise`.

The network is untrained, and the batch is 24 random images of 32 × 32.
"""

import functools
import statistics
import warnings
from collections.abc import Callable

import torch
import torchvision
from torch import Tensor, nn

import uep_torch as uep
from uep_torch._support.tables import table

BATCH, DRAWS = 24, 8
EXACT, THIRD = uep.UEPConfig(scheme="exact"), uep.UEPConfig(scheme="exact", sample=1 / 3)


def errors(norm_layer: Callable[[int], nn.Module]) -> dict[str, str]:
    torch.manual_seed(0)
    model = torchvision.models.resnet18(num_classes=10, norm_layer=norm_layer)
    images, labels = torch.randn(BATCH, 3, 32, 32), torch.randint(10, (BATCH,))

    def gradient(count: int) -> Tensor:
        some = torch.randperm(BATCH)[:count]
        loss = nn.functional.cross_entropy(model(images[some]), labels[some])
        return torch.cat([each.flatten() for each in torch.autograd.grad(loss, [*model.parameters()])])

    def error(count: int = BATCH) -> str:
        draws = [float((gradient(count) - exact).norm() / exact.norm()) for _ in range(DRAWS)]
        return f"{statistics.fmean(draws):.2f} ± {statistics.stdev(draws) / DRAWS**0.5:.2f}"

    exact = gradient(BATCH)
    found = {"a third of the batch": error(BATCH // 3)}
    for name, config in (("sample=1/3", THIRD), ("weights only", EXACT)):
        with warnings.catch_warnings(action="ignore"):  # the warning about BatchNorm is what this measures
            uep.convert(model, config, convolutions=True, weight_grad_config=THIRD)
        found[name] = error()
    return found


if __name__ == "__main__":
    norms: dict[str, Callable[[int], nn.Module]] = {
        "GroupNorm": functools.partial(nn.GroupNorm, 32),
        "BatchNorm": nn.BatchNorm2d,
    }
    print(table([{"normalisation": name, **errors(layer)} for name, layer in norms.items()]))
