"""A sweep on Dask's workers, which are processes on 127.0.0.1."""

import concurrent.futures
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from distributed import Client

import uep_torch as uep

pytestmark = pytest.mark.xdist_group("spreading")
SWEEP = {"schemes": ["ew"], "seeds": [0, 1], "offline": True, "epoch_steps": 10, "eval_every": 0, "tmax": 2}


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        yield client


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def metrics(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).glob("*/*/metrics.csv")}


def workers(client):
    return [psutil.Process(each) for each in client.run(os.getpid).values()]


def is_in_mid_run(worker):
    """A run opens its file of events at the end of its first epoch."""
    with contextlib.suppress(psutil.Error):
        return any(
            "tfevents" in file.path for each in worker.children(recursive=True) for file in each.open_files()
        )
    return False


def test_a_killed_workers_run_is_resumed_and_all_equals_one_machines(client):
    settings = {**SWEEP, "epochs": 40, "tune": ["quorum"], "quorum": [2, 4], "targets": [0.2]}
    uep.compare(out="here", jobs=1, **settings)
    both = workers(client)
    with concurrent.futures.ThreadPoolExecutor() as pool:
        spread = pool.submit(uep.compare, out="there", cluster=client, **settings)
        until(lambda: spread.result() if spread.done() else [*filter(is_in_mid_run, both)])[0].kill()
        spread.result()
    assert len([*Path("there").glob("*/seed*/events*")]) == 3  # a resumed run starts a new file
    assert metrics("there") == metrics("here") != {}
    assert Path("there/tuning.csv").read_text() == Path("here/tuning.csv").read_text()


def test_a_worker_that_cannot_see_out_is_refused_before_any_run(client):
    client.wait_for_workers(2)
    client.run(os.chdir, "/")
    with pytest.raises(ValueError, match=r"the worker tcp://127.0.0.1:\d+ cannot see /proc/self/cwd/out"):
        uep.compare(out="/proc/self/cwd/out", cluster=client, **SWEEP)  # it is another folder in each process
    assert not [*Path("out").iterdir()]


def test_ctrl_c_leaves_nothing_running(client):
    flags = (
        f"compare --schemes ew --offline --epochs 10000 --epoch-steps 10 --cluster {client.scheduler.address}"
    )
    with subprocess.Popen(
        [sys.executable, "-m", "uep_torch", *flags.split()], stderr=subprocess.PIPE, text=True
    ) as run:
        until(lambda: [*Path("runs/compare").glob("*/*/checkpoint.pt")] or run.poll() is not None)
        run.send_signal(signal.SIGINT)
        assert "Interrupted" in run.stderr.read() and run.wait() == 130
    assert not [child for worker in workers(client) for child in worker.children(recursive=True)]
    assert not [*Path("runs/compare").glob(".sweep*")]
