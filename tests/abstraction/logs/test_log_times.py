import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from logged import chain, pairs, read_frame, read_times, wandering

from abstraction.logs.read import read_log
from imdpbridge import InputError

PROPERTY = settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
# Over a midnight, a noon and the end of a month, with one row missing.
HOURS = pd.date_range("2024-01-30 20:00", periods=61, freq="h").delete(30)
SECONDS = ((HOURS - pd.Timestamp("1970")) // pd.Timedelta("1s")).to_numpy()
FORMATS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M+05:30", "%Y/%m/%d %H:%M", "%d.%m.%Y %H:%M"),
    *("%d/%m/%y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%B %d, %Y %I %p", "%a %b %d %H:%M:%S UTC %Y"),
    *("%d/%b/%Y:%H:%M:%S -0700", "%Y%m%d%H", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y%m%d %H:%M", "%b %d %H:%M:%S"),
    *(
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H.%M",
        "%H:%M",
        "%I:%M %p",
        "%H:%M:%S,%f",
        "%y-%m-%d %H:%M",
        "%Y年%m月%d日 %H:%M",
    ),
]
SPELLINGS = {spelling: HOURS.strftime(spelling) for spelling in FORMATS} | {
    "epoch": SECONDS,
    "milliseconds": SECONDS * 1000,
    "nanoseconds": SECONDS * 10**9,
    "Excel": np.round(SECONDS / 86400 + 25569, 6),
    "German": HOURS.strftime("%d. %b %Y %H:%M Uhr").str.replace("Jan", "Januar"),
    "no clock at midnight": HOURS.strftime("%m/%d/%Y %H:%M").str.replace(" 00:00", ""),
    "24:00": (HOURS - pd.Timedelta("1h")).strftime("%Y-%m-%d ") + [f"{hour or 24:02}:00" for hour in HOURS.hour],
    "elapsed": (HOURS - HOURS[0]).astype(str),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("direction", [1, -1])
def test_every_spelling_of_time_shows_the_order_and_the_gap(spelling, direction, tmp_path):
    log = read_frame(tmp_path, pd.DataFrame({"Timestamp": SPELLINGS[spelling], "x": range(60)})[::direction])
    assert pairs(log) == chain(60, [29])
    assert (log.reading["step"], log.reading["gaps"], log.reading["order"]) == ("1 hour", 1, "time")
    assert np.flatnonzero(~log.continues).tolist() == [28, 57]


@pytest.mark.parametrize(
    "parts",
    [
        {"Date": HOURS.strftime("%d/%m/%Y"), "Time": HOURS.strftime("%H:%M")},
        {"Uhrzeit": HOURS.strftime("%H:%M:%S"), "Datum": HOURS.strftime("%d.%m.%y")},
        {"date": HOURS.strftime("%Y%m%d"), "time": HOURS.strftime("%H%M")},
        {"date": HOURS.strftime("%Y-%m-%d"), "hour": HOURS.hour + 1},
        {"Year": HOURS.year, "Month": HOURS.strftime("%b"), "Day": HOURS.day, "Hour": HOURS.hour},
        {"year": HOURS.year, "doy": HOURS.day_of_year, "hr": HOURS.hour},
    ],
)
def test_a_time_in_several_columns(parts, tmp_path):
    for columns in (None, {"time": list(parts)}):
        log = read_frame(tmp_path, pd.DataFrame(parts | {"x": range(60)})[::-1], columns)
        assert (pairs(log), log.reading["step"]) == (chain(60, [29]), "1 hour")
        assert (set(log.reading["columns"]["time"]), log.reading["ignored"]) == (set(parts), [])


@pytest.mark.parametrize(
    ("name", "step"),
    [(name, "0.01") for name in ("t", "k", "ts", "Step", "Zeit", "sim_time")]
    + [("Time (s)", "10 milliseconds"), ("t [s]", "10 milliseconds"), ("time_ms", "1e-05 seconds")],
)
def test_the_usual_names_of_time(name, step, tmp_path):
    log = read_times(tmp_path, np.delete(np.arange(21), 7) * 0.01, name)
    assert (pairs(log), log.reading["step"], log.reading["columns"]["time"]) == (chain(20, [6]), step, name)
    assert log.ignored == {}


def test_dates_are_found_under_any_name_or_in_the_index(tmp_path):
    frame = pd.DataFrame({"x": range(60)}, index=HOURS)[::-1]
    assert pairs(read_frame(tmp_path, frame, index=True)) == chain(60, [29])
    for data in (
        frame,
        frame["x"],
        frame.tz_localize("Asia/Tokyo"),
        frame.to_period("h"),
        frame.reset_index(names="q"),
    ):
        log = read_log(data, ["x"], None)
        assert pairs(log) == chain(60, [29])
        assert np.array_equal(log.times, np.delete(SECONDS, [29, 59]))


@pytest.mark.parametrize("name", ["T", "t", "k", "Ts", "step", "cycle time"])
@pytest.mark.parametrize("digits", [0, 1, 6])
def test_a_measurement_is_not_taken_for_the_time(name, digits, tmp_path):
    log = read_times(tmp_path, (20 + wandering(200)).round(digits), name)
    assert (pairs(log), list(log.ignored), log.times) == (chain(200), [name], None)


def test_neither_an_axis_nor_a_falling_temperature_is_the_time(tmp_path):
    assert read_log({"t": [3, 2, 1]}, ["t"], None).following[:, 0].tolist() == [2, 1]
    assert pairs(read_times(tmp_path, 90 * 0.9 ** np.arange(40), "T")) == chain(40)


def test_nanoseconds_keep_their_digits(tmp_path):
    assert pairs(read_times(tmp_path, 1_700_000_000 * 10**9 + 10 * np.delete(np.arange(21), 7))) == chain(20, [6])


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (pd.date_range("2019-01-01", periods=41, freq="MS"), "1 month"),
        (pd.date_range("2019-01-01", periods=41, freq="ME"), "1 month"),
        (pd.date_range("2019-01-01", periods=41, freq="BME"), "1 month"),
        (pd.date_range("2019-01-01", periods=41, freq="MS").strftime("%Y-%m"), "1 month"),
        (pd.date_range("2019-01-01", periods=41, freq="MS").strftime("%Y%m"), "1 month"),
        (pd.date_range("2019-01-01", periods=41, freq="MS").strftime("%b-%y"), "1 month"),
        (pd.period_range("2019", periods=41, freq="Q").astype(str), "3 months"),
        (pd.date_range("1980", periods=41, freq="YE"), "1 year"),
        (pd.date_range("2019-01-01", periods=41, freq="28D"), "4 weeks"),
        (pd.bdate_range("2024-01-01", periods=41), "1 working day"),
        (pd.bdate_range("2024-03-11", periods=41, tz="Europe/London"), "1 working day"),
        (pd.date_range("2024-03-11", periods=41, tz="Europe/Berlin"), "1 day"),
    ],
)
def test_the_calendar_makes_no_gaps_and_a_missing_row_does(times, step, tmp_path):
    log = read_times(tmp_path, times.delete(17), "date")
    assert (pairs(log), log.reading["step"]) == (chain(40, [16]), step)


