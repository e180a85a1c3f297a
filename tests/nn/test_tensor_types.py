import copy
import math

import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map_only

import uep_torch as uep

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LOSSLESS, LOSSY = uep.UEPConfig(scheme="uncoded", tmax=math.inf), uep.UEPConfig(tmax=3)


class Tagged(torch.Tensor):
    pass


class Wrapped(torch.Tensor):
    """A wrapper that knows only what a plain layer asks of it."""

    @staticmethod
    def __new__(cls, inner):
        wrapper = torch.Tensor._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype)
        wrapper.inner = inner
        return wrapper

    @classmethod
    def __torch_dispatch__(cls, function, kinds, args=(), kwargs=None):
        if function.__name__.partition(".")[0] not in ("t", "mm", "addmm", "detach"):
            raise NotImplementedError(function)
        return function(*tree_map_only(cls, lambda x: x.inner, args))


INPUTS = {
    "jagged": lambda x: torch.nested.nested_tensor(x.split([1, 5]), layout=torch.jagged),
    "nested": lambda x: torch.nested.nested_tensor(list(x.split([1, 5]))),
    "coo": torch.Tensor.to_sparse,
    "csr": torch.Tensor.to_sparse_csr,
    "mkldnn": torch.Tensor.to_mkldnn,
    "subclass": lambda x: x.as_subclass(Tagged),
    "wrapper": Wrapped,
}


def weight_gradient(layer, x):
    output = layer(x)
    output = (
        sum(part.sin().sum() for part in output.unbind())
        if output.is_nested
        else output.to_dense().sin().sum()
    )
    return torch.autograd.grad(output, layer.weight)[0].as_subclass(torch.Tensor)


@pytest.mark.parametrize("kind", INPUTS)
def test_with_nothing_lost_any_input_of_the_plain_layer_works(kind):
    plain, x = nn.Linear(4, 3), INPUTS[kind](torch.randn(6, 4))
    layer = uep.convert(copy.deepcopy(plain), LOSSLESS)
    torch.testing.assert_close(weight_gradient(layer, x), weight_gradient(plain, x))


@pytest.mark.parametrize("kind", ["coo", "csr", "subclass"])
def test_a_lossy_layer_codes_what_it_can(kind):
    layer, x, found = uep.UEPLinear(4, 3, config=LOSSY), torch.randn(6, 4), []
    for each in (x, INPUTS[kind](x)):
        torch.manual_seed(1)
        found.append(weight_gradient(layer, each))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("kind", ["jagged", "nested", "mkldnn", "wrapper"])
def test_a_lossy_layer_refuses_the_rest_in_its_own_words(kind):
    layer, x = uep.UEPLinear(4, 3, config=LOSSY), INPUTS[kind](torch.randn(6, 4))
    with pytest.raises(TypeError, match=r"a UEP layer.*unconverted"):
        weight_gradient(layer, x)
    with torch.no_grad():
        assert layer(x).size(-1) == 3
