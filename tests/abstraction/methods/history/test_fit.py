"""The fit of a log with memory, against systems whose coefficients are known."""

import memories
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from abstraction.logs.log import TimeSeries
from abstraction.logs.read import read_log
from abstraction.methods.history.estimate import Neighbours, estimated
from abstraction.methods.history.terms import Design
from abstraction.runtime.errors import NotSharpened
from imdpbridge import Study
from imdpbridge._study.study import spec_of

SEEDS = st.integers(0, 2**32 - 1)


def fitted(data, most_lags=64, **system):
    study = Study(state={"x": [-5, 5]}, system={"data": data} | system)
    return estimated(spec_of(study).system(), most_lags, may_bend=True)


def next_readings(estimate, window, count=20_000):
    """After those readings, of which the last is the present one."""
    values = np.pad(np.array(window, dtype=float), (estimate.window, 0), mode="edge")[:, None]
    summary = estimate.fit.terms.summary(values, np.full(count, len(values) - 1), np.zeros(count))
    return estimate.fit.following(summary, (np.arange(count) + 0.5) / count)[:, 0]


@given(SEEDS, st.integers(1, 6), st.integers(0, 2))
def test_least_squares_agree_with_numpy_also_where_terms_repeat(seed, count, repeats):
    rng = np.random.default_rng(seed)
    terms = rng.standard_normal((50, count)) * 10.0 ** rng.integers(-6, 6, count)
    values, design = rng.standard_normal((50, 2)), Design.of(np.hstack([terms, *[3 * terms[:, :1]] * repeats]))
    scaled = terms / np.linalg.norm(terms, axis=0)
    assert design.rank == count
    assert design.residuals(values) == pytest.approx(values - scaled @ np.linalg.lstsq(scaled, values)[0], abs=1e-9)


@given(SEEDS)
def test_the_jackknife_is_what_leaving_out_a_block_does(seed):
    rng, blocks = np.random.default_rng(seed), np.arange(200) // 20
    terms, values = rng.standard_normal((200, 3)), rng.standard_normal((200, 1))
    design = Design.of(terms)
    for block, change in enumerate(design.jackknife(design.residuals(values), blocks, 10)):
        without = np.linalg.lstsq(terms[blocks != block], values[blocks != block])[0]
        assert design.coefficients(values) - change == pytest.approx(without)


def test_a_past_spans_a_short_gap_but_not_a_long_one_or_an_episode():
    times = np.r_[0:20, 22:40, 50:70, 70:90]
    log = read_log({"time": times, "x": 0.5 * times, "episode": (times >= 70).astype(int)}, ["x"], None)
    series = TimeSeries.of(log, np.zeros(1))
    depths = dict(zip(log.times, series.depths, strict=True))
    assert [depths[time] for time in (18, 22, 38, 50, 68, 70)] == [18, 22, 38, 0, 18, 0]
    assert series.windows(np.flatnonzero(log.times == 23), 5)[0, :, 0] == pytest.approx(0.5 * np.arange(18, 24))


def test_the_past_of_an_angle_has_no_jump_at_the_seam():
    series = TimeSeries.of(read_log(0.3 * np.arange(50) % 2, ["x"], None), np.array([2.0]))
    assert np.diff(series.values[:, 0]) == pytest.approx(0.3) and series.changes == pytest.approx(0.3)


def test_a_second_order_system_gets_its_mean_and_its_noise():
    following = next_readings(fitted(memories.SECOND_ORDER.log(0)), [0.2, 0.3, 0.4])
    # With 5,000 steps, four standard errors of either are under a tenth of the noise.
    assert following.mean() == pytest.approx(1.93 * 0.4 - 0.945 * 0.3, abs=0.003)
    assert following.std() == pytest.approx(0.03, abs=0.003)


def test_noise_whose_size_persists_is_larger_after_a_rough_past():
    estimate, zigzag = fitted(memories.BURSTS.log(0)), np.tile([1.0, -1.0], 10)
    calm, rough = (next_readings(estimate, [*size * zigzag, 0]).std() for size in (0.05, 0.6))
    assert estimate.describe()["noise_lags"] > 0 and rough > 1.5 * calm


@pytest.mark.parametrize("has_times", [False, True])
def test_a_daily_cycle_is_found_with_or_without_times(has_times):
    data = {"x": memories.DAILY.log(0)}
    data |= {"time": np.datetime64("2024-01-01T00") + np.arange(5000)} if has_times else {}
    assert fitted(data).describe()["cycles"] == [pytest.approx(24, rel=0 if has_times else 1e-3)]


def test_the_stated_history_limits_the_window():
    data = memories.NOISY_SENSOR.log(0)
    assert fitted(data, 0).is_markov and fitted(data, 3).window == 3 and fitted(data).window > 3


def test_inputs_that_follow_from_the_readings_are_refused():
    x = memories.SECOND_ORDER.log(0)
    with pytest.raises(NotSharpened, match="inputs follow from its readings"):
        fitted({"x": x, "u": -0.5 * x}, inputs={"u": [-0.2, 0.2]})


def test_neighbours_follow_a_thin_set():
    along = np.random.default_rng(0).standard_normal((2, 4000))
    keys = np.column_stack([along[0], along[0] + 0.01 * along[1]])
    assert Neighbours.of(keys, np.array([[0.5, 0.5], [0.5, 0.6]]), np.zeros(2)).are_enough.tolist() == [True, False]
