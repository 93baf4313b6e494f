"""Episodes end where the flags or the ids of a log say so."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from logged import chain, pairs, read_frame
from scipy.stats import multivariate_normal

import imdpbridge
from abstraction.logs.read import read_log
from imdpbridge import InputError

X = np.arange(12)
LAST, FIRST, STEPS = X % 4 == 3, X % 4 == 0, chain(12, [3, 7])


def read(data, **columns):
    return read_log(data, ["x"], None, columns=columns)


def decaying(episodes=60, rows=10):
    """Shape (episodes, rows): x' = 0.9 x + noise, from about 2."""
    states = np.random.default_rng(0).normal(0, 0.1, (episodes, rows))
    states[:, 0] += 2
    for row in range(1, rows):
        states[:, row] += 0.9 * states[:, row - 1]
    return states


def flag_at(states, row):
    flags = np.zeros(states.shape, dtype=int)
    flags[:, row] = 1
    return flags.ravel()


def has_the_steps_of(log, states):
    return np.array_equal(
        np.hstack([log.states, log.following]), np.column_stack([states[:, :-1].ravel(), states[:, 1:].ravel()])
    )


@pytest.mark.slow
def test_resets_do_not_count_as_steps_in_the_bounds(tmp_path):
    states = decaying(500)
    pd.DataFrame({"x": states.ravel(), "done": flag_at(states, -1)}).to_csv(tmp_path / "log.csv", index=False)
    (tmp_path / "study.toml").write_text(
        "property = 'P=? [ F<=3 x>1.5 ]'\n[state]\nx = [-0.5, 2.6]\n[grid]\ncells = 31\n"
        '[system]\ndata = "log.csv"\nignore = ["done"]\n[abstraction]\nbudget = 0.1\n'
    )
    noise = 0.1 * np.tril(0.9 ** np.subtract.outer(range(3), range(3)))
    truth = 1 - multivariate_normal(0.8 * 0.9 ** np.arange(1, 4), noise @ noise.T).cdf([1.5] * 3)
    result = imdpbridge.run(tmp_path / "study.toml")
    lower, upper = np.ravel(result.at([0.8]))
    # One row in ten ends an episode, so a single reset that counted would give 0.1.
    assert lower <= truth <= upper < 0.1
    assert result.details["log"]["series"] == 500


@pytest.mark.parametrize(
    ("names", "flags"),
    [
        ("done Dones DONE terminal terminals terminated terminations truncated truncations timeout timeouts", LAST),
        ("time_out is_last isLast is_terminal episode_end done_flag next.done infos/TimeLimit.truncated", LAST),
        ("is_first episode_start episode_starts EpisodeStart reset resets new_episode", FIRST),
        ("not_done not_dones nonterminal", ~LAST),
    ],
)
def test_a_flag_is_known_by_its_name(names, flags, caplog):
    for name in names.split():
        log = read({"x": X, name: flags})
        assert (pairs(log), log.reading["columns"]["done"], log.reading["series"]) == (STEPS, name, 3)
        assert log.depths.tolist() == [0, 1, 2] * 3 and not log.ignored
    assert not caplog.text


@pytest.mark.parametrize(
    "spelling",
    ["0 1", "0.0 1.0", "0,0 1,0", "False True", "FALSCH WAHR", "no Yes", "[False] [True]", " 1", "NaN true", " x"],
)
def test_a_flag_in_any_spelling(spelling, tmp_path):
    no, yes = spelling.split(" ")
    frame = {"x": X, "done": np.where(LAST, yes, no)}
    for columns in (None, {"done": "done"}):
        assert pairs(read_frame(tmp_path, frame, columns, sep=";")) == STEPS


def test_flags_in_every_format(tmp_path):
    columns = {"x": X, "terminated": X == 3, "truncated": X == 7}
    frame = pd.DataFrame(columns)
    np.savez(tmp_path / "a.npz", **columns)
    np.savez(tmp_path / "b.npz", states=X[:, None], dones=LAST[:, None])
    np.save(tmp_path / "c.npy", frame.to_records(index=False))
    scipy.io.savemat(tmp_path / "d.mat", columns)
    scipy.io.savemat(tmp_path / "e.mat", {"log": columns})
    frame.to_parquet(tmp_path / "f.parquet")
    frame.to_excel(tmp_path / "g.xlsx", index=False)
    frame.to_csv(tmp_path / "h.csv.gz")
    frames = [frame, frame.convert_dtypes(), frame.convert_dtypes(dtype_backend="pyarrow"), frame.astype("category")]
    for data in (*tmp_path.iterdir(), *frames, pa.table(columns), frame.to_dict("list"), frame.set_index("truncated")):
        assert pairs(read(data)) == STEPS


