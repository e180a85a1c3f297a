"""Each private part of torch must still tell the two cases apart."""

import datetime
import sys
import threading
import time

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

from uep_torch._support import torch_internals


def test_a_dispatch_mode_is_seen():
    with FlopCounterMode(display=False):
        assert torch_internals.is_recording()
    assert not torch_internals.is_recording()


@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_a_trace_is_seen():
    seen = []
    torch.jit.trace(
        lambda x: seen.append(torch_internals.is_recording()) or x + 1, torch.ones(2), check_trace=False
    )
    assert seen == [True]


def test_transforms_and_forward_mode_are_seen():
    seen = []
    torch.func.grad(lambda x: seen.append(torch_internals.in_transform()) or x.sum())(torch.ones(2))
    with forward_ad.dual_level():
        seen.append(torch_internals.in_transform())
    assert [*seen, torch_internals.in_transform()] == [True, True, False]


def test_a_batched_gradient_is_seen():
    x, seen = torch.ones(2, requires_grad=True), []
    y = 2 * x
    y.register_hook(lambda grad: seen.append(torch_internals.is_batched_gradient(grad)))
    torch.autograd.grad(y, x, torch.eye(2), is_grads_batched=True, retain_graph=True)
    torch.autograd.grad(y, x, torch.ones(2))
    assert seen == [True, False]


def test_an_export_is_told_from_a_compilation():
    class Tells(torch.nn.Module):
        def forward(self, x):
            return x + torch_internals.is_exporting()

    x = torch.zeros(1)
    assert Tells()(x) == torch.compile(Tells(), backend="eager", fullgraph=True)(x) == 0
    assert [torch.export.export(Tells(), (x,), strict=each).module()(x) for each in (False, True)] == [1, 1]


def test_forward_hooks_are_seen():
    layer = torch.nn.ReLU()
    for register in (layer.register_forward_hook, layer.register_forward_pre_hook):
        with register(print):
            assert torch_internals.has_forward_hooks(layer)
    assert not torch_internals.has_forward_hooks(layer)


def test_post_accumulate_hooks_are_counted():
    parameter = torch.nn.Parameter(torch.ones(1))
    assert torch_internals.count_post_accumulate_hooks(parameter) == 0
    with parameter.register_post_accumulate_grad_hook(print):
        assert torch_internals.count_post_accumulate_hooks(parameter) == 1
    assert torch_internals.count_post_accumulate_hooks(parameter) == 0


def finished_future(value):
    future = torch.futures.Future()
    future.set_result(value)
    return future


def test_collectives_are_counted_and_the_passes_of_ddp_are_seen(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    assert torch_internals.collectives_started(None) == 0
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        before, start = torch_internals.collectives_started(torch.distributed.group.WORLD), time.time_ns()
        torch.distributed.all_reduce(torch.ones(1))
        assert torch_internals.collectives_started(torch.distributed.group.WORLD) == before + 1
        count, last = torch_internals.collectives_in_all_groups(), torch_internals.last_own_collective()
        assert start <= last <= time.time_ns()
        (thread := threading.Thread(target=torch.distributed.barrier)).start(), thread.join()
        assert torch_internals.collectives_in_all_groups() > count > 0
        assert torch_internals.last_own_collective() == last
        layer, events = torch.nn.Linear(1, 1), []
        ddp = torch.nn.parallel.DistributedDataParallel(layer)
        layer.register_forward_hook(lambda *_: events.append(torch_internals.running_ddp_wrapper() is ddp))

        def in_backward(_):
            events.append(torch_internals.in_backward_pass())
            torch_internals.after_backward_pass(lambda: events.append(layer.weight.grad.item()))

        ddp.register_comm_hook(None, lambda _, bucket: finished_future(bucket.buffer() * 0 + 7))
        (output := ddp(torch.ones(1))).register_hook(in_backward)
        output.backward()
        assert events == [True, True, 7]  # so the callback ran after DDP had put its result in place
        assert not (torch_internals.in_backward_pass() or torch_internals.running_ddp_wrapper())
    finally:
        torch.distributed.destroy_process_group()


def test_padding_is_given_by_side_from_the_last_dimension():
    assert list(torch_internals.Conv2d(1, 1, 3, padding=(1, 2)).padding_by_side()) == [2, 2, 1, 1]
    assert list(torch_internals.Conv2d(1, 1, (2, 5), padding="same").padding_by_side()) == [2, 2, 0, 1]


def test_a_convolution_takes_another_weight():
    conv, x = (
        torch_internals.Conv2d(1, 1, 3, padding=1, padding_mode="reflect", bias=False),
        torch.randn(1, 4, 4),
    )
    torch.testing.assert_close(conv.forward_with(x, 2 * conv.weight), 2 * conv(x))


def test_autograd_grad_is_told_from_backward_and_writes_are_counted():
    parameter, seen = torch.nn.Parameter(torch.ones(1)), []
    parameter.register_hook(lambda _: seen.append(torch_internals.is_returned_to_caller(parameter)))
    torch.autograd.grad(parameter * 2, parameter), (parameter * 2).backward()
    before = torch_internals.writes_to(parameter.grad)
    (parameter * 2).backward(inputs=[parameter])
    assert seen == [True, False, False] and torch_internals.writes_to(parameter.grad) > before


def test_a_groups_timeout_and_a_wrappers_state_are_read(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    alone = {"store": torch.distributed.HashStore(), "rank": 0, "world_size": 1}
    torch.distributed.init_process_group("gloo", timeout=datetime.timedelta(seconds=77), **alone)
    try:
        assert torch_internals.group_timeout(torch.distributed.group.WORLD) == 77
        ddp = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(1, 1))
        assert not (torch_internals.has_joined(ddp) or torch_internals.reduces_by_itself(ddp))
        assert torch_internals.pass_through_ddp(ddp, lambda: 5) == 5
        with ddp.join():
            assert torch_internals.has_joined(ddp)
    finally:
        torch.distributed.destroy_process_group()


def test_dense_and_sparse_tensors_are_subtracted_in_one_call():
    tensors = [torch.ones(2), torch.ones(2)]
    torch_internals.subtract_each(tensors, [torch.ones(2), torch.eye(2)[0].to_sparse()], 0.5)
    assert [each.tolist() for each in tensors] == [[0.5, 0.5], [0.5, 1]]
