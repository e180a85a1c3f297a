"""One rank of `test_ranks.py` and `test_balance.py`. Time is fake, and the last rank is the slow one."""

import gc
import sys
import types
import warnings

import balance_scenarios
import docs_scenarios
import framework_scenarios
import sampling_scenarios
import torch
from fake_clock import Clock
from torch import distributed as dist

from uep_torch.pacing.balancing import weighting
from uep_torch.pacing.timing import peers

rank, size = int(sys.argv[1]), int(sys.argv[2])
dist.init_process_group("gloo", init_method=sys.argv[3], rank=rank, world_size=size)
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
frameworks = [*framework_scenarios.ALL, *docs_scenarios.ALL] if size == 2 else []
scenarios = [*balance_scenarios.ALL, *frameworks, *sampling_scenarios.ALL]
found = {}
for scenario in scenarios:
    torch.manual_seed(0)
    job.clock.slowness = 1.0
    found[scenario.__name__] = scenario(job)
torch.save(found, f"rank{rank}.pt")
gc.collect()  # gloo may abort at exit if a wrapper still holds the group
dist.destroy_process_group()