def test_flags_apply_in_order_of_time_and_within_each_series():
    frame = pd.DataFrame({"time": X, "x": X, "done": LAST})
    for rows in (frame[::-1], frame.sample(frac=1, random_state=0)):
        assert pairs(read(rows)) == STEPS
    both = pd.concat([frame.assign(run="a"), frame.assign(run="b", x=X + 20, done=X == 5)]).sort_values("time")
    assert sorted(pairs(read(both))) == STEPS + [(a + 20, b + 20) for a, b in chain(12, [5])]


def test_a_reset_may_take_no_time(caplog):
    for flag in ({"done": LAST}, {"is_first": FIRST}):
        frame = pd.DataFrame({"time": X - X // 4, "x": X} | flag)
        assert pairs(read(frame)) == pairs(read(frame[::-1])) == STEPS
    assert not caplog.text


def test_a_large_step_into_a_terminal_state_is_no_reset():
    x = np.random.default_rng(0).normal(size=2000)
    done = np.abs(x) > 2.2
    assert np.array_equal(read({"x": x, "done": done}).following[:, 0], x[1:][~done[:-1]])


def test_the_study_may_name_its_flags_or_switch_them_off(tmp_path, caplog):
    frame = {"x": X, "Ende": X == 3, "aus": X == 7, "neu": FIRST, "reset": X == 5}
    for done in (["Ende", "aus"], {"column": "neu", "marks": "first"}):
        assert pairs(read_frame(tmp_path, frame, {"done": done})) == STEPS
    assert "log.csv:7: 'reset' was not taken to end episodes" in caplog.text
    assert pairs(read(frame, done=False)) == chain(12)
    assert pairs(read({"x": X, "is_first": FIRST}, done="is_first")) == STEPS
    with pytest.raises(InputError, match="no column is called 'ended'"):
        read(frame, done="ended")
    with pytest.raises(InputError, match=r"columns\.done: expected a table"):
        read(frame, done={"column": "neu", "marks": "top"})


def test_an_axis_or_an_input_is_no_flag():
    assert len(read_log({"x": X, "done": LAST}, ["x", "done"], None).states) == 11
    assert len(read_log({"x": X, "reset": LAST}, ["x"], None, inputs=["reset"]).states) == 11


def test_a_doubtful_flag_counts_if_the_states_jump_there(caplog):
    states = decaying()
    x, odd = states.ravel(), np.arange(len(states))[:, None] % 2
    assert has_the_steps_of(read({"x": x, "start": flag_at(states, 0)}), states)
    terminal = (flag_at(states, -1).reshape(states.shape) * odd).ravel()
    halves = {"x": x, "terminal": terminal, "timeout": flag_at(states, -1) - terminal}
    assert has_the_steps_of(read(halves, done="terminal"), states)
    assert len(read({"x": x, "pump_start": flag_at(states, 4)}).states) == len(x) - 1
    assert "'pump_start' was not taken to end episodes" in caplog.text


@pytest.mark.parametrize("cells", [X + 0.5, np.full(12, 30), np.ones(12), np.repeat(["A", "B"], 6)])
def test_a_column_that_is_no_flag_is_reported(cells, caplog):
    log = read({"x": X, "terminal": cells})
    assert pairs(log) == chain(12) and log.reading["ignored"] == ["terminal"]
    assert "'terminal'" in caplog.text and "not taken to end episodes" in caplog.text


def test_a_flag_that_cannot_be_read_is_refused(tmp_path):
    for cells in (2 * LAST, np.where(LAST, "crash", "")):
        with pytest.raises(InputError, match=r"log.csv:5: '(2|crash)' in 'done' is neither true nor false"):
            read_frame(tmp_path, {"x": X, "done": cells})
    with pytest.raises(InputError, match="neither true nor false"):
        read({"x": X, "level": X + 0.5}, done="level")
    for cells in (LAST[:-1], np.array([4, 8, 12]), np.column_stack([LAST, LAST])):
        with pytest.raises(InputError, match=r"'dones' has shape .* needs \(12,\)"):
            read({"x": X, "dones": cells})
    np.savez(tmp_path / "log.npz", x=X, dones=LAST.astype(object))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path / "log.npz")
    assert pairs(read({"x": X, "dones": LAST[:-1]}, done=False)) == chain(12)
    assert pairs(read({"x": X, "dones": X[1:] == 11, "timeout": 30})) == chain(12)


def test_a_missing_flag_may_be_an_end(caplog):
    assert pairs(read({"x": X, "done": np.where(FIRST, np.nan, LAST)})) == STEPS  # No step has led to a first row.
    assert not caplog.text
    for kind in ("Float64", "boolean", "bool[pyarrow]"):
        done = pd.Series(LAST).astype(kind).mask(X == 5)
        assert pairs(read(pd.DataFrame({"x": X, "done": done}))) == chain(12, [3, 5, 7])
    assert "row 5: 'done' is missing, so an episode may end here" in caplog.text


def test_an_empty_flag_is_reported(caplog):
    assert pairs(read({"x": X, "done": X * np.nan})) == chain(12)
    assert "'done' is empty" in caplog.text


def test_padding_after_the_end_is_no_step(caplog):
    assert pairs(read({"x": X, "done": X % 6 >= 3})) == chain(12, [3, 4, 5, 9, 10])
    assert "'done' stays set from one row to the next" in caplog.text


@pytest.mark.parametrize(("row", "marks"), [(0, "first"), (-2, "before last")])
def test_a_flag_that_stands_a_row_from_the_reset(row, marks):
    states = decaying()
    frame = pd.DataFrame({"x": states.ravel(), "dones": flag_at(states, row)})
    with pytest.raises(InputError, match=f'done = {{ column = "dones", marks = "{marks}" }}'):
        read(frame)
    assert has_the_steps_of(read(frame, done={"column": "dones", "marks": marks}), states)
    # Where the log shows its ends in another way too, no real step is lost.
    for data in (frame.assign(episode=frame.index // 10), frame.assign(step=frame.index % 10)):
        assert has_the_steps_of(read(data), states)
    assert has_the_steps_of(read([part for _, part in frame.groupby(frame.index // 10)]), states)


def test_a_log_that_lacks_its_terminal_states_gets_a_warning(caplog):
    episodes = [row[: np.argmax(row < 0.7) + 1] for row in decaying(rows=40)]
    for has_last in (True, False):
        logged = [each if has_last else each[:-1] for each in episodes]
        flags = np.concatenate([np.arange(len(each)) == len(each) - 1 for each in logged])
        data = {"x": np.concatenate(logged), "terminated": flags}
        assert len(read(data).states) == (~flags).sum()
        assert read(data).reading.get("tests") == (None if has_last else {"last steps": False})
        assert ("no step follows" in caplog.text) != has_last
    keys = {"state": {"x": [0, data["x"].max()]}, "grid": {"cells": 10}, "abstraction": {"sharpen": False}}
    result = imdpbridge.run(imdpbridge.Study(property="P=? [ X x<0.7 ]", system={"data": data}, **keys))
    assert result.guarantee == "estimate" and result.details["log"]["tests"]["last steps"] is False


def test_episodes_that_end_by_chance_lack_nothing():
    rng = np.random.default_rng(0)
    assert "tests" not in read({"x": rng.standard_normal(3000), "done": rng.random(3000) < 0.05}).reading


@pytest.mark.parametrize("flag", [{"done": LAST}, {"is_first": FIRST}])
def test_whole_transitions_are_kept_and_runs_stop_at_the_flag(flag):
    log = read({"x": X, "x_next": X + 1} | flag)
    assert (pairs(log), log.continues.tolist()) == (chain(13), (~LAST).tolist())


@pytest.mark.parametrize("row", [-1, -2])
def test_a_reset_that_is_logged_as_a_transition_is_left_out(row, caplog):
    states = decaying()
    x = states.ravel()
    assert has_the_steps_of(read({"x": x[:-1], "x_next": x[1:], "done": flag_at(states, row)[:-1]}), states)
    assert "Left out 59 such rows as resets" in caplog.text


@pytest.mark.parametrize("name", ["episode", "run"])
@pytest.mark.parametrize("base", [2**53, 2**63 - 2, 10**30])
def test_large_ids_stay_apart(name, base, tmp_path):
    x = np.arange(30)
    for missing in (False, True):
        ids = [base + row // 10 for row in range(29)] + [None if missing else base + 2]
        expected = chain(30, [9, 19, 28] if missing else [9, 19])
        forms = [{"x": x, name: ids}, {"x": x, name: [each and str(each) for each in ids]}]
        if base < 2**64:
            table = pa.table({"x": x, name: pa.array(ids, pa.uint64())})
            pq.write_table(table, tmp_path / "log.parquet")
            frame = pd.DataFrame({"x": x, name: pd.array(ids, "UInt64")})
            forms += [table, tmp_path / "log.parquet", frame, frame.astype({name: "category"})]
            forms += [table.to_pandas(types_mapper=pd.ArrowDtype), {"x": x, name: table[name]}]
        for data in forms:
            assert pairs(read(data)) == expected
        assert pairs(read_frame(tmp_path, {"x": x, name: pd.Series(ids, dtype=object)})) == expected


def test_ids_that_floats_have_rounded_are_refused(tmp_path, caplog):
    for ids in (2.0**53 + X // 4, 2.0**60 + X // 4, (2**24 + X // 4).astype(np.float32)):
        with pytest.raises(InputError, match=r"'episode' holds ids .* as floats"):
            read({"x": X, "episode": ids})
    for ids in (2.0**53 + X // 4, 2.0**60 + X // 4, ["1.23457E+17"] * 12):
        with pytest.raises(InputError, match=r"'episode' holds ids .* as floats"):
            read_frame(tmp_path, {"x": X, "episode": ids})
    assert pairs(read({"x": X, "episode": 2.0**60 * (1 + X // 4)})) == STEPS
    assert pairs(read({"x": X, "episode": 2.0**60 + X // 4, "done": LAST})) == STEPS
    assert "cannot tell apart ids" in caplog.text
