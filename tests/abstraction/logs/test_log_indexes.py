"""The time in the index of a data frame is heeded, whatever backs it."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from logged import chain, pairs

from abstraction.logs.read import read_log

X = np.delete(np.arange(21), 9)
STEPS = chain(21, [8, 9])
HOURS = pd.date_range("2024-03-30 18:00", periods=21, freq="h")[X]
ZONED = pd.date_range("2024-03-30 18:00", periods=21, freq="h", tz="Europe/Berlin")[X]
DAYS = pd.date_range("2024-01-01", periods=21)[X]
SPANS = pd.to_timedelta(X, "s")


def in_arrow(values, kind=None):
    return pd.Index(pd.arrays.ArrowExtensionArray(pa.array(values, kind)))


INDEXES = {
    "dates": HOURS,
    "zoned": ZONED,
    "periods": pd.period_range("2024-01", periods=21, freq="M")[X],
    "spans": SPANS,
    "arrow": in_arrow(HOURS),
    "arrow, zoned": in_arrow(ZONED),
    "arrow days": in_arrow(DAYS.date, pa.date32()),
    "arrow spans": in_arrow(SPANS),
    "arrow clock": in_arrow((DAYS[0] + SPANS).time),
    "arrow text": in_arrow(HOURS.astype(str).tolist(), pa.string()),
    "objects": ZONED.astype(object),
    "day objects": pd.Index(DAYS.date),
    "text": HOURS.astype(str),
    "categories": pd.CategoricalIndex(ZONED),
    "intervals": pd.IntervalIndex.from_arrays(HOURS, HOURS + pd.Timedelta("1h")),
    "a date and a clock": pd.MultiIndex.from_arrays([HOURS.date, HOURS.time]),
}


def read(data):
    return pairs(read_log(data, ["x"], None))


@pytest.mark.parametrize("name", INDEXES)
def test_a_time_index_orders_the_rows_and_shows_the_gap(name, tmp_path):
    frame = pd.DataFrame({"x": X}, index=INDEXES[name])[::-1]
    named = frame.rename_axis(["when", "at"][: frame.index.nlevels])
    forms = [frame, named, frame["x"], (frame["x"],), {"x": frame["x"]}, {"states": frame}, frame.assign(index=0.5)]
    if name not in ("categories", "intervals"):
        frame.to_parquet(tmp_path / "log.parquet")
        forms += [tmp_path / "log.parquet", pa.Table.from_pandas(frame)]
    for data in forms:
        assert read(data) == STEPS


@pytest.mark.parametrize("name", ["dates", "periods", "arrow, zoned", "arrow spans"])
def test_a_time_is_found_among_the_levels_of_an_index(name):
    parts = {key: pd.DataFrame({"x": X + start}, index=INDEXES[name]) for key, start in (("a", 0), ("b", 100))}
    frame = pd.concat(parts)
    for data in (frame, frame.swaplevel().sort_index(), frame.rename_axis(["sensor", None])):
        assert sorted(read(data)) == STEPS + [(state + 100, following + 100) for state, following in STEPS]


def test_an_index_that_is_a_column_too_counts_once():
    frame = pd.DataFrame({"time": in_arrow(ZONED), "x": X}).set_index("time", drop=False)
    log = read_log(frame, ["x"], None)
    assert (pairs(log), log.reading["ignored"]) == (STEPS, [])


def test_row_labels_are_no_time():
    for index in (pd.Index(X[::-1]), pd.Index([f"row {row}" for row in X])):
        assert read(pd.DataFrame({"x": np.arange(20)}, index=index)) == chain(20)
