import types

from torch import nn

from uep_torch.pacing.sampling.layers import PacedGradients
from uep_torch.pacing.timing import stopwatch


class Clock:
    """A clock that only a model moves. Its forward pass takes `slowness` seconds. A layer's backward pass
    takes 0.2 + 0.8 · share times that, so an exact step through two layers takes three times the slowness.
    """

    def __init__(self, patch):
        self.now, self.slowness, real_compute = 0.0, 1.0, PacedGradients._compute

        def compute(gradients, *arguments):
            found = real_compute(gradients, *arguments)
            self.wait(self.slowness * (0.2 + 0.8 * gradients._source.decision.share))
            return found

        patch(stopwatch, "time", types.SimpleNamespace(perf_counter=lambda: self.now))
        patch(PacedGradients, "_compute", compute)

    def wait(self, seconds):
        self.now += seconds

    def tick(self, *_):
        self.wait(self.slowness)

    def tick_by_example(self, _, __, output):
        """A forward hook: each example takes `slowness` seconds, and twice that in the backward pass."""
        seconds = self.slowness * len(output)
        self.wait(seconds)
        if output.requires_grad:
            output.register_hook(lambda _: self.wait(2 * seconds))

    def model(self, middle=None):
        model = nn.Sequential(nn.Linear(4, 6), middle or nn.Tanh(), nn.Linear(6, 3)).double()
        model[0].register_forward_hook(self.tick)
        return model
