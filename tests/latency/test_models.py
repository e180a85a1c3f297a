import math
from pathlib import Path

import numpy as np
import pytest
import torch

import uep_torch as uep
from uep_torch.latency.specs import parse_latency


@pytest.mark.parametrize(
    ("spec", "median"),
    [
        ("exponential:rate=2", math.log(2) / 2),
        ("Shifted_Exponential: shift=1, rate=4", 1 + math.log(2) / 4),
        ("pareto:scale=3,index=2", 3 * math.sqrt(2)),
    ],
)
def test_a_named_model_has_its_distribution(spec, median):
    model, shares = parse_latency(spec), np.array([0.01, 0.5, 0.99])
    assert model.quantile(shares)[1] == pytest.approx(median)
    assert model.cdf(model.quantile(shares)) == pytest.approx(shares)
    assert model.cdf(np.array([0, math.inf])).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("paretto", "did you mean 'pareto'"),
        ("pareto:shape=2", "scale, index"),
        ("pareto:2", "scale=NUMBER"),
        ("exponential:rate=0", "positive"),
        ("shifted-exponential:shift=-1", "zero or more"),
        ("empirical", "needs a file"),
        ("empirical:absent.csv", "cannot read absent.csv"),
    ],
)
def test_a_bad_spec_is_explained(spec, message):
    with pytest.raises(ValueError, match=message):
        parse_latency(spec)


def test_measured_times_are_not_stretched():
    config = uep.UEPConfig(scheme="mds", latency=uep.Empirical([0.25]), tmax=0.25)
    with uep.observe() as products:
        uep.matmul(torch.ones(3, 3), torch.ones(3, 3), config)
    assert (products[0].replies, products[0].time) == (15, 0.25)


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
    ],
)
def test_times_are_read_as_people_save_them(text):
    assert read(text) == (0.5, 1.25, math.inf)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.5\n\nabc\n", "line 3: 'abc'"),
        ("0.5s\n1\n2", "line 1: '0.5s'"),
        ("0.5 seconds\n0.6", "line 1"),
        ("O.5\n0.6", "line 1"),
        ("timeout\n0.6", "line 1"),
        ("worker,time\n7,120 ms\n2,340 ms", "line 2: '120 ms'"),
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