def test_a_missing_weekend_is_a_gap_where_other_weekends_are_logged(tmp_path):
    assert pairs(read_times(tmp_path, pd.date_range("2024-01-01", periods=30).delete([5, 6]))) == chain(28, [4])


@pytest.mark.parametrize("jitter", [0.001, 0.05, 0.2])
def test_jitter_is_no_gap(jitter, tmp_path):
    times = np.delete(np.arange(501) + np.random.default_rng(1).uniform(-jitter, jitter, 501), 100) * 60
    log = read_times(tmp_path, times, "time (s)")
    assert (pairs(log), log.reading["step"]) == (chain(500, [99]), "1 minute")


@pytest.mark.parametrize("share", [0.5, 0.2, 0.07])
def test_the_step_is_found_though_most_rows_are_missing(share, tmp_path):
    times = np.flatnonzero(np.random.default_rng(2).random(4000) < share)
    log = read_times(tmp_path, times)
    assert (pairs(log), log.reading["step"]) == (chain(len(times), np.flatnonzero(np.diff(times) > 1)), "1")


def test_rows_much_closer_than_the_step_are_no_transition(tmp_path, caplog):
    assert pairs(read_times(tmp_path, np.sort([*range(30), 10.4]))) == chain(31, [10, 11])
    assert "log.csv:13: 2 pairs of rows are closer than the step of 1" in caplog.text


@pytest.mark.parametrize("step", ["10min", "1h"])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("day", ["2023-03-25", "2023-10-28"])
def test_summer_time(step, direction, day, tmp_path, caplog):
    times = pd.date_range(f"{day} 22:00", periods=48, freq=step, tz="Europe/Berlin")

    def read(spelling):
        return read_frame(tmp_path, pd.DataFrame({"time": times.strftime(spelling), "x": range(48)})[::direction])

    for spelling in ("%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z"):
        assert pairs(read(spelling)) == chain(48)
    assert not caplog.text
    naive = pairs(read("%Y-%m-%d %H:%M"))
    assert naive == sorted(naive) and set(naive) < set(chain(48)) and len(naive) >= 44
    assert "log.csv:" in caplog.text


