import csv
import math
import re
from pathlib import Path

import pytest

import uep_torch as uep
from uep_torch.latency import empirical, times_file
from uep_torch.latency.specs import parse_latency

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INF = math.inf


def read(text, encoding="utf-8", column=None, unit=None):
    Path("times.csv").write_bytes(text.encode(encoding))
    return uep.Empirical.from_file("times.csv", column, unit=unit).times


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_from_windows_is_read(encoding):
    assert read("Accès\r\nDurée\r\n0.5\r\n\r\n2\r\n", encoding) == (0.5, 2)


@pytest.mark.parametrize(
    "text",
    [
        "820 µs\n950µs",
        "latency_µs\n820",
        "Zeit (µSek)\n820",
        "820;µs\n950;µs",
        "time=8µs\ntime=9µs",
        "time\n8\xa0ms",
    ],
)
def test_a_unit_that_is_not_utf8_is_refused(text):
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        read(text, "cp1252")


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
        "time,latency\n0.0,0.5\n1.1,1.25\n2.3,inf",
        "2026-03-01T10:00:01Z,0.5\n2026-03-01T10:00:02Z,1.25\n2026-03-01T10:00:03Z,inf",
        "2026-03-01 10:00:01 0.5\n2026-03-01 10:00:02 1.25\n2026-03-01 10:00:03 timeout",
        "10:00:01 node=7 took=500ms\n10:00:02 node=3 took=1.25s\n10:00:03 node=9 took=timeout",
        "worker,latency\n7,500 ms\n2,1250000µs\n3,Timed out",
        "500 ms\n1.25 seconds\ninf",
        "host latency\na 500 ms\nb 1.25 s\nc timeout",
        "id,duration\n4,0:00:00.5\n9,0:00:01.25\n2,inf",
        "host,status,latency\na,ok,0.5\nb,ok,1.25\nc,FAILED,0.01",
        "host,latency\na,0.5\nb,1.25\nc,inf\n\nTotal,1.75\nAverage:,0.88",
        "host,latency\na,0.5\nb,1.25\nc,inf\n,1.75",
        "host,latency\na,0.5\nhost,latency\nb,1.25\nc,inf",
        "Exported,2026-03-01\nRows,3\nid,host,latency\n8,a,0.5\n3,b,1.25\n5,c,inf",
        "# bytes latency\n70 0.5\n90 1.25\n80 inf",
        "epoch,epoch_time,loss\n1,0.5,0.9\n2,1.25,0.5\n3,inf,0.3",
        "Cold start time,Memory\n0.5,128\n1.25,512\ninf,256",
        "round_trip,bytes\n0.5,128\n1.25,512\ninf,256",
        "time to finish\n0.5\n1.25\ninf",
        "host,op,latency,cpu\na,sum,0.5,45%\nb,add,1.25,52%\nc,max,inf,61%",
        "host,latency\na,0.5\nb,1.25\nc,inf\nTotal duration,1.75\nAvg.,0.875",
        "#,latency\n#7,0.5\n#9,1.25\n#8,inf",
        "host,error,latency\na,,0.5\nb,,1.25\nc,x,inf",
        "Exported,2026-03-01\nseconds\n0.5\n1.25\ninf",
        "[0.5, 1.25, Infinity]",
        "elapsed, success\n0.5, true\n1.25, true\n7, false",
        ",0,\n0,0.5,\n1,1.25,\n2,inf,",
        "[\n  0.5,\n  125e-2,\n  Infinity\n]\n",
        "seq=1 time=500 ms\nseq=2 time=1.25 s\nseq=3 time=timeout",
        "a 500 ms\nb 1.25 s\nc timeout",
        "Duration: 500 ms\nDuration: 1.25 s\nDuration: timeout",
        "latency status\n500 ms ok\n1.25 s ok\n7 ms failed",
        "latency,unit\n500,ms\n1.25,s\ninf,",
        "response-time\n00:00:00.5\n00:00:01.25\ninf",
        "host time (s)\na 0.5\nb 1.25\nc inf",
        "latency,timed_out\n0.5,False\n1.25,False\n3,True",
        "elapsed,responseCode,success\n0.5,200,true\n1.25,302,true\n0.007,500,false",
        "seq=1 time=0.5\nseq=2 time=1.25\nseq=3 time=0.1 status=failed",
        "url,latency\n/a?time=5,0.5\n/b?time=6,1.25\n/c?time=7,inf",
        "| host | time |\n|---|---|\n| a | 0.5 |\n| b | 1.25 |\n| c | inf |",
    ],
)
def test_times_are_read_as_people_save_them(text):
    assert read(text) == (0.5, 1.25, INF)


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
        ("per step,bytes\n0.5,128\n1.25,512", "which column"),
        ("start,end\n3.5,4\n1.5,9", "which column"),
        ("time\n1790000001\n1790000002", "which column"),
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
        (",latency\n0,\n1,\n2,", "which column"),
        ("[0.5, null]", "not a list of numbers"),
        ("[0.5, true]", "not a list of numbers"),
        ('{"times": [0.5, 1]}', "not a list of numbers"),
        ("[0.5, NaN]", "'nan' is not a time"),
        (",0\n0,0.5\n1,\n", "line 3: ''"),
        ("Reply: time=8ms\nReply: time<1ms", "line 2: '<1ms'"),
        ("just words\n", "no times"),
        ("inf\ninf", "finite"),
        ("# uep-torch times, format 2\n1", "newer"),
    ],
)
def test_a_bad_or_ambiguous_value_is_named_by_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "Time,Value\n1790000001000,0.5\n1790000002000,1.25\n1790000009000,+Inf",
        "Time;Wert\n46082,41;0,5\n46082,42;1,25\n46082,43;inf",
        "job_id,startedAt,v\n5512,03/01/2026 10:00,0.5\n90,03/01/2026 10:01,1.25\n17,03/01/2026 10:02,failed",
        'when,v\n"Mar 1, 2026",0.5\n"Mar 2, 2026",1.25\n"Mar 3, 2026",inf',
        "worker,finish_time\n7,0.5\n2,1.25\n3,inf",
        "start_time,end_time,v\n3.5,4,0.5\n1.5,2.75,1.25\n2,9,inf",
        "nbytes,start,stop\n0.5,1700000000.12,1700000000.95\n1.25,1700000000.13,1700000001.45\ninf,,",
        "bytes\n0.5\n1.25\ninf",
        "Duration,CPU time\n0.5,3.1\n1.25,0.2\ninf,7",
        "3,0.5\n7,1.25\n12,inf",
    ],
)
def test_a_column_that_is_not_certain_must_be_given(text):
    with pytest.raises(ValueError, match=r"times.csv, line 1: cannot tell which column.*FILE,column=NAME"):
        read(text)
    row = next(line for line in text.splitlines() if re.search(r"(^|[,;])0[.,]5($|[,;])", line))
    cells = next(csv.reader([row], delimiter=";" if ";" in row else ","))
    assert read(text, column=[each.replace(",", ".") for each in cells].index("0.5") + 1) == (0.5, 1.25, INF)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0\n0.82\n1.31", "line 1: 0 may be pandas' header; write 0.0"),
        ("region,0\na,820\nb,950", "line 1: 0 may be pandas' header"),
        ('latency\n0.5\n""\n2.0', "line 3: this cell is empty"),
        ("3,820\n7,1310", "line 1.*one number or two"),
        ("0,5\n1,25\n2,75", "line 1.*one number or two"),
        ("latency\n820\n1.100\n4.050", "line 3.*thousands"),
        ("Elapsed|State\n00:00:09|COMPLETED\n00:00:02|RUNNING", "line 3: 'RUNNING' in column 'State'"),
        ("latency,error\n9,\n2,disk full", "line 3: 'disk full' in column 'error'.*write ok or failed"),
        ("host,latency\na,1\nb,2\nSTDEV,0.7", "line 4: 'STDEV' may be a summary"),
        ("op,latency\na,1\nb,2\nmax,7", "line 4: 'max' may be a summary"),
        ("op,latency\na,1\nmax,2\nb,4\nmax,4", "line 3: 'max' may be a summary"),
        ("0.5\n0.25\n1\n2\n3.75", "line 5.*the total"),
        ("host,nbytes\na,4096\nb,512", "which column"),
        ("id,end_time\n1,3.5\n2,7.1\n3,9.8", "which column"),
        ("time,value\n0.5,3.1\n1.5,0.2\n2.5,7", "which column"),
        ("node-a,refused\nnode-b,0.6", "line 1"),
        ("a 500\nb 1.25", "line 1: 'a 500' may be a title or a row"),
        ("Run 3\na 0.5\nb 1.25", "line 1: 'Run 3' may be a title or a row"),
        ("the bytes sent\na 800.5\nb 125.5", "which column"),
        ("time=1.5\nretrying\ntime=2.5", "line 2: 'retrying' has no time="),
        ("task 0 failed\ntime=1.5\ntime=2.5", "line 1: 'task 0 failed' has no time="),
        ("min_latency\n820\n950", "'min' in 'min_latency' may be a unit.*unit=s"),
        ("latency_min\n820\n950", "may be a unit"),
        ("us_east_latency\n820\n950", "may be a unit"),
        ("latency US\n820\n950", "may be a unit"),
        ("latency,unit\n820,ticks\n950,ticks", "line 2: '820 ticks' is not a time"),
    ],
)
def test_what_would_be_a_guess_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_http_error_is_a_failure(caplog):
    assert read("latency,status\n0.9,200\n0.01,503\n0.02,429 Too Many Requests") == (0.9, INF, INF)
    assert "HTTP errors count as failures" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "latency_ms\n820\n950\ninf",
        "Latency (MS)\n820\n950\ntimeout",
        "host;Zeit [ms]\na;820\nb;950\nc;inf",
        "id,rttMs\n7,820\n3,950\n4,inf",
        "milliseconds\n820\n950\ninf",
        "# time in ms\n820\n950\ninf",
        "host time (ms)\na 820\nb 950\nc inf",
        "latency_ms=820\nlatency_ms=950\nlatency_ms=inf",
        "latency,unit\n820,ms\n950,ms\ninf,ms",
        "Units,host,latency\nms,a,820\nms,b,950\nms,c,failed",
        "820;ms\n950;ms\ninf;ms",
    ],
)
def test_a_unit_in_the_header_or_in_a_column_counts_unless_one_is_given(text, caplog):
    assert read(text) == (0.82, 0.95, INF)
    assert len(caplog.records) == 1 and "converted to seconds; unit=s keeps" in caplog.text
    assert read(text, unit="s") == parse_latency("empirical:times.csv,unit=s").times == (820, 950, INF)
    assert read(text, unit="min") == (49200, 57000, INF)
    assert len(caplog.records) == 1


