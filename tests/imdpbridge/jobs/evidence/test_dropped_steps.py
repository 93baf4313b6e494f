"""A log may lack steps by chance, but not by their state."""

import numpy as np
import pytest
from memories import filtered

from abstraction.logs.read import read_log
from imdpbridge import Result, Study, run


def normal(shape):
    return np.random.default_rng(0).standard_normal(shape)


def episodes(ends, keeps_last=False, start=0.0):
    pushes = 0.5 * normal((150, 40))
    pushes[:, 0] += start
    runs = [run[: np.argmax(np.append(ends(run), True)) + keeps_last] for run in filtered(pushes.T, 0.8).T]
    return {"x": np.concatenate(runs), "episode": np.repeat(np.arange(150), [*map(len, runs)])}


def with_a_row_at_each_jump():
    is_jump = np.random.default_rng(1).random(3000) < 0.03
    return {"time": np.where(is_jump, 11, 30).cumsum(), "x": filtered(0.3 * normal(3000) + 2.5 * is_jump, 0.8)}


def beyond_a_dead_band(x):
    rows = [0]
    for row, reading in enumerate(x):
        rows += [row] * bool(abs(reading - x[rows[-1]]) > 0.15)
    return {"time": np.array(rows), "x": x[rows]}


X, COIN = filtered(0.5 * normal(5000), 0.8), np.random.default_rng(1).random(5000)
BY_STATE = {
    "episode ids": episodes(lambda x: x >= 2),
    "missing when high": {"x": np.where(X >= 2, np.nan, X)},
    "missing when far out": {"x": np.where((np.abs(X) > 1.5) & (COIN < 0.3), np.nan, X)},
    "rows absent when low": {"time": np.flatnonzero(X > -2), "x": X[X > -2]},
    "a row at each jump": with_a_row_at_each_jump(),
    "a dead band": beyond_a_dead_band(X),
    "next state missing": {"x": X[:-1], "x_next": np.where(X[1:] >= 2, np.nan, X[1:])},
}
BY_CHANCE = {
    "missing": {"time": np.arange(5000), "x": np.where(COIN < 0.05, np.nan, X)},
    "outages": {"x": np.where((np.arange(5000) % 1000 < 100) & (COIN < 0.5), np.nan, X)},
    "a time limit, from far off": episodes(lambda x: x > 99, start=-20),
    "the same, parted by NaN": {"x": np.insert(episodes(lambda x: x > 99, start=-20)["x"], range(0, 6000, 40), np.nan)},
    "last states logged": episodes(lambda x: x >= 1.5, keeps_last=True),
}


@pytest.mark.parametrize("name", [*BY_STATE, *BY_CHANCE])
def test_steps_may_be_dropped_by_chance_but_not_by_the_state(name):
    reading = read_log((BY_STATE | BY_CHANCE)[name], ["x"], None).reading
    assert reading.get("tests") == ({"last steps": False} if name in BY_STATE else None)


@pytest.mark.parametrize("keeps_last", [True, False])
@pytest.mark.parametrize(("axes", "order", "radius"), [(1, 2, 0.3), (2, 2, 0.6), (2, np.inf, 0.5), (3, 2, 0.8)])
def test_episodes_may_end_in_an_inner_target_if_their_last_state_is_logged(axes, order, radius, keeps_last):
    """A step that is dropped for where it starts biases no fit. One that is dropped for where it ends does."""
    pushes = 0.5 * normal((20, 300, axes))
    pushes[0] += 3 * np.sign(pushes[0])
    paths = np.stack([filtered(pushes[..., axis], 0.8).T for axis in range(axes)], axis=-1)
    ends = np.pad(np.linalg.norm(paths, order, axis=2) < radius, ((0, 0), (0, 1)), constant_values=True).argmax(axis=1)
    runs = [run[: end + keeps_last] for run, end in zip(paths, ends, strict=True)]
    columns = dict(zip("xyz", np.concatenate(runs).T, strict=False))
    log = read_log(columns | {"episode": np.repeat(np.arange(300), [*map(len, runs)])}, list(columns), None)
    assert log.reading.get("tests") == (None if keeps_last else {"last steps": False})


@pytest.mark.slow
@pytest.mark.parametrize("name", ["episode ids", "missing when high", "a row at each jump"])
def test_steps_that_are_dropped_by_the_state_cost_the_guarantee(name, tmp_path):
    keys = {"state": {"x": [-6, 6]}, "grid": {"cells": 24}, "outside": "absorbing", "abstraction": {"budget": 0.02}}
    result = run(Study(property="P=? [ F<=5 x>=2 ]", system={"data": BY_STATE[name]}, **keys), workers=1)
    assert result.guarantee == "estimate" and "no step follows" in " ".join(result.warnings)
    result.save(tmp_path)
    assert Result.load(tmp_path).ask("P=? [ X x>=2 ]", workers=1).details["log"]["tests"]["last steps"] is False
