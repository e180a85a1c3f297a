"""One rank of `test_ranks.py` and `test_balance.py`. Time is fake, and the last rank is the slow one."""

import types
import warnings

import balance_scenarios
import docs_scenarios
import framework_scenarios
import sampling_scenarios
from fake_clock import Clock
from torch import distributed as dist

from uep_torch.pacing.balancing import weighting
from uep_torch.pacing.timing import peers

rank, size = dist.get_rank(), dist.get_world_size()
job = types.SimpleNamespace(rank=rank, size=size, slow=rank == size - 1, clock=Clock(setattr), in_step=True)
side_group, real_exchange = dist.new_group(), peers.Peers.exchange


def exchange(self, post, wait=0.0):
    """So that what a rank has heard depends on no real timing. While `in_step`, it hears all the others."""
    if job.in_step:
        real_exchange(self, post, 60)
        dist.barrier(side_group)
    return real_exchange(self, post, 60)


peers.Peers.exchange = exchange
weighting.LEAST_IN_PLACE = 10  # so the weights of these small models are weighted in place, and biases not
warnings.simplefilter("ignore")


def run(name, *arguments):
    modules = balance_scenarios, framework_scenarios, docs_scenarios, sampling_scenarios
    (scenario,) = {getattr(module, name) for module in modules if hasattr(module, name)}
    return scenario(job, *arguments)
