import math
from pathlib import Path

import pytest

import uep_torch as uep
from uep_torch.latency import empirical, times_file
from uep_torch.latency.specs import parse_latency


def read(text, encoding="utf-8", column=None):
    Path("times.csv").write_bytes(text.encode(encoding))
    return uep.Empirical.from_file("times.csv", column).times


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding_is_read(encoding):
    assert read("Durée\r\n0.5\r\n\r\n2\r\n", encoding) == (0.5, 2)


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n1.25\ninf\n",
        "0,5\n1,25\nInf",
        "0.5, 1.25, inf",
        "0.5 1.25 inf",
        "0,5;1,25;inf",
        "0.5\r1.25\rinf",
        'time\n"0,5"\n"1,25"\ninf',
        "Cluster A, 2026\n\nseconds\n5e-1\n1.25\n∞",
        "# a comment\n0.5  # warm\n1.25\ninf",
        "task,time\n1,0.5\n2,1.25\n,\n3,inf",
        "sep=;\nNr;Zeit\n1;0,5\n2;1,25\n;\n3;inf",
        "host\tbytes\tlatency (s)\na\t7\t0.5\nb\t9\t1.25\nc\t8\tinf",
        ",seconds\n0,0.5\n1,1.25\n2,inf",
        "host,time\nold; slow,0.5\nb,1.25\nc,inf",
        "Times;;\n0,5;;\n1,25;;\ninf;;",
        "1 0.5\n2 1.25\n3 inf",
        "1,0.5\n2,1.25\n3,inf",
        "time,host,rtt\n1790000001,a,0.5\n1790000003,b,1.25\n1790000002,c,timeout",
        "Time,Value\n1790000001000,0.5\n1790000002000,1.25\n1790000009000,+Inf",
        "time,latency\n0.0,0.5\n1.1,1.25\n2.3,inf",
        "Time;Wert\n46082,41;0,5\n46082,42;1,25\n46082,43;inf",
        "job_id,startedAt,v\n5512,03/01/2026 10:00,0.5\n90,03/01/2026 10:01,1.25\n17,03/01/2026 10:02,failed",
        "2026-03-01T10:00:01Z,0.5\n2026-03-01T10:00:02Z,1.25\n2026-03-01T10:00:03Z,inf",
        "2026-03-01 10:00:01 0.5\n2026-03-01 10:00:02 1.25\n2026-03-01 10:00:03 timeout",
        'when,v\n"Mar 1, 2026",0.5\n"Mar 2, 2026",1.25\n"Mar 3, 2026",inf',
        "10:00:01 node=7 took=500ms\n10:00:02 node=3 took=1.25s\n10:00:03 node=9 took=timeout",
        "worker,latency\n7,500 ms\n2,1250000µs\n3,Timed out",
        "500 ms\n1.25 seconds\ninf",
        "host latency\na 500 ms\nb 1.25 s\nc timeout",
        "id,duration\n4,0:00:00.5\n9,0:00:01.25\n2,inf",
        "host,status,latency\na,ok,0.5\nb,ok,1.25\nc,FAILED,0.01",
        "host,error,latency\na,,0.5\nb,,1.25\nc,x,inf",
        "host,latency\na,0.5\nb,1.25\nc,inf\n\nTotal,1.75\nAverage:,0.88",
        "host,latency\na,0.5\nb,1.25\nc,inf\n,1.75",
        "host,latency\na,0.5\nhost,latency\nb,1.25\nc,inf",
        "Exported,2026-03-01\nRows,3\nid,host,latency\n8,a,0.5\n3,b,1.25\n5,c,inf",
        "# bytes latency\n70 0.5\n90 1.25\n80 inf",
        "epoch,epoch_time,loss\n1,0.5,0.9\n2,1.25,0.5\n3,inf,0.3",
        "Cold start time,Memory\n0.5,128\n1.25,512\ninf,256",
        "round_trip,bytes\n0.5,128\n1.25,512\ninf,256",
        "time to finish\n0.5\n1.25\ninf",
        "worker,finish_time\n7,0.5\n2,1.25\n3,inf",
        "start_time,end_time,v\n3.5,4,0.5\n1.5,2.75,1.25\n2,9,inf",
        "host,op,latency,cpu\na,sum,0.5,45%\nb,add,1.25,52%\nc,max,inf,61%",
        "host,latency\na,0.5\nb,1.25\nc,inf\nTotal duration,1.75\nAvg.,0.875",
        "#,latency\n#7,0.5\n#9,1.25\n#8,inf",
        "| host | time |\n|---|---|\n| a | 0.5 |\n| b | 1.25 |\n| c | inf |",
    ],
)
def test_times_are_read_as_people_save_them(text):
    assert read(text) == (0.5, 1.25, math.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5\n\nabc\n", "line 3: 'abc'"),
        ("0.5s\n1\n2", "line 2: '1' has no unit"),
        ("0.5 parsecs\n0.6", "line 1"),
        ("O.5\n0.6", "line 1"),
        ("host,latency\na,refused\nb,0.6", "line 2: 'refused'"),
        ("host,latency\na,\nb,0.6", "line 2: ''"),
        ("host,latency\nus-east,refused\nb,0.6", "line 2: 'refused'"),
        ("host,latency\na,1\nb,2\nSTDEV,0.7", "line 4.*sum up"),
        ("id,end_time\n1,3.5\n2,7.1\n3,9.8", "which column"),
        ("id,received_at\n1,3.5\n2,7.1\n3,9.8", "which column"),
        ("per step,bytes\n0.5,128\n1.25,512", "which column"),
        ("node-a,refused\nnode-b,0.6\nnode-c,0.7", "line 1: 'refused'"),
        ("host,latency\na,1\nb,2\nmax,7", "line 4.*sum up"),
        ("host,latency\na,1\nSubtotal,1\nb,2", "line 3.*sum up"),
        ("0.5\n0.25\n1\n2\n3.75", "line 5.*sum up"),
        ("time,value\n0.5,3.1\n1.5,0.2\n2.5,7", "which column"),
        ("a 500\nb 1.25", "line 1.*a title or a row"),
        ("start,end\n3.5,4\n1.5,9", "which column"),
        ("time\n1790000001\n1790000002", "which column"),
        ("latency\n820\n1.100\n4.050", "line 3.*thousands"),
        ("1;00:00:01\n2;00:00:02", "line 1.*which column"),
        ("time\n0.5\n-1", "line 3.*negative"),
        ("0.5\nnan", "line 2"),
        ("0.5\n#N/A\n1", "line 2"),
        ("0.5\n0.7\n1,5", "line 3.*decimal mark"),
        ("12\n1,250\n", "line 2.*thousands"),
        ("1,5\n2,7\n3,4", "line 1.*one number or two"),
        ("a;b\n0.5;3\n0.7;9", "line 1.*which column"),
        ("task;time\n1;0.5\n2;\n", "line 3"),
        ("0.5\n0.7;0.9\n", "line 2"),
        ("just words\n", "no times"),
        ("inf\ninf", "finite"),
        ("# uep-torch times, format 2\n1", "newer"),
    ],
)
def test_a_bad_or_ambiguous_value_is_named_by_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_column_can_be_chosen():
    assert read("a;b\n0.5;3\n0.7;9", column="B") == read("0.5;3\n0.7;9", column="2") == (3, 9)
    assert parse_latency("empirical:times.csv,column=1").times == (0.5, 0.7)


