"""Fit `overhead` to measured times, and check it: `python benchmarks/overhead.py TIMES.csv`.

The file has the columns load and seconds. The overhead is fitted on the medians of the two lightest loads, of
which the first must be 0.
"""

import argparse
import collections
import csv
from pathlib import Path

import numpy as np

import uep_torch as uep
from uep_torch._support.tables import table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    times = collections.defaultdict(list)
    try:
        for row in csv.DictReader(parser.parse_args().file.read_text(encoding="utf-8-sig").splitlines()):
            times[float(row["load"])].append(float(row["seconds"]))
    except (OSError, KeyError, TypeError, ValueError) as error:
        parser.error(f"give a CSV file with numbers in the columns load and seconds ({error!r})")
    if len(times) < 3 or min(times) != 0:
        parser.error("the file needs times at a load of 0, at the usual load, and at a heavier one")
    idle, usual, *others = sorted(times)
    overhead = float(np.median(times[idle]) / np.median(times[usual]))
    records = []
    for load in others:  # the library's own charge, for a task of this many times the usual work
        server = uep.UEPConfig(scheme="uncoded", charge_work=True, overhead=overhead).server.for_sample(
            load / usual
        )
        predicted = np.array(times[usual]) * (server.work(None) or [np.nan])[0]
        record = {"load": load}
        for name, percent in (("median", 50), ("99th percentile", 99)):
            record[name] = float(np.percentile(times[load], percent))
            record[f"predicted {name}"] = float(np.percentile(predicted, percent))
        records.append(record)
    print(f"overhead: {overhead:.3f}\n{table(records)}")
