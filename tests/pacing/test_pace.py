"""One process, with a fixed deadline and a fake clock."""

import copy
import math
import pickle
import socket
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode
from torch.utils.tensorboard import SummaryWriter

import uep_torch as uep
from uep_torch.pacing.sampling import catching_up
from uep_torch.pacing.timing import recorder

X = torch.randn(12, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def gradients(model, call=None):
    model.zero_grad()
    (call or model)(X.to(model[0].weight.dtype)).sin().sum().backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def warmed(model, call=None, **options):
    pace = uep.keep_pace(model, **{"deadline": 3, "least_share": 1 / 3, **options})
    for _ in range(4):
        gradients(model, call)
    return pace


def test_on_time_it_gives_the_plain_gradients_dropout_included(clock):
    model, found = clock.model(nn.Dropout()), []
    plain = copy.deepcopy(model)
    warmed(model)
    for each in (model, plain):
        torch.manual_seed(1)
        found.append(gradients(each))
    assert torch.equal(*found) and model.state_dict().keys() == plain.state_dict().keys()


@pytest.mark.filterwarnings("ignore:keep_pace. rank 0 is still late")
def test_late_it_is_unbiased_and_leaves_the_global_generator_alone(clock):
    model = clock.model()
    wanted, pace, state = gradients(model), warmed(model), torch.get_rng_state()
    clock.slowness = 2
    found = torch.stack([gradients(model) for _ in range(600)])
    error = found.std(0) / math.sqrt(600)
    assert (pace.share, pace.slowness) == pytest.approx((1 / 3, 2)) and torch.equal(
        state, torch.get_rng_state()
    )
    assert ((found.mean(0) - wanted).abs() <= 4.5 * error + 1e-12).all()
    assert 0 < error.norm() < 0.05 * wanted.norm()


def test_a_convolution_is_plain_on_time_and_sampled_when_late(clock):
    model = clock.model(
        nn.Sequential(nn.Unflatten(1, (1, 2, 3)), nn.Conv2d(1, 1, 3, padding=1), nn.Flatten())
    )
    wanted, _ = gradients(model), warmed(model, deadline=4, least_share=0.1, convolutions=True)
    torch.testing.assert_close(gradients(model), wanted)
    clock.slowness = 4
    with uep.observe(error=True) as products:
        gradients(model)
    assert [each.sampled < 1 for each in products if each.layer is model[1][1]] == [True, True]


def test_several_forward_passes_count_together_and_evaluation_not_at_all(clock):
    model = clock.model()
    pace = warmed(model)
    model.eval()(X)
    with torch.no_grad():
        model.train()(X)
    gradients(model)
    assert pace.share == 1
    gradients(model, lambda x: model(x) + model(x))
    assert pace.slowness == pytest.approx(2)


def test_a_backward_pass_inside_the_models_call_is_paced(clock):
    class Manual(nn.Sequential):
        def forward(self, x):
            super().forward(x).sum().backward()

    model = Manual(*clock.model())
    pace = uep.keep_pace(model, deadline=3, least_share=1 / 3)
    for clock.slowness in (1, 1, 1, 1, 1.5):
        model(X)
    assert pace.slowness == pytest.approx(1.5) and pace.share < 1


def test_the_wait_between_two_backward_passes_is_not_timed(clock):
    model = clock.model()
    pace = uep.keep_pace(model, deadline=6, least_share=1 / 3)
    for _ in range(5):
        for loss in (model(X).sum(), model(X).sum()):
            loss.backward()
            clock.now += 100
    assert (pace.share, pace.slowness) == pytest.approx((1, 1))


def test_a_cuda_graph_capture_is_refused(monkeypatch):
    uep.keep_pace(layer := nn.Linear(4, 2).double(), deadline=1, least_share=1 / 3)
    monkeypatch.setattr(recorder, "is_capturing", lambda _: True)
    with pytest.raises(RuntimeError, match="cannot be captured"):
        layer(X)


@pytest.mark.parametrize("reentrant", [True, False])
def test_checkpointing(clock, reentrant):
    model = clock.model()

    def call(x):
        return checkpoint(model, x.detach().requires_grad_(), use_reentrant=reentrant)

    wanted, pace = gradients(model), warmed(model, call, deadline=4)
    torch.testing.assert_close(gradients(model, call), wanted)
    clock.slowness = 2
    assert not torch.allclose(gradients(model, call), wanted) and pace.share < 1


def test_a_compiled_model_follows_without_recompiling(clock):
    model = clock.model()
    wanted, model[0]._forward_hooks = gradients(model), {}
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    pace = uep.keep_pace(compiled, deadline=3, least_share=1 / 3)
    compiled.register_forward_pre_hook(clock.tick)
    for _ in range(4):
        torch.testing.assert_close(gradients(model, compiled), wanted)
    clock.slowness = 1.5
    with torch.compiler.set_stance("fail_on_recompile"):
        assert not torch.allclose(gradients(model, compiled), wanted) and pace.share < 1


def test_grad_scaler_sees_an_overflow_in_any_row(clock):
    model = clock.model().float()
    pace, scaler = warmed(model), torch.amp.GradScaler("cpu", 1.0)
    clock.slowness = 2
    for row, halved in ((1.0, 1), (1e9, 0.5)):
        model.zero_grad()
        with torch.autocast("cpu", torch.float16):
            output = model(X.float()).float()
        scaler.scale(output.sum() + output[7].sum() * row).backward()
        scaler.step(torch.optim.SGD([model[0].weight]))
        scaler.update()
        assert pace.share < 1 and scaler.get_scale() == halved


def test_the_layer_that_runs_last_samples_even_if_it_is_filtered_out(clock):
    class HeadFirst(nn.Module):
        def __init__(self):
            super().__init__()
            self.head, self.body = nn.Linear(3, 2).double(), clock.model()

        def forward(self, x):
            return self.head(self.body(x))

    model = HeadFirst()
    uep.keep_pace(model, deadline=3, filter=lambda layer, name: name != "head", least_share=1 / 3)
    for clock.slowness in (1, 1, 1, 1, 2):
        with uep.observe(error=True) as products:
            model(X).sin().sum().backward()
    assert [(each.layer, each.kind) for each in products if each.error > 1e-9] == [(model.head, "input_grad")]


def test_with_batch_norm_only_the_weights_gradients_are_sampled(clock):
    model = clock.model(nn.BatchNorm1d(6))
    warmed(model)
    clock.slowness = 2
    with uep.observe() as products:
        gradients(model)
    assert {(each.kind, each.sampled < 1) for each in products} == {
        ("input_grad", False),
        ("weight_grad", True),
    }


def test_a_late_rank_does_a_third_of_the_multiply_adds(clock):
    model, counts = clock.model(), []
    warmed(model)
    for clock.slowness in (1, 3):
        loss = model(X).sum()
        with FlopCounterMode(display=False) as counter:
            loss.backward()
        counts.append(counter.get_total_flops())
    assert counts[0] == 3 * counts[1] > 0


def test_a_late_float32_layer_works_inside_autocast(clock):
    model = clock.model().float()
    pace, clock.slowness = warmed(model), 2
    loss = model(X.float()).sum()
    with torch.autocast("cpu", torch.bfloat16):
        loss.backward()
    assert pace.share < 1 and model[0].weight.grad.dtype == torch.float32


def test_a_forward_pass_with_no_backward_pass_does_not_count(clock):
    model = clock.model()
    pace = warmed(model)
    for _ in range(5):
        kept = [model(X), model(X)]
        gradients(model)
        assert (pace.share, pace.slowness) == pytest.approx((1, 1)) and kept


def test_the_report_times_each_part_and_leaves_out_evaluation_and_checkpoints(clock):
    model = clock.model()
    pace, optimizer = (
        uep.keep_pace(model, deadline=9, least_share=1 / 3),
        torch.optim.SGD(model.parameters(), 0),
    )
    optimizer.register_step_pre_hook(lambda *_: clock.wait(0.25))
    for step in range(12):
        clock.wait(0.5)
        gradients(model)
        optimizer.step()
        if step > 3:
            model.state_dict() if step % 2 else (model.eval()(X), model.train())
            clock.wait(100)
    wanted = {
        "rank": 0,
        "data": 0.5,
        "forward": 1,
        "backward": 2,
        "optimizer": 0.25,
        "waiting": 0,
        "batch": 12,
        "share": 1,
        "lost": 0,
        "host": socket.gethostname(),
    }
    assert pace.report().rows == [pytest.approx(wanted)]


def test_a_layer_that_is_added_later_gets_one_warning(clock):
    model = clock.model()
    warmed(model)
    model[2] = nn.Linear(6, 5).double()
    with pytest.warns(UserWarning, match=r"after keep_pace, so they stay exact: 2\. Call remove") as warned:
        gradients(model), gradients(model)
    assert len(warned) == 1


def test_a_rank_beyond_help_warns_once_and_is_logged(clock, events):
    model = clock.model()
    warmed(model)
    clock.slowness = 4
    with pytest.warns(UserWarning, match="rank 0 is still late") as warned, SummaryWriter("log") as writer:
        for step in range(3 * catching_up.PATIENCE):
            with uep.log_to_tensorboard(writer, model, step):
                gradients(model)
    assert len(warned) == 1
    assert [events("log")[f"pace/{tag}/rank0"][-1][1] for tag in ("share", "slowness")] == pytest.approx(
        [1 / 3, 4]
    )


def test_a_pace_with_no_sampling_layers_is_logged_too(clock, events):
    pace = warmed(model := clock.model(), least_share=1, deadline=0.5)
    with SummaryWriter("log") as writer, uep.log_to_tensorboard(writer, model, 0):
        gradients(model)
    assert events("log")["pace/share/rank0"] == [(0, 1)] and pace.share == 1


def test_copies_are_plain_and_so_is_the_model_after_remove():
    model = nn.Sequential(nn.Linear(4, 3)).double()
    wanted, before, pace = gradients(model), pickle.dumps(model), warmed(model)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert type(twin[0]) is nn.Linear and torch.equal(gradients(twin), wanted)
    assert copy.deepcopy(pace) is pickle.loads(pickle.dumps(pace)) is None
    pace.remove()
    assert repr(model) == repr(pickle.loads(before)) and b"uep" not in pickle.dumps(model)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: uep.keep_pace(uep.convert(m), least_share=1 / 3), "cannot sample a converted model"),
        (lambda m: [uep.keep_pace(m, least_share=1 / 3) for _ in "12"], "already is paced"),
        (lambda m: uep.keep_pace(m, least_share=1 / 3) and uep.convert(m), "call remove"),
        (lambda m: uep.keep_pace(m.append(nn.SyncBatchNorm(2)), least_share=1 / 3), "1 is a SyncBatchNorm"),
        (lambda m: uep.keep_pace(m, least_share=1 / 3) and m.append(nn.SyncBatchNorm(2))(X), "SyncBatchNorm"),
        (lambda m: uep.keep_pace(m, deadline=0, least_share=1 / 3), "deadline must be"),
        (lambda m: uep.keep_pace(m, least_share=0), "least_share must be"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(nn.Sequential(nn.Linear(4, 2)))


def test_what_stays_exact_is_warned_of():
    model = nn.ModuleList([nn.Linear(4, 2), nn.GRU(2, 2)]).double()
    with pytest.warns(UserWarning, match="(?s)keep_pace covers.*GRU"):
        uep.keep_pace(model, least_share=1 / 3)
    with pytest.warns(UserWarning, match="no call of the model"):
        model[0](X).sum().backward()
    with pytest.warns(UserWarning, match="no process group"):
        uep.keep_pace(layer := nn.Linear(4, 2).double(), least_share=1 / 3)
        layer(X)


def test_by_default_no_layer_is_replaced_and_a_converted_model_keeps_its_gradients():
    model = nn.Sequential(nn.Linear(4, 4), uep.UEPLinear(4, 2, config=uep.UEPConfig(tmax=2))).double()
    twin, pace = copy.deepcopy(model), uep.keep_pace(model)
    assert [type(layer) for layer in model] == [nn.Linear, uep.UEPLinear]
    with warnings.catch_warnings(action="ignore"):  # there is no process group
        for each in (model, twin):
            torch.manual_seed(0)
            each(X).sum().backward()
    torch.testing.assert_close(*([p.grad for p in each.parameters()] for each in (model, twin)))
    assert pace.share == 1 and uep.convert(model) is model


@pytest.mark.parametrize("option", [{"deadline": 1}, {"filter": lambda *_: True}, {"convolutions": True}])
def test_an_option_of_sampling_needs_least_share(option):
    with pytest.raises(ValueError, match="Add least_share"):
        uep.keep_pace(nn.Linear(4, 2), **option)


def test_a_compiled_function_may_hold_the_backward_pass():
    def step(loss):
        loss.backward()

    model = nn.Linear(4, 2).double()
    uep.keep_pace(model, deadline=100, least_share=0.5)
    torch.compile(step, backend="eager")(model(X).sum())
    torch.testing.assert_close(model.weight.grad, X.flatten(0, -2).sum(0).expand(2, 4))