def test_a_given_unit_settles_a_doubt_and_leaves_a_values_own_unit_alone():
    assert read("min_latency\n820\n950", unit="ms") == read("[820, 950]", unit="ms") == (0.82, 0.95)
    assert read("820 ms\n2 s", unit="s") == read("latency,unit\n820,ms\n2,s", unit="s") == (0.82, 2)
    assert read("latency,region\n820,us\n950,us") == (820, 950)
    with pytest.raises(ValueError, match="unknown unit 'parsec'"):
        read("820", unit="parsec")


def test_a_run_says_that_it_has_converted(uep_command):
    Path("a.csv").write_text("bytes,latency_ms\n7,820\n9,950\n")
    printed = uep_command("train mnist --offline --max-steps 1 --latency empirical:a.csv,column=2")
    assert "the median of the rest is 0.885. The times are in ms, and were converted to seconds" in printed


def test_a_first_row_is_not_mistaken_for_a_header():
    assert read("0,1\n0,5\n4,75") == (0.1, 0.5, 4.75)
    assert read("host latency\na 15\nb 28\n\nc 25\n7 24") == (15, 28, 25, 24)


def test_a_first_time_of_zero_can_be_confirmed():
    assert read("0.0\n0.82") == read("time\n0\n0.82") == (0, 0.82)


