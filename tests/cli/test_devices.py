"""A run's batches and folder move between devices."""

import collections
import dataclasses
import types
from pathlib import Path

import pytest
import torch

from uep_torch._support.nested import moved, tensors_in


def test_any_container_of_tensors_moves():
    from transformers import BatchEncoding

    one, pair = torch.ones(1), collections.namedtuple("pair", "a b")
    frozen = dataclasses.make_dataclass("frozen", ["a"], frozen=True)
    batch = [BatchEncoding({"a": one}), collections.UserDict(a=[one]), pair(one, "text"), frozen(one)]
    found = moved([*batch, types.MappingProxyType({"a": one})], "meta")
    assert [each.device.type for each in tensors_in(found)] == ["meta"] * 5
    assert list(map(type, found[:4])) == list(map(type, batch)) and all(
        each.is_cpu for each in tensors_in(batch)
    )


@pytest.mark.parametrize("setting", ["device", "product_device"])
def test_a_run_from_a_gpu_resumes_on_a_cpu_as_its_error_advises(uep_command, setting):
    command = "train mnist --offline --epoch-steps 2 --run-dir run"
    uep_command(command, "--epochs 1 --product-device cpu")
    config = Path("run/config.toml")
    config.write_text(config.read_text().replace(f'\n{setting} = "cpu"', f'\n{setting} = "cuda:99"'))
    assert "use 'cpu'" in uep_command(command, "--epochs 2 --resume", status=1)
    assert "4 steps" in uep_command(command, f"--epochs 2 --resume --{setting.replace('_', '-')} cpu")
