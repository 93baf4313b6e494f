"""Reading a long log with times, against a shorter one and against pandas alone; and whole runs on logs.

python benchmarks/log_reading.py [memory]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import report, timed
from pyarrow import csv
from scipy.signal import lfilter

import imdpbridge
from abstraction.logs.read import read_log


def written(folder, rows):
    rng, path = np.random.default_rng(0), Path(folder, f"{rows}.csv")
    times = np.datetime64("2024-01-01T00:00:00") + np.arange(rows).astype("timedelta64[s]")
    columns = {"time": times, "x": rng.normal(size=rows).round(4), "y": rng.normal(size=rows).round(4)}
    csv.write_csv(pa.table(columns), path)
    return path


def seconds_for(path, repeats):
    seconds, log = timed(lambda: read_log(path, ["x", "y"], None), repeats)
    assert log.reading["step"] == "1 second"
    return seconds


def whole_run(path):
    state = {"x": [-3, 3], "y": [-3, 3]}
    study = imdpbridge.Study(property="P=? [ F<=3 x>1.5 ]", state=state, grid={"cells": 8}, system={"data": str(path)})
    return timed(lambda: imdpbridge.run(study, checker="bundled"), 1)[0]


def run_with_memory(rows):
    pushes, errors = np.random.default_rng(0).standard_normal((2, rows))
    data = lfilter([0.15], [1, -0.98], pushes) + 0.35 * errors
    study = imdpbridge.Study(
        property="P=? [ F<=10 x>=1.2 ]", state={"x": [-4, 4]}, grid={"cells": 32}, system={"data": data}
    )
    seconds, result = timed(lambda: imdpbridge.run(study), 2)
    assert result.guarantee == "asymptotic" and "history" in result.details
    return seconds


with_memory = {rows: run_with_memory(10**rows) for rows in (4, 5, 6)}
report("Seconds for a whole run on 1e4 rows with memory", with_memory[4], at_most=30)
for rows in (5, 6):
    report(f"1e{rows} rows over 1e{rows - 1}", with_memory[rows] / with_memory[rows - 1], at_most=10)
if sys.argv[1:] == ["memory"]:
    sys.exit()

with tempfile.TemporaryDirectory() as folder:
    short, long = written(folder, 10**6), written(folder, 10**7)
    for_short = seconds_for(short, 3)
    report("Seconds for 1e6 rows", for_short)
    report("1e7 rows over 1e6", seconds_for(long, 2) / for_short, at_most=12)
    report(
        "1e6 rows, over pandas.read_csv with dates", for_short / timed(lambda: pd.read_csv(short, parse_dates=[0]))[0]
    )
    for_short = min(whole_run(short) for _ in range(2))
    report("Seconds for a whole run on 1e6 rows", for_short)
    report("A whole run on 1e7 rows over that", whole_run(long) / for_short, at_most=12)