def test_a_refusal_lists_the_columns_and_the_flag():
    text = "timeStamp,elapsed,label,success,Latency\n1790000001000,820,a,true,800\n1790000002000,7,b,false,0"
    with pytest.raises(ValueError, match=r"1 'timeStamp', 2 'elapsed'.*5 'Latency'.*write FILE,column=NAME"):
        read(text)
    with pytest.raises(ValueError, match=r"no column is 'rtt'.*2 'elapsed'"):
        read(text, column="rtt")
    assert read(text, column="elapsed") == (820, INF)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("values", [(820, 1310, 950), (0.82, INF, 820.5)])
@pytest.mark.parametrize(
    ("header", "index"),
    [
        (",0", "0 1 2"), (",0", "3 7 12"), (",0", "a b c"), (",,0", "a,0 a,1 b,0"), ("task,0", "0 1 2"),
        ("worker,0", "a b c"), (",0", "2026-01-01 2026-01-02 2026-01-03"), (",latency", "0 1 2"),
        (",Duration", "9 2 5"), (",,response-time", "a,0 a,1 b,0"), (",Unnamed: 0,latency", "0,0 1,1 2,2"),
        (None, "0 1 2"), (None, "a b c"),
    ],
)  # fmt: skip
def test_what_pandas_writes_is_read(header, index, values, separator):
    lines = [header, *(f"{label},{value}" for label, value in zip(index.split(), values, strict=True))]
    assert read("\n".join(filter(None, lines)).replace(",", separator) + "\n") == values


