import math
from pathlib import Path

import numpy as np
import pytest

import uep_torch as uep
from uep_torch.latency import trace_file
from uep_torch.latency.specs import describe_latency

pytestmark = pytest.mark.filterwarnings("error")
TIMES = ((0.5, 1.5), (2.5, math.inf), (4.5, 5.5))
LONG = "round,worker,seconds\n10,2,4.5\n9,2,2.5\n1,10,1.5\n1,2,0.5\n10,10,5.5\n9,10,timeout\n"


def read(text, **options):
    Path("trace.csv").write_text(text)
    return uep.Trace.from_file("trace.csv", **options).times


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace(",", ";").replace(".", ","),
        "Cluster A\n\n" + LONG.replace("round,worker,seconds", "Step\tRank\tLatency").replace(",", "\t"),
        "worker_id,step,time,status\n" + "".join(
            f"w{w},{r},{time},{state}\n"
            for w, r, time, state in [
                (2, 0, "500ms", "ok"), (10, 0, "1.5s", "ok"), (2, 1, "2.5s", "ok"), (10, 1, "3s", "failed"),
                (2, 2, "4.5s", "ok"), (10, 2, "5.5s", "ok"),
            ]
        ),
        "".join(f"step={r} rank={w} time={TIMES[r][w]}\n" for r in range(3) for w in range(2)),
        "0.5,1.5\n2.5,inf\n4.5,5.5\n",
        "0.5 1.5\n2.5 inf\n4.5 5.5\n",
        "w0,w1,\n0.5,1.5,\n2.5,inf,\n4.5,5.5,\n",
        "w10,w2\n1.5,0.5\ninf,2.5\n5.5,4.5\n",
        "round,w0,w1\n10,4.5,5.5\n1,0.5,1.5\n9,2.5,inf\n",
        "round,0,1\n0,0.5,1.5\n1,2.5,inf\n2,4.5,5.5\n",
        ",0,1\n0,0.5,1.5\n1,2.5,inf\n2,4.5,5.5\n",
    ],
)  # fmt: skip
def test_both_forms_of_table_are_read_in_the_order_of_their_labels(text):
    assert read(text) == TIMES


@pytest.mark.parametrize("name", ["trace.csv", "trace.npy"])
def test_a_saved_trace_comes_back_and_is_never_overwritten(name):
    (trace := uep.Trace(np.random.default_rng(0).exponential(size=(4, 3)) * [1e-7, 1, math.inf])).save(name)
    assert uep.Trace.from_file(name) == trace
    with pytest.raises(FileExistsError):
        trace.save(name)


@pytest.mark.parametrize(
    ("text", "doubt", "shape"),
    [
        ("0,0.5,1.5\n1,2.5,3.5\n2,4.5,5.5\n", "read as the rounds' numbers", (3, 2)),
        ("w0,w1,mean\n0.5,1.5,1.0\n2.5,3.5,3.0\n", "was read as a worker", (2, 3)),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "may number the workers", (3, 2)),
        ("1,2,3\n0.5,1.5,1.0\n2.5,3.5,3.0\n", "may number the workers", (3, 3)),
    ],
)
def test_a_guess_gets_a_warning(text, doubt, shape):
    with pytest.warns(UserWarning, match=doubt):
        assert np.shape(read(text)) == shape


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "9,2,7.5\n", "line 8: round 9 has worker 2 a second time"),
        (LONG.replace("9,2,2.5\n", ""), "round 9 has no row for worker 2"),
        (LONG.replace("10,10,5.5\n", ""), "round 10 has no row for worker 10"),
        (LONG.replace("9,2,", ",2,"), "line 3: the round or the worker is empty"),
        (LONG.replace("round", "load"), "no pair of columns named round"),
        ("0,0,0.5\n0,1,1.5\n1,0,2.5\n1,1,3.5\n", "add the header round,worker,seconds"),
        ("round,w0,w1\n1,0.5,1.5\n1,2.5,3.5\n", "line 3: round 1 comes a second time"),
        ("round,w0,w1\n1,0.5,1.5\n2,2.5,3.5\nmean,1.5,2.5\n", "is a summary"),
        ("w0,w1\n0.5,1.5\n2.5,\n", "line 3: '' is not a time"),
        ("# uep-torch trace, format 2\n" + LONG, "newer uep-torch"),
    ],
)
def test_what_is_unclear_or_incomplete_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_files_past_the_limit_and_arrays_of_objects_are_refused(monkeypatch):
    np.save("objects.npy", np.array([[print]], dtype=object)), np.save("large.npy", np.ones((3, 2)))
    with pytest.raises(ValueError, match="holds Python objects"):
        uep.Trace.from_file("objects.npy")
    monkeypatch.setattr(trace_file, "MOST_TIMES", 5)
    for call in (lambda: read(LONG), lambda: uep.Trace.from_file("large.npy")):
        with pytest.raises(ValueError, match="past the limit"):
            call()


def test_empirical_says_that_it_ignores_rounds_and_workers():
    Path("long.csv").write_text(LONG), Path("plain.csv").write_text("1.5\n2.5\n")
    assert "are ignored" in (words := describe_latency("empirical:long.csv")) and "trace:long.csv" in words
    assert "ignored" not in describe_latency("empirical:plain.csv")
    assert describe_latency("trace:long.csv").startswith("Read 3 rounds of 2 workers from long.csv: 1 failed")