def test_saved_times_come_back_and_nothing_is_overwritten():
    latency = uep.Empirical([1e-5, 0.1 + 0.2, math.inf])
    latency.save("times.csv")
    assert uep.Empirical.from_file("times.csv") == latency
    with pytest.raises(FileExistsError):
        latency.save("times.csv")


@pytest.mark.parametrize("header", ["", "host,latency\n", "Report\n\nhost,v\n"])
@pytest.mark.parametrize(
    "rows", ["a,timeout\nb,error", "a,timed out\nb,TIMED_OUT", "us-east,time-out\nms-1,failed"]
)
def test_failures_in_the_first_rows_are_kept(header, rows):
    assert read(header + rows + "\nc,0.9") == (math.inf, math.inf, 0.9)


def test_a_unit_in_a_header_rescales_nothing():
    assert read('latency (ms)\n820.5\n"1,100.25"') == (820.5, 1100.25)


def test_a_run_reads_its_file_once_and_says_what_it_read(uep_command, monkeypatch):
    Path("a.csv").write_text("id,rtt\n4,timeout\n8,0.1\n2,0.3\n")
    reads = []
    monkeypatch.setattr(
        empirical, "read_times", lambda *each: reads.append(1) or times_file.read_times(*each)
    )
    printed = uep_command("compare --offline --max-steps 1 --jobs 1 --latency empirical:a.csv")
    assert "Read 3 times from column 'rtt' of a.csv: 1 failed, and the median of the rest is 0.2." in printed
    assert reads == [1]


def test_rows_past_those_that_give_the_layout_are_read_as_strictly():
    text = "id,latency\n" + "".join(f"{i},0.5\n" for i in range(3000))
    assert read(text + "x,timeout") == (0.5,) * 3000 + (math.inf,)
    with pytest.raises(ValueError, match="line 3002"):
        read(text + "x,0.5,7")


def test_a_file_past_the_limit_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(times_file.MOST_MEGABYTES * 10**6 + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        uep.Empirical.from_file("big.csv")
