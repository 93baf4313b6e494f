"""Marks for no reading, and lines that are no rows: a log gives the transitions of a clean one, or names the key."""

import re

import numpy as np
import pandas as pd
import pytest
from memories import filtered
from scipy.stats import norm

from abstraction.logs.read import read_log
from imdpbridge import InputError, Result, Study, run

LEVELS = np.round(5 + filtered(0.5 * np.random.default_rng(0).standard_normal(1000), 0.8), 2)
TIMES = pd.date_range("2021-03-01", periods=1000, freq="10min")
GONE = (np.random.default_rng(1).random(1000) < 0.03) | (np.arange(1000) == 0)
NONE = np.zeros(1000, dtype=bool)


def written(folder, head, form, mark="", gone=NONE):
    rows = [
        form.format(time=time, x=mark if out else level) for time, level, out in zip(TIMES, LEVELS, gone, strict=True)
    ]
    (folder / "log.txt").write_text("\n".join([*head, *rows, ""]))
    return folder / "log.txt"


def is_clean(log, gone=NONE):
    kept = ~gone[:-1] & ~gone[1:]
    return np.allclose(np.hstack([log.states, log.following]), np.column_stack([LEVELS[:-1], LEVELS[1:]])[kept])


@pytest.mark.parametrize(
    ("cell", "mark"), [("MM", "MM"), ("99", 99), ("99.00", 99), ("-999.9", -999.9), ("9999", "9999"), ("0", 0)]
)
def test_a_mark_is_refused_with_its_key_and_then_is_no_reading(tmp_path, cell, mark):
    gone = GONE & (np.arange(1000) > 0)
    path = written(tmp_path, ["time x"], "{time:%Y-%m-%dT%H:%M} {x}", cell, gone)
    with pytest.raises(InputError, match=rf"log.txt:{np.argmax(gone) + 2}: .* missing = \[.?{mark}.?\]"):
        read_log(path, ["x"], None)
    path = written(tmp_path, ["time x"], "{time:%Y-%m-%dT%H:%M} {x}", cell, GONE)
    assert is_clean(read_log(path, ["x"], None, missing=[mark]), GONE)


def test_marks_count_in_any_spelling_and_precision(tmp_path):
    path = written(tmp_path, ["time;x"], "{time};{x}", "-999.90", GONE)
    path.write_text(path.read_text().replace(".", ","))
    for data in (path, np.where(GONE, -999.9, LEVELS).astype(np.float32)):
        with pytest.raises(InputError, match=re.escape("missing = [-999.9]")):
            read_log(data, ["x"], None)
        assert is_clean(read_log(data, ["x"], None, missing=["mm", -999.9]), GONE)


def test_marks_count_in_inputs_and_actions_but_not_in_times_or_ids():
    data = {"time": np.arange(1000), "episode": np.full(1000, 99), "x": LEVELS}
    by_input = read_log(data | {"u": np.where(GONE, 99, LEVELS)}, ["x"], None, inputs=["u"], missing=[99])
    by_action = read_log(data | {"action": np.where(GONE, "mm", "go")}, ["x"], None, missing=["MM", 99])
    for log in (by_input, by_action):
        assert np.array_equal(log.times, np.flatnonzero(~GONE[:-1]))


def test_a_study_may_vouch_for_a_heap():
    for heap, missing in ((99, []), (-20, []), (-20, ["MM"])):
        assert len(read_log(np.where(GONE, heap, LEVELS), ["x"], None, missing=missing).states) == 999
    with pytest.raises(InputError, match=re.escape("missing = [99]")):
        read_log(np.where(GONE, 99, LEVELS), ["x"], None, missing=["MM"])


@pytest.mark.parametrize("seed", range(5))
def test_atoms_levels_and_heavy_tails_are_no_marks(seed):
    rng = np.random.default_rng(seed)
    rain = np.round(rng.gamma(0.7, 8, 2000) * (rng.random(2000) < 0.3), 1)
    for column in (
        rain,
        rng.standard_cauchy(2000).round(),
        rng.choice([0, 1, 2, 5, 10, 20], 2000),
        rng.normal(size=2000).clip(0),
    ):
        assert len(read_log(column, ["x"], None).states) == 1999