def test_pandas_timedeltas_and_numbered_columns():
    assert read(",0\n0,0 days 00:00:00.820000\n1,1 days 00:00:03\n") == (0.82, 86403)
    assert read(",latency\n0,820\n") == (820,)
    assert read("latency,\n820,0\n1310,1\n") == (820, 1310)
    assert read("0,1\n0.8,30\n0.2,50\n", column="0") == (0.8, 0.2)


@pytest.mark.parametrize(
    "text",
    [
        "Elapsed|State\n00:01:23|COMPLETED\n00:00:03|OUT_OF_MEMORY\n"
        "1-00:00:03|COMPLETED\n00:00:05|CANCELLED by 1001",
        "       JobID    Elapsed      State \n------------ ---------- ---------- \n"
        "101            00:01:23  COMPLETED \n107            00:00:03 OUT_OF_ME+ \n"
        "108.batch    1-00:00:03  COMPLETED \n112            00:00:05 CANCELLED+ \n",
        "JobID|State|Elapsed|ExitCode|\n4|COMPLETED|00:01:23|0:0|\n7|NODE_FAIL|00:00:03|1:0|\n"
        "8|COMPLETED|1-00:00:03|0:0|\n9|TIMEOUT|02:00:00|0:0|\n",
    ],
)  # fmt: skip
def test_slurms_days_and_states(text):
    assert read(text) == (83, INF, 86403, INF)


