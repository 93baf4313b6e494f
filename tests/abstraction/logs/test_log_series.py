import json

import numpy as np
import pandas as pd
import pytest
from logged import chain, pairs, panel, read_frame, read_times, wandering

from abstraction.logs.log import describe
from abstraction.logs.read import read_log
from imdpbridge import InputError


def interleaved(frame):
    return frame.sort_values("time", kind="stable")


@pytest.mark.parametrize("name", ["episode", "sensor", "room"])
def test_series_are_told_apart_however_their_rows_lie(name, tmp_path):
    frame, expected = panel(name=name)
    frame["humidity"] = np.random.default_rng(0).integers(0, 25, len(frame))
    for rows in (frame, frame[::-1], interleaved(frame), interleaved(frame)[::-1]):
        log = read_frame(tmp_path, rows)
        assert (pairs(log), log.reading["columns"]["episode"], log.reading["series"]) == (expected, name, 3)
        assert np.array_equal(log.ignored["humidity"], frame["humidity"][log.states[:, 0]])
    assert sorted(pairs(read_frame(tmp_path, frame.sample(frac=1, random_state=0)))) == expected
    ragged = interleaved(frame.drop([3, 24, 25, 59]))
    assert pairs(read_frame(tmp_path, ragged)) == [pair for pair in expected if not {3, 24, 25, 59} & set(pair)]


