"""Logs in which the state of each row is its own number, so that every transition can be checked."""

import numpy as np
import pandas as pd

from abstraction.logs.read import read_log


def read_frame(folder, frame, columns=None, **saving):
    pd.DataFrame(frame).to_csv(folder / "log.csv", **{"index": False} | saving)
    return read_log("log.csv", ["x"], None, columns=columns, folder=folder)


def read_times(folder, times, name="time", columns=None):
    return read_frame(folder, {name: times, "x": np.arange(len(times))}, columns)


def pairs(log):
    return [
        (int(state), int(following)) for state, following in zip(log.states[:, 0], log.following[:, 0], strict=True)
    ]


def chain(rows, without=()):
    """Each row to the next, except from those given."""
    return [(row, row + 1) for row in range(rows - 1) if row not in without]


def panel(series=3, rows=20, name="sensor"):
    """Series that share their times, one after another, and their transitions."""
    frame = pd.DataFrame(
        {
            "time": np.tile(pd.date_range("2024-01-01", periods=rows, freq="min"), series),
            name: np.repeat([f"s{number}" for number in range(series)], rows),
            "x": np.arange(series * rows),
        }
    )
    return frame, chain(series * rows, range(rows - 1, series * rows, rows))


def wandering(rows, seed=0):
    rng, states = np.random.default_rng(seed), np.zeros(rows)
    for row in range(1, rows):
        states[row] = 0.9 * states[row - 1] + rng.normal()
    return states
