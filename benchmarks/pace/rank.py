"""What each of the two ranks runs."""

import argparse
import gc
import os
import warnings

import torch
from torch import distributed

from . import learning, results, steps
from .serving import serve_store
from .stragglers import busy_processes
from .workload import Workload


def launch(tasks: list[str], arguments: argparse.Namespace) -> None:
    """Run both ranks."""
    store = serve_store()
    torch.multiprocessing.spawn(run, (tasks, arguments, store.port), 2)


def run(rank: int, tasks: list[str], arguments: argparse.Namespace, port: int) -> None:
    """One of the two ranks. Rank 0 saves each measurement as soon as it is made."""
    device = torch.device(f"cuda:{rank}" if arguments.device == "cuda" else "cpu")
    if device.type == "cpu":
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[rank]})
    else:
        torch.cuda.set_device(device)
    os.environ.update(GLOO_SOCKET_IFNAME="lo", TOKENIZERS_PARALLELISM="false")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "keep_pace.*still late")
    warnings.filterwarnings("error", "keep_pace.*evenly split")  # it would time plain DDP as `balance`
    backend, store = "gloo" if device.type == "cpu" else "nccl", distributed.TCPStore("127.0.0.1", port)
    distributed.init_process_group(backend, store=store, rank=rank, world_size=2)
    workload = Workload(arguments.folder, device)
    with busy_processes(device, 2) as set_busy:
        for task in tasks:
            if task in steps.SCENARIOS:
                scenario = steps.SCENARIOS[task].times(arguments.length)
                found = steps.measure(scenario, workload, set_busy, results.rounds_of(arguments.out, task))
            else:
                slowest = results.rounds_of(arguments.out, "three times as slow")
                split = steps.best_fixed_split(slowest) or "fixed 8/32"
                found = learning.measure(int(task.split()[1]), workload, set_busy, fixed_split=split)
            if rank == 0:
                results.save(arguments.out, task, found)
                print(f"measured: {task}", flush=True)
            gc.collect()
            distributed.barrier()
    distributed.destroy_process_group()
