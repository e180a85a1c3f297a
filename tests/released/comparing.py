"""What the tests of all releases share."""

import csv
from pathlib import Path

import pytest


def assert_same(found, wanted, where=""):
    if isinstance(wanted, dict):
        assert found.keys() == wanted.keys()
        for key in wanted:
            assert_same(found[key], wanted[key], f"{where}/{key}")
    elif isinstance(wanted, list):
        assert len(found) == len(wanted), where
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair, where)
    else:
        assert found == (pytest.approx(wanted, abs=1e-9) if isinstance(wanted, float) else wanted), where


def assert_same_metrics(folder, names, layer="dense1"):
    """The run in `folder` has the 40 steps of `unbroken.csv`."""
    found, wanted = (
        list(csv.DictReader(path.read_text().splitlines()))
        for path in (folder / "metrics.csv", Path("unbroken.csv"))
    )
    assert len(found) == len(wanted) == 40
    for ours, theirs in zip(found, wanted, strict=True):
        for name in ("step", "simulated_time", "recovered", f"{layer}_replies", "train_loss", *names):
            assert float(ours[name]) == pytest.approx(float(theirs[name]), rel=1e-4)


def assert_same_audit(found, wanted):
    """Errors may be mere rounding noise, which differs between CPUs, so the printed tables may differ."""
    assert_same(*([[*row, row.sampled] for row in rows] for rows in (found, wanted)))
    headers = [repr(rows).partition("\n")[0].split() for rows in (found, wanted)]
    assert headers[0] == headers[1]


def assert_same_table(printed, stored):
    """Each figure of the `stored` Markdown table is printed, in the same row and column."""

    def rows(text):
        header, _, *rest = (
            [cell.strip() for cell in line.split("|")] for line in text.splitlines() if line[:1] == "|"
        )
        return {row[1]: dict(zip(header, row, strict=True)) for row in rest}

    found, wanted = rows(printed), rows(stored)
    assert wanted and all(row.items() <= found[name].items() for name, row in wanted.items())
