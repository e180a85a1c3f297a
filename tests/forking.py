"""Running scenarios on gloo ranks on 127.0.0.1, forked from a process that has done the slow imports.

A scenario is a function of a script. Each one has a launch of its own, so its failure spoils no other.
"""

import functools
import gc
import multiprocessing
import multiprocessing.connection
import os
import pickle
import runpy
import socket
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest
import torch
from torch import distributed

#: Tests that fork go to one of pytest's workers, so that only it pays for the imports.
forks = pytest.mark.xdist_group("forks")
SECONDS = 240
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload([
    "pytest", "uep_torch", "torch._dynamo", "torch._functorch.aot_autograd", "torch.distributed.fsdp",
    "torch.distributed.tensor.parallel", "accelerate", "lightning", "transformers.trainer",
    "transformers.models.gpt2.modeling_gpt2", "transformers.models.mixtral.modeling_mixtral",
    "torch.distributed.checkpoint", "torchdata.stateful_dataloader",
])  # fmt: skip


def _run(folder, rank, size, script, name, arguments):
    gc.freeze()  # or every collection walks the million objects that were imported
    os.chdir(folder)
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)
    multiprocessing.set_start_method("fork", force=True)  # as in a user's job, for a loader's workers
    sys.path.insert(0, str(script.parent))
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        if size:
            distributed.init_process_group(
                "gloo", Path("store").resolve().as_uri(), rank=rank, world_size=size
            )
        outcome = runpy.run_path(str(script))[name](*arguments)
        Path(f"rank{rank}.pickle").write_bytes(pickle.dumps(outcome))
    except BaseException:
        Path(f"rank{rank}.error").write_text(traceback.format_exc())
        os._exit(1)
    # A rank that left early could take a message with it that another has yet to read.
    while len([*Path().glob("rank*.pickle"), *Path().glob("rank*.gone")]) < size:
        time.sleep(0.005)
    for child in multiprocessing.active_children():
        child.kill()
    os._exit(0)


def over_tcp(backend="gloo"):
    """Start the process group anew on a `TCPStore`, as under torchrun. A launch begins with a `FileStore`."""
    rank, size = distributed.get_rank(), distributed.get_world_size()
    listener = socket.create_server(("127.0.0.1", 0))
    distributed.broadcast_object_list(port := [listener.getsockname()[1]])
    distributed.barrier()
    distributed.destroy_process_group()
    own = {} if rank else {"is_master": True, "master_listen_fd": listener.detach()}
    listener.close()
    store = distributed.TCPStore("127.0.0.1", *port, size, **own)
    distributed.init_process_group(backend, store=store, rank=rank, world_size=size)
    return store


def die():
    """End this rank as a kill would. The launch goes on, and has None as its result."""
    Path(f"rank{distributed.get_rank()}.gone").touch()
    os._exit(0)


@functools.cache
def _launch(script, size, name, arguments):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        ranks = [
            CONTEXT.Process(target=_run, args=(folder, rank, size, script, name, arguments))
            for rank in range(max(size, 1))
        ]
        try:
            for rank in ranks:
                rank.start()
            give_up = time.monotonic() + SECONDS
            while running := [rank.sentinel for rank in ranks if rank.exitcode is None]:
                if any(rank.exitcode for rank in ranks) or time.monotonic() > give_up:
                    break
                multiprocessing.connection.wait(running, 1)
            statuses = [rank.exitcode for rank in ranks]
        finally:
            for rank in filter(lambda each: each.is_alive(), ranks):
                rank.kill()
        if statuses != [0] * len(ranks):
            errors = [f"{path.stem}: {path.read_text()}" for path in sorted(Path(folder).glob("*.error"))]
            return "\n".join([f"{name}{arguments} ended with {statuses}, where None is a hang", *errors])
        results = [Path(folder, f"rank{rank}.pickle") for rank in range(len(ranks))]
        return [pickle.loads(path.read_bytes()) if path.exists() else None for path in results]


def launch(script, size, name, *arguments):
    """What `name(*arguments)` of a script returns on each of `size` ranks, or with 0 in one plain process."""
    found = _launch(script, size, name, arguments)
    if isinstance(found, str):
        pytest.fail(found, pytrace=False)
    return found


class Rank:
    """One rank's results. `rank[name]` or `rank[name, argument]` launches that scenario at its first use."""

    def __init__(self, script, size, number):
        self.script, self.size, self.number = script, size, number

    def __getitem__(self, key):
        return launch(self.script, self.size, "run", *(key if isinstance(key, tuple) else [key]))[self.number]


def ranks_of(script, size):
    """The script's `run(name, *arguments)` runs its scenarios."""
    return [Rank(script, size, number) for number in range(size)]
