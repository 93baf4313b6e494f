import numpy as np
import pandas as pd
import pytest

import imdpbridge
from abstraction.logs.read import read_log
from imdpbridge import InputError, Study
from imdpbridge._study.study import spec_of


def readings(log):
    return [*log.states[:, 0], log.following[-1, 0]]


@pytest.mark.parametrize(
    ("low", "high", "limits"),
    [("Low", "HIGH", (1, 3)), ("<0.5", "> 400", (0.5, 400)), ("<=-1e1", "\u22653", (-10, 3)), ("<LOD", "Hi", (1, 3))],
)
def test_a_censored_reading_is_put_at_the_limit(low, high, limits, tmp_path, caplog):
    frame = pd.DataFrame({"t": range(6), "x": [low, 1, high, 3, low, 2]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_csv(tmp_path / "b.tsv", index=False, sep="\t")
    frame.to_excel(tmp_path / "c.xlsx", index=False)
    frame.astype(str).to_parquet(tmp_path / "d.parquet")
    for data in (frame, *tmp_path.iterdir()):
        log = read_log(data, ["x"], None)
        assert (readings(log), log.dropped_rows) == ([limits[0], 1, limits[1], 3, limits[0], 2], 0)
        below, above = {"limit": limits[0], "readings": 2}, {"limit": limits[1], "readings": 1}
        assert log.reading["censored"] == {"x": {"below": below, "above": above}}
    assert f"x is censored below {limits[0]:g}" in caplog.text


def test_all_runs_and_next_states_share_one_limit():
    runs = [{"x": ["Low", 5], "x_next": [5, "Low"]}, {"x": [4.0], "x_next": [2.0]}]
    log = read_log(runs, ["x"], None)
    assert np.hstack([log.states, log.following]).tolist() == [[2, 5], [5, 2], [4, 2]]


def test_of_several_limits_the_innermost_holds_for_all_readings():
    log = read_log({"x": ["<0,2", "0,3", "<0,5", "0,5", "1,5"]}, ["x"], None)
    assert (readings(log), log.reading["censored"]["x"]["below"]["readings"]) == ([0.5] * 4 + [1.5], 3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": ["Low", "High", "Low"], "u": [0, 1, 0]}, "leave no range"),
        ({"x": ["<5", ">4", 1], "u": [0, 1, 0]}, "leave no range"),
        ({"x": [1, 2, 3], "u": [0, "High", 0]}, "row 1: 'High' in column 'u' is not a number"),
    ],
)
def test_censoring_that_leaves_nothing_to_go_by_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read_log(data, ["x"], None, inputs=["u"])


def censored_study(property, **keys):
    system = {"data": {"x": ["<-1", 0, ">1", 0.5, 0]}}
    return Study(**{"property": property, "state": {"x": [-2, 2]}, "grid": {"cells": 4}, "system": system} | keys)


BEFORE = {"x": [-2, 2], "y": {"range": [-2, 2], "previous": "x"}}


@pytest.mark.parametrize(
    ("goal", "keys", "is_known"),
    [
        ("x>0.999", {}, True),
        ("x>=1 | x<=-1", {}, True),
        ("x>1", {}, False),
        ("x<-1", {}, False),
        ("x>=30", {}, False),
        ("x>1.5 & x<1.5001", {}, False),
        ("x*x>0.9", {}, True),
        ("x*x>1.1", {}, False),
        ('"outside"', {}, False),
        ('"outside"', {"state": {"x": [-0.9, 0.9]}}, True),
        ("x>=1", {"state": {"x": {"range": [-1, 1], "edge": "clip"}}}, True),
        ('"a"', {"regions": {"a": {"x": [1, 2]}}}, True),
        ('"a"', {"regions": {"a": {"x": [0, 1]}}}, True),
        ('"a"', {"regions": {"a": {"x": [-1, 0]}}}, False),
        ('"a"', {"regions": {"a": {"x": [0, 1.5]}}}, False),
        ("y>0.5", {"state": BEFORE}, True),
        ("y>1.5", {"state": BEFORE}, False),
    ],
)
def test_a_threshold_beyond_the_limit_is_refused(goal, keys, is_known):
    spec = spec_of(censored_study(f"P=? [ F<=3 {goal} ]", **keys))
    if is_known:
        spec.system()
    else:
        with pytest.raises(InputError, match="the log cannot tell"):
            spec.system()


def reach_probability(slope, noise, threshold, steps):
    """From 0, by the midpoint rule."""
    width = (threshold + 3) / 1000
    points = threshold - width * (np.arange(1000) + 0.5)
    kernel = np.exp(-0.5 * ((points - slope * np.append(points, 0)[:, None]) / noise) ** 2)
    kernel *= width / (noise * np.sqrt(2 * np.pi))
    return 1 - (kernel[-1] @ np.linalg.matrix_power(kernel[:-1], steps - 1)).sum()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["no header", "units", "episodes", "censored"])
def test_the_bounds_from_an_untidy_log_hold_the_truth(form, tmp_path):
    rng, x, last = np.random.default_rng(0), np.zeros(1500), np.arange(1500) % 50 == 49
    for row in range(1, len(x)):
        x[row] = 0 if form == "episodes" and last[row - 1] else 0.8 * x[row - 1] + rng.normal(0, 0.3)
    path, system = tmp_path / ("log.npz" if form == "episodes" else "log.csv"), {}
    if form == "no header":
        np.savetxt(path, np.column_stack([np.arange(1500), rng.random(1500), x]))
        system["columns"] = {"x": 3}
    elif form == "units":
        np.savetxt(path, np.column_stack([np.arange(1500), x]), delimiter=",", header="time,x\ns,m", comments="")
    elif form == "episodes":
        np.savez(path, observations=x[:, None], actions=np.zeros((1500, 1)), rewards=-abs(x), terminals=last)
    else:
        pd.DataFrame({"x": np.select([x < -1, x > 1.2], ["Low", "High"], x.astype(str))}).to_csv(path)
    keys = {"grid": {"cells": 20}, "starts": {"zero": {"x": 0}}, "abstraction": {"budget": 1}}
    study = Study(property="P=? [ F<=3 x>0.5 ]", state={"x": [-2.5, 2.5]}, system={"data": path} | system, **keys)
    result = imdpbridge.run(study, workers=1)
    start = result.starts["zero"]
    assert result.guarantee == "asymptotic"
    assert 0 < start["lower"] <= reach_probability(0.8, 0.3, 0.5, 3) <= start["upper"] < 1
    if form == "censored":
        result.save(tmp_path / "out")
        with pytest.raises(InputError, match="the log cannot tell"):
            imdpbridge.Result.load(tmp_path / "out").ask("P=? [ F<=3 x>1.5 ]")