def test_a_pair_of_columns_tells_series_apart(tmp_path):
    frame, expected = panel(series=4)
    frame = interleaved(frame.drop(columns="sensor").assign(hall=np.repeat(["a", "b"], 40), shelf=frame.x // 20 % 2))
    for columns in (None, {"episode": ["hall", "shelf"]}):
        log = read_frame(tmp_path, frame, columns)
        assert (pairs(log), log.reading["columns"]["episode"]) == (expected, ["hall", "shelf"])


@pytest.mark.parametrize("other", [0, np.arange(600) * 0.37, np.arange(600) * 7 % 11, np.arange(600) % 7 * 0.5])
def test_repeated_times_are_refused_where_only_a_measurement_differs(other, tmp_path):
    frame = panel(rows=200)[0].assign(sensor=None, other=other, x=wandering(600))
    with pytest.raises(InputError, match=r'log.csv:3: 400 rows have the same time.*columns = \{ episode = "NAME"'):
        read_frame(tmp_path, interleaved(frame))


def test_sensors_that_read_nearly_alike_are_not_taken_for_one_series(tmp_path):
    states = np.repeat(wandering(300), 3) + np.random.default_rng(0).normal(0, 0.05, 900)
    with pytest.raises(InputError, match="several series"):
        read_frame(tmp_path, {"time": np.arange(900) // 3, "x": states})


def test_a_count_within_the_day_is_not_taken_for_a_series(tmp_path):
    states, days = wandering(480), np.repeat(pd.date_range("2024-01-01", periods=20), 24)
    log = read_frame(tmp_path, {"date": days, "slot": np.arange(480) % 24, "x": states})
    assert np.array_equal(log.following[:, 0], states[1:])


@pytest.mark.parametrize("name", ["sensor", "room"])
def test_sensors_that_are_polled_in_turn(name, tmp_path):
    frame, expected = panel(name=name)
    frame["time"] += pd.to_timedelta(frame.x // 20 + np.random.default_rng(0).uniform(0, 0.5, 60), "s")
    assert pairs(read_frame(tmp_path, interleaved(frame))) == expected
    with pytest.raises(InputError, match="nearly the same time"):
        read_frame(tmp_path, interleaved(frame[:40].drop(columns=name)))


def test_several_series_over_the_end_of_summer_time(tmp_path):
    frame, expected = panel(rows=60, name="room")
    times = pd.date_range("2023-10-28 22:00", periods=60, freq="10min", tz="Europe/Berlin")
    frame["time"] = np.tile(times.strftime("%Y-%m-%d %H:%M"), 3)
    found = pairs(read_frame(tmp_path, frame.iloc[np.argsort(frame.x % 60, kind="stable")]))
    assert set(found) < set(expected) and len(found) >= len(expected) - 3


@pytest.mark.parametrize("name", ["run", "Trial", "traj_id"])
@pytest.mark.parametrize("times", [{}, {"time": range(30)}])
def test_runs_are_not_joined_though_the_time_keeps_counting(name, times, tmp_path):
    assert pairs(read_frame(tmp_path, times | {name: np.arange(30) // 10, "x": range(30)})) == chain(30, [9, 19])


def test_a_row_number_a_switch_and_a_mode_part_nothing(tmp_path):
    frame = {"time": range(60), "id": range(60), "run": np.arange(60) // 6 % 2, "mode": np.repeat(["a", "b"], 30)}
    log = read_frame(tmp_path, frame | {"x": range(60)})
    assert (pairs(log), list(log.ignored)) == (chain(60), ["run", "mode"])


def test_runs_with_jitter_that_start_again_are_not_interleaved(tmp_path):
    times = np.tile(np.arange(20.0), 3) + np.random.default_rng(0).uniform(0, 0.1, 60)
    assert pairs(read_times(tmp_path, times)) == chain(60, [19, 39])


def test_episodes_without_times(tmp_path, caplog):
    assert pairs(read_frame(tmp_path, {"episode": list("ababab"), "x": [0, 3, 1, 4, 2, 5]})) == chain(6, [2])
    assert pairs(read_frame(tmp_path, {"episode": np.arange(30) // 10 % 2, "x": range(30)})) == chain(30, [9, 19])
    assert "an episode comes again" in caplog.text


def test_copied_rows_count_once(tmp_path, caplog):
    frame = pd.DataFrame({"time": range(30), "x": range(30)})
    for rows in ([*range(20), *range(10, 30)], np.repeat(range(30), 2), [*range(8), *range(7, 30)]):
        log = read_frame(tmp_path, frame.iloc[rows].reset_index(drop=True), index=True)
        assert (pairs(log), log.dropped_rows) == (chain(30), len(rows) - 30)
    assert "repeats an earlier one exactly" in caplog.text
    same_start = read_frame(tmp_path, {"t": [0, 1, 2] * 2, "x": [0, 1, 2, 0, 5, 6]})
    assert pairs(same_start) == [(0, 1), (1, 2), (0, 5), (5, 6)]


@pytest.mark.parametrize("other", [1.2, 2, 7.5])
def test_different_steps_are_not_pooled(other, tmp_path):
    runs = [pd.DataFrame({"time": np.arange(40) * step, "episode": step, "x": range(40)}) for step in (1, other)]
    for data in (runs, pd.concat(runs)):
        with pytest.raises(InputError, match="Transitions of different lengths"):
            read_log(data, ["x"], None)
        assert len(read_log(data, ["x"], None, columns={"time": False}).states) == 78


@pytest.mark.parametrize(
    "header",
    [f"x,{name}" for name in ("next_x", "x'", "x+", "x(k+1)", "x[t+1]", "x_{k+1}", "NextX", "x.next")]
    + ["x(k),x(k+1)", "x_t,x_t+1"],
)
def test_the_usual_spellings_of_a_next_state(header, tmp_path):
    (tmp_path / "log.csv").write_text(f"time,{header}\n5,1,2\n5,7,8\n4,3,4\n")
    log = read_log(tmp_path / "log.csv", ["x"], None)
    assert (pairs(log), log.reading["columns"]["x_next"]) == ([(1, 2), (7, 8), (3, 4)], header.split(",")[1])


def test_a_derivative_is_not_taken_for_the_next_state_in_silence(tmp_path, caplog):
    frame = {"x": np.sin(np.arange(100) / 9), "x'": np.cos(np.arange(100) / 9)}
    read_frame(tmp_path, frame)
    assert "If it is a derivative" in caplog.text
    assert np.array_equal(read_frame(tmp_path, frame, {"x_next": False}).following[:, 0], frame["x"][1:])


def test_columns_map_any_header_and_the_reading_says_so(tmp_path):
    frame, expected = panel(name="Raum")
    frame = frame.rename(columns={"time": "Wann", "x": "Speed (rad/s)"}).assign(
        x=-1, Ventil=["auf", "zu"] * 30, note=[f"row {row}" for row in range(60)], load=["err", *np.arange(59) / 2]
    )
    columns = {"x": "Speed (rad/s)", "time": "Wann", "episode": "Raum", "action": "Ventil"}
    log = read_frame(tmp_path, frame, columns)
    assert (pairs(log), log.actions, log.action_indices[:3].tolist()) == (expected, ("auf", "zu"), [0, 1, 0])
    assert list(log.ignored) == ["x", "load"]
    assert np.array_equal(log.ignored["load"][:3], [np.nan, 0, 0.5], equal_nan=True)
    assert json.loads(json.dumps(log.reading)) == {
        **{"files": ["log.csv"], "rows": 60, "transitions": 57, "series": 3, "columns": columns},
        **{"ignored": ["x", "note", "load"], "step": "1 minute", "order": "time", "gaps": 0, "dropped_rows": 0},
    }
    assert describe(log.reading) == (
        "Read 57 transitions from 60 rows of log.csv, in 3 series, in order of time, with a step of 1 minute. "
        "Columns: used 'Speed (rad/s)' as x, 'Ventil' as action, 'Raum' as episode, 'Wann' as time; "
        "ignored 'x', 'note' and 'load'."
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"tiem": "time"}, "'tiem' is no axis.*Did you mean 'time'"),
        ({"sensor": "episode"}, 'Our name comes first, as in episode = "sensor"'),
        ({"episode": "sensr"}, "log.csv:1: no column is called 'sensr'.*Did you mean 'sensor'"),
        ({"x": "y"}, "no column is called 'y', which `columns` gives for 'x'"),
        ({"x": False}, "columns.x: expected the name of a column"),
        ({"time": True}, "columns.time: expected"),
        ({"time": {"format": "%Y"}}, "columns.time: expected a table"),
        ({"time": {"column": "time", "format": "%Q"}}, "no format for times"),
        ({"time": "sensor"}, "most of 'sensor' cannot be read as times"),
        ({"x": "time", "time": "time"}, "given twice"),
    ],
)
def test_wrong_columns_get_a_message(columns, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_frame(tmp_path, panel()[0], columns)


def test_categories_keep_their_codes_from_run_to_run():
    runs = [{"x": range(4), "gear": gears} for gears in (["lo", "hi", "lo", "lo"], ["hi", None, "lo", "hi"])]
    gears = read_log([*runs, {"x": range(2)}], ["x"], None).ignored["gear"]
    assert np.array_equal(gears, [0, 1, 0, 1, np.nan, 0, np.nan], equal_nan=True)
    wide = {f"c{number}": [0.5, number, 1] for number in range(40)}
    assert len(read_log(wide | {"x": range(3)}, ["x"], None).ignored) == 30


def test_a_row_counter_does_not_overrule_the_time(tmp_path):
    with pytest.raises(InputError, match="several series"):
        read_frame(tmp_path, interleaved(panel()[0]).assign(sensor=None, sample=range(60)))
    times = np.random.default_rng(0).exponential(size=60).cumsum()
    assert pairs(read_frame(tmp_path, {"time": times[::-1], "sample": range(60), "x": range(60)[::-1]})) == chain(60)


def test_hints_at_another_reading_are_reported(tmp_path, caplog):
    states = np.column_stack([wandering(100), wandering(100, 1)]).ravel()
    read_frame(tmp_path, {"time": range(200), "room": ["a", "b"] * 100, "x": states})
    assert "'room' was not taken to tell series apart" in caplog.text
    read_frame(tmp_path, {"time": range(20), "episode": ["a"] * 9 + ["a."] + ["a"] * 10, "x": range(20)})
    assert "log.csv:11: this row is a series of its own by 'episode'" in caplog.text
    read_log([states, states], ["x"], None)
    assert "The data[1]: it has the same states as The data[0]" in caplog.text


def test_a_step_that_changes_a_little_within_a_series_is_refused():
    times = np.cumsum(np.repeat([1.0, 1.2], 200))
    with pytest.raises(InputError, match=r"row (19|20)\d: near here the step changes from 1 to 1.2"):
        read_log({"time": times, "x": np.sin(times)}, ["x"], None)


def test_files_that_overlap_count_once_and_other_series_stay(caplog):
    times, (x, y) = np.datetime64("2024-01-01") + np.arange(100), np.random.default_rng(0).normal(size=(2, 100))
    runs = [{"date": times[:60], "x": x[:60]}, {"date": times[40:], "x": x[40:]}, {"date": times, "x": y}]
    log = read_log(runs, ["x"], None)
    assert np.array_equal(log.states[:, 0], np.append(x[:-1], y[:-1])) and log.reading["transitions"] == 198
    assert "19 transitions come twice" in caplog.text