def test_an_ambiguous_day_and_month_is_refused_until_the_study_says(tmp_path):
    dates = pd.date_range("2020-01-01", periods=30, freq="MS").strftime("%d/%m/%Y")
    with pytest.raises(InputError, match=r"log.csv:3: .*'01/02/2020'.*column = \"Date\", format = \"%d/%m/%Y\""):
        read_times(tmp_path, dates, "Date")
    log = read_times(tmp_path, dates, "Date", {"time": {"column": "Date", "format": "%d/%m/%Y"}})
    assert (pairs(log), log.reading["step"]) == (chain(30), "1 month")
    assert pairs(read_times(tmp_path, dates[:12], "Date")) == chain(12)
    with pytest.raises(InputError, match="cannot be read as times of the format '%Y-%d'"):
        read_times(tmp_path, dates, "Date", {"time": {"column": "Date", "format": "%Y-%d"}})


def test_irregular_times_keep_the_order_of_the_file_unless_they_run_backwards(tmp_path, caplog):
    frame = pd.DataFrame({"time": np.random.default_rng(3).exponential(size=200).cumsum(), "x": range(200)})
    log = read_frame(tmp_path, frame)
    assert (pairs(log), log.reading["step"], log.reading["order"]) == (chain(200), None, "file")
    assert "no regular step, so the rows were taken in their own order" in caplog.text
    assert pairs(read_frame(tmp_path, frame[::-1])) == chain(200)
    assert "since the times run backwards" in caplog.text
    read_frame(tmp_path, frame.sample(frac=1, random_state=0))
    assert "If it is the time, sort the rows" in caplog.text


def test_a_counter_serves_where_the_wall_clock_is_irregular(tmp_path):
    wall = np.random.default_rng(3).exponential(size=50).cumsum()
    log = read_frame(tmp_path, {"timestamp": wall, "step": np.delete(np.arange(51), 9), "x": range(50)})
    assert (pairs(log), log.reading["columns"]["time"]) == (chain(50, [8]), "step")


@pytest.mark.parametrize("junk", ["", "soon", "2024-13-45 00:00:00"])
def test_a_row_without_a_time_is_not_joined(junk, tmp_path, caplog):
    times = list(HOURS[:20].astype(str))
    times[5] = junk
    log = read_times(tmp_path, times)
    assert (pairs(log), log.dropped_rows) == (chain(20, [4, 5]), 1)
    assert "log.csv:7: the time in 'time' is missing or cannot be read" in caplog.text


def test_times_that_cannot_be_read_are_reported_and_can_be_switched_off(tmp_path, caplog):
    assert pairs(read_times(tmp_path, ["dawn", "noon", "dusk"])) == chain(3)
    assert "most of 'time' cannot be read as times" in caplog.text
    log = read_times(tmp_path, [9, 8, 8, 1], columns={"time": False})
    assert (pairs(log), log.times, log.reading["ignored"], log.ignored) == (chain(4), None, ["time"], {})


def test_times_coarser_than_the_rows(tmp_path, caplog):
    states, seconds = wandering(400), np.arange(400) // 10
    kept = np.arange(400) != 205
    log = read_frame(tmp_path, {"time": seconds[kept], "x": states[kept]})
    assert np.array_equal(log.states[:, 0], np.delete(states, [*range(199, 210), 399]))
    assert "many rows share a time" in caplog.text


@PROPERTY
@given(st.permutations(range(40)), st.sets(st.integers(0, 39), max_size=12), st.sampled_from(FORMATS[:9]))
def test_shuffling_deleting_and_respelling_give_the_expected_transitions(tmp_path, order, deleted, spelling):
    frame = pd.DataFrame({"time": pd.date_range("2024-02-28", periods=40, freq="h").strftime(spelling), "x": range(40)})
    log = read_frame(tmp_path, frame.iloc[[row for row in order if row not in deleted]])
    assert pairs(log) == [pair for pair in chain(40) if not deleted & set(pair)]


@PROPERTY
@given(st.lists(st.integers(2, 12), min_size=1, max_size=6), st.sampled_from(["time", "t", "k"]), st.booleans())
def test_a_counter_that_starts_again_marks_runs(tmp_path, lengths, name, is_reversed):
    frame = pd.DataFrame({name: np.concatenate([np.arange(length) for length in lengths]), "x": range(sum(lengths))})
    log = read_frame(tmp_path, frame[::-1] if is_reversed else frame)
    assert (pairs(log), log.reading["series"]) == (chain(sum(lengths), np.cumsum(lengths) - 1), len(lengths))


@pytest.mark.parametrize(("name", "times"), [("hour", np.arange(61) % 24), ("month", np.arange(61) % 12 + 1)])
def test_hours_and_months_alone_go_round(name, times, tmp_path):
    frame = pd.DataFrame({name: np.delete(times, 30), "x": range(60)})
    for rows in (frame, frame[::-1]):
        log = read_frame(tmp_path, rows)
        assert (pairs(log), log.reading["step"]) == (chain(60, [29]), f"1 {name}")