HEAD = ['"LOGGER","mast 3","table 1"', '"TIMESTAMP","RECORD","x"', '"TS","RN","m"', '"","","Avg"']


@pytest.mark.parametrize("as_sheet", [False, True])
def test_rows_of_words_need_no_key_and_others_take_skip(tmp_path, as_sheet):
    def log_with(*more, **keys):
        path = written(tmp_path, [*HEAD, *more], '"{time}",7,{x}')
        if as_sheet:
            pd.read_csv(path, header=None).to_excel(path := tmp_path / "log.xlsx", header=False, index=False)
        return read_log(path, ["x"], None, **keys)

    assert is_clean(log_with()) and log_with().reading["units"]["x"] == "m"
    with pytest.raises(InputError, match=re.escape("skip = [5]")):
        log_with('"","","2 m up"')
    assert is_clean(log_with('"","","2 m up"', skip=[5])) and is_clean(log_with(skip=[1, 3, 4, 5000]))
    assert is_clean(log_with(skip=[15]), np.arange(1000) == 10)


def test_no_transition_spans_a_skipped_line(tmp_path):
    path = written(tmp_path, ["x"], "{x}", 'a "stray, line', gone := np.arange(1000) == 10)
    assert is_clean(read_log(path, ["x"], None, skip=[12]), gone)
    with pytest.raises(InputError, match="counts the lines"):
        read_log(LEVELS, ["x"], None, skip=[1])


@pytest.mark.parametrize("head", [["YY MM DD hh mm x"], ["#YY MM DD hh mm x", "#yr mo dy hr mn m"]])
@pytest.mark.parametrize("columns", [None, {"time": ["YY", "MM", "DD", "hh", "mm"]}])
def test_mm_after_the_hour_is_the_minute(tmp_path, head, columns):
    log = read_log(written(tmp_path, head, "{time:%Y %m %d %H %M} {x}"), ["x"], None, columns=columns)
    assert is_clean(log) and (log.reading["series"], log.reading["step"]) == (1, "10 minutes")


KEYS = {"state": {"x": [0, 10]}, "grid": {"cells": 20}, "outside": "absorbing", "abstraction": {"budget": 0.02}}


@pytest.mark.slow
def test_the_keys_survive_a_saved_result_and_ask(tmp_path):
    system = {
        "data": written(tmp_path, ["time,x", "0,a note"], "{time},{x}", "99", GONE),
        "missing": ["MM", 99],
        "skip": [2],
    }
    study = Study(property="P=? [ X x>=6 ]", starts={"a": {"x": 5}}, system=system, **KEYS)
    run(study, out=tmp_path / "out", workers=1)
    system["data"].unlink()
    asked = Result.load(tmp_path / "out").ask("P=? [ X x>=5.5 ]", workers=1)
    assert asked.guarantee == "asymptotic" and asked.starts["a"]["lower"] <= norm.sf(1) <= asked.starts["a"]["upper"]
    assert (asked.settings["system"]["missing"], asked.settings["system"]["skip"]) == (["MM", 99], [2])


def test_recorded_noise_takes_the_marks_too():
    model = {"A": 1, "noise": {"data": np.where(GONE, 99, np.random.default_rng(0).normal(0, 0.5, 1000))}}
    study = Study(property="P=? [ X x>=9 ]", starts={"a": {"x": 5}}, system={"model": model}, **KEYS)
    with pytest.raises(InputError, match=re.escape("missing = [99]")):
        run(study, workers=1)
    assert run(study.updated(system={"missing": [99]}), workers=1).details["samples"] == np.sum(~GONE)


@pytest.mark.parametrize(("key", "value"), [("missing", [True]), ("missing", [[1]]), ("skip", [0]), ("skip", ["a"])])
def test_a_wrong_value_names_its_key(key, value):
    with pytest.raises(InputError, match=f"system.{key}"):
        Study(system={"data": LEVELS, key: value}, **KEYS)