def test_pings_lost_packets_are_failures():
    title = "PING 127.0.0.1 (127.0.0.1) 56(84) bytes of data.\n"
    reply = "64 bytes from 127.0.0.1: icmp_seq={} ttl=64 time={} ms\n".format
    summary = "\n--- ping statistics ---\n4 packets transmitted, 2 received, 50% packet loss, time 2003ms\n"
    late, twice = "Request timeout for icmp_seq 1\n", reply(2, 130).replace("ms", "ms (DUP!)")
    assert read(title + reply(1, 8.5) + reply(2, 120) + twice) == (0.0085, 0.12)
    assert read(reply(501, 8.5) + reply(503, 120)) == (0.0085, 0.12, INF)
    assert read(title + reply(2, 8.5) + reply(4, 120)) == (0.0085, 0.12, INF, INF)
    assert read(title + reply(0, 8.5) + late + reply(2, 120) + summary) == (0.0085, 0.12, INF, INF)
    assert read("Reply: time=8ms\nRequest timed out.\nReply: time=9ms") == (0.008, INF, 0.009)
    with pytest.raises(ValueError, match="line 3: icmp_seq=1 comes again"):
        read(reply(1, 8.5) + reply(2, 120) + reply(1, 9))


def test_a_column_can_be_chosen():
    assert read("a;b\n0.5;3\n0.7;9", column="B") == read("0.5;3\n0.7;9", column="2") == (3, 9)
    assert parse_latency("empirical:times.csv,column=1").times == (0.5, 0.7)


def test_saved_times_come_back_and_nothing_is_overwritten():
    latency = uep.Empirical([0, 1e-5, 0.1 + 0.2, INF, 0.5, 0.80001])  # the last looks like a total
    latency.save("times.csv")
    assert uep.Empirical.from_file("times.csv") == latency
    with pytest.raises(FileExistsError):
        latency.save("times.csv")


@pytest.mark.parametrize("header", ["", "host,latency\n", "Report\n\nhost,rtt\n"])
@pytest.mark.parametrize(
    "rows", ["a,timeout\nb,error", "a,timed out\nb,TIMED_OUT", "us-east,time-out\nms-1,failed"]
)
def test_failures_in_the_first_rows_are_kept(header, rows):
    assert read(header + rows + "\nc,0.9") == (INF, INF, 0.9)


def test_a_number_may_mark_its_thousands():
    assert read('latency\n820.5\n"1,100.25"') == (820.5, 1100.25)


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
    assert read(text + "x,timeout") == (0.5,) * 3000 + (INF,)
    with pytest.raises(ValueError, match="line 3002"):
        read(text + "x,0.5,7")


def test_a_file_past_the_limit_is_refused_unread():
    with Path("big.csv").open("wb") as file:
        file.truncate(times_file.MOST_MEGABYTES * 10**6 + 1)
    with pytest.raises(ValueError, match="limit of 200 MB"):
        uep.Empirical.from_file("big.csv")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "times"),
    [
        (
            "Seq\tJobRuntime\tExitval\tSignal\n1\t7.459\t0\t0\n2\t0.312\t1\t0\n3\t0.1\t0\t9\n",
            (7.459, math.inf, math.inf),
        ),
        ("Elapsed|ExitCode\n00:00:05|0:0\n00:00:01|0:9\n00:00:02|255:0\n", (5, math.inf, math.inf)),
        ("duration,exit\n1.5,0\n0.1,255\n0.2,-1\n", (1.5, math.inf, math.inf)),
        ("time=1.5 returncode=0\ntime=0.1 returncode=2\n", (1.5, math.inf)),
        ("latency,signal\n1.5,-60\n2.5,-71\n", (1.5, 2.5)),
        (
            "task_id\tstatus\tduration\n1\tCOMPLETED\t39.2s\n2\tCOMPLETED\t1m 4s\n3\tCOMPLETED\t1h 10m 5s\n",
            (39.2, 64, 4205),
        ),
        ("1m 4s\n2m\n1d 2h\n1m4.5s\n1s 500ms\n", (64, 120, 93600, 64.5, 1.5)),
    ],
)
def test_a_nonzero_exit_code_is_a_failure_and_a_duration_may_have_parts(text, times):
    Path("jobs.txt").write_text(text)
    assert uep.Empirical.from_file("jobs.txt").times == times
