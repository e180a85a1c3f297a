import math
from pathlib import Path

import numpy as np
import pytest

import uep_torch as uep
from uep_torch.latency import trace_file
from uep_torch.latency.specs import describe_latency, parse_latency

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
    ("text", "doubt", "columns"),
    [
        ("0,0.5,1.5\n1,2.5,inf\n2,4.5,5.5\n", "column 1 only rises", [2, 3]),
        ("w0,w1,mean\n0.5,1.5,1.0\n2.5,inf,3.0\n4.5,5.5,5\n", "which columns are workers", ["w0", "W1"]),
        ("ann,bob,sky\n0.5,1.5,calm\n2.5,inf,calm\n4.5,5.5,wet\n", "which columns are workers", range(1, 3)),
        ("step,b,a\n3,5.5,4.5\n1,1.5,0.5\n2,inf,2.5\n", "which columns are workers", ["a", "b"]),
    ],
)
def test_unclear_columns_are_refused_until_they_are_named(text, doubt, columns):
    with pytest.raises(ValueError, match=doubt):
        read(text)
    assert read(text, column=columns) == TIMES
    assert parse_latency("trace:trace.csv" + "".join(f",column={each}" for each in columns)).times == TIMES


@pytest.mark.parametrize("ids", ["0,1,2", "1,2,3", "4711,802,1337", "3,7,12"])
def test_a_row_of_workers_ids_is_not_read_as_a_round(ids):
    with pytest.raises(ValueError, match="the first row may number the workers; add a header"):
        read(f"{ids}\n0.5,1.5,1.0\n2.5,0.25,3.0\n")


@pytest.mark.parametrize(
    "text",
    [
        "w0_ms,w1_ms\n500,1500\n2500,inf\n4500,5500\n",
        "round,worker,time (ms)\n0,0,500\n0,1,1500\n1,0,2500\n1,1,inf\n2,0,4500\n2,1,5500\n",
    ],
)
def test_a_unit_in_the_header_counts(text):
    assert read(text) == TIMES
    assert read(text, unit="s")[0] == (500, 1500)
    assert read("us-east-1,us-east-2\n0.5,1.5\n") == TIMES[:1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "9,2,7.5\n", "line 8: round 9 has worker 2 a second time"),
        (LONG.replace("9,2,2.5\n", ""), "round 9 has no row for worker 2"),
        (LONG.replace("10,10,5.5\n", ""), "round 10 has no row for worker 10"),
        (LONG.replace("9,2,", ",2,"), "line 3: the round or the worker is empty"),
        (LONG.replace("round", "load"), "no pair of columns named round"),
        ("0,0,0.5\n0,1,1.5\n1,0,2.5\n1,1,3.5\n", "add a header.*round,worker,seconds"),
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


ROUNDS = np.random.default_rng(0).uniform(0.5, 2, (6, 4)).round(3)
PAIRS = np.array([(r, w, time) for r, row in enumerate(ROUNDS) for w, time in enumerate(row)])


def as_text(rows, header=""):
    return header + "".join(",".join(map(str, row)) + "\n" for row in rows)


def by_numpy(table):
    np.savetxt("saved.txt", table)
    return Path("saved.txt").read_text()


def labelled(labels, table):
    return [[label, *row] for label, row in zip(labels, table, strict=False)]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        (
            lambda: as_text(labelled([f"worker_{w}" for w in range(4)], ROUNDS.T), ",0,1,2,3,4,5\n"),
            "'worker_0' may name a worker",
        ),
        (lambda: as_text(labelled(["w0", "w1", "w2", "w3"], ROUNDS.T)), "'w0' is not a time"),
        (lambda: as_text(ROUNDS.T, ",".join(f"step_{r}" for r in range(6)) + "\n"), "'step_0' names a round"),
        (lambda: by_numpy(np.c_[np.arange(6), ROUNDS]), "may label the rounds"),
        (lambda: as_text(labelled(range(100, 700, 100), ROUNDS)), "may label the rounds"),
        (lambda: as_text(labelled("abcdef", ROUNDS), ",0,1,2,3\n"), "'a' may name a worker"),
        (
            lambda: as_text([[*row, "calm"] for row in ROUNDS], "w0,w1,w2,w3,weather\n"),
            "which columns are workers",
        ),
    ],
)
def test_a_table_in_another_layout_is_refused(text, doubt):
    with pytest.raises(ValueError, match=doubt):
        read(text())


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        (PAIRS[:-1], "each row's round and worker"),
        (PAIRS[:, [2, 1, 0]], "each row's round and worker"),
        (np.c_[PAIRS, PAIRS[:, 2]], "each row's round and worker"),
        (np.c_[[1, 2, 4, 8, 9, 20], ROUNDS], "column 1 .* may label the rounds"),
        (np.c_[PAIRS[:, 2], np.cumsum(PAIRS[:, 2])], "column 2 .* may label the rounds"),
    ],
)
@pytest.mark.parametrize("save", [np.savetxt, np.save])
def test_numbers_with_a_second_reading_need_their_columns_named(table, doubt, save):
    save(name := "t.npy" if save is np.save else "t.txt", table)
    with pytest.raises(ValueError, match=doubt):
        uep.Trace.from_file(name)
    assert np.array_equal(
        parse_latency(f"trace:{name},column=2-{table.shape[1]},unit=min").times, 60 * table[:, 1:]
    )


def test_the_long_form_without_a_header_is_never_read_in_silence():
    with pytest.raises(ValueError, match=r"add a header.*round,worker,seconds"):
        read(by_numpy(PAIRS))
    np.save("long.npy", PAIRS)
    with pytest.raises(ValueError, match="round and worker; save the"):
        uep.Trace.from_file("long.npy")


@pytest.mark.parametrize("shape", [(2, 15), (6, 4), (40, 3), (300, 9)])
@pytest.mark.parametrize("kind", ["fractions", "milliseconds", "bursts"])
def test_clean_tables_stay_quiet(shape, kind):
    rng = np.random.default_rng(0)
    for _ in range(10):
        table = rng.exponential(size=shape)
        table = {
            "fractions": table,
            "milliseconds": (500 + 900 * table).round(),
            "bursts": 1 + 9 * (table > 2),
        }[kind]
        np.save("t.npy", table)
        assert np.array_equal(read(by_numpy(table)), table)
        assert np.array_equal(uep.Trace.from_file("t.npy").times, table)


@pytest.mark.parametrize("notes", [["", "restarted", ""], ["", "", ""], ["2 reboots", "timeout", ""]])
def test_a_column_of_notes_is_left_out(notes):
    assert read(as_text([[r, *TIMES[r], notes[r]] for r in range(3)], "round,w0,w1,Notes\n")) == TIMES


def test_a_worker_whose_times_are_all_unreadable_is_not_taken_for_notes():
    with pytest.raises(ValueError, match="'down' is not a time"):
        read("round,w0,w1\n0,0.5,down\n1,0.7,down\n")


@pytest.mark.parametrize("form", ["time taken ={}", "time = {}", "time= {}", "loss= time={}"])
def test_a_log_may_have_spaces_around_its_equals_signs(form):
    Path("log.txt").write_text(
        "".join(f"Iteration {at}: {form.format(t)}\n" for at, t in enumerate(ROUNDS[:, 0]))
    )
    assert sorted(uep.Empirical.from_file("log.txt").times) == sorted(ROUNDS[:, 0])
