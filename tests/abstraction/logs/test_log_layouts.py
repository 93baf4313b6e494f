"""Logs with no header, with units, in the arrays of reinforcement learning, in Parquet folders and in MATLAB 7.3."""

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from logged import chain, pairs, panel

from abstraction.logs.log import describe
from abstraction.logs.read import read_log
from imdpbridge import InputError

TABLE = np.column_stack([np.delete(np.arange(7.0), 3) / 2, np.full(6, 0.25), np.arange(6)])


def read(data, **columns):
    return read_log(data, ["x"], None, columns=columns)


def read_text(folder, text, decimal=None, **columns):
    (folder / "log.dat").write_text(text)
    return read_log(folder / "log.dat", ["x"], None, decimal, columns=columns)


@pytest.mark.parametrize(
    "text",
    [
        "0,5\n1,6\n2,7\n",
        "0.0, 5\n1.0, 6\n2.0, 7",
        "  0   5.0e0\n  1\t6\n 12   7\n",
        "0,5;5\n1,5;6,0\n2,5;7\n",
        "2024-01-01 10:00,5\n2024-01-01 10:01,6\n2024-01-01 10:02,7\n",
        "\ufeffa|5|\na|6|\na|7|\n",
        "Log of hall three\n\n# 9 9\n0 5\n1 6\n2 7\n",
        "0,5,start\n1,6,\n2,7,\n",
        "t,level\n0,5\n1,6\n2,7\n",
        "# t level\n0 5\n1 6\n2 7\n",
        "Hall,\nt,level\ns,m\n0,5\n1,6\n2,7\n",
        "level,x\n,\n0,5\n1,6\n2,7\n",
    ],
)
def test_a_number_finds_a_column_with_or_without_a_header(text, tmp_path, caplog):
    log = read_text(tmp_path, text, ".", x=2) if ";" not in text else read_text(tmp_path, text, x=2)
    assert (pairs(log), log.reading["rows"]) == ([(5, 6), (6, 7)], 3)
    assert "taken" not in caplog.text


@pytest.mark.parametrize(("first", "dropped"), [("NaN", 1), ("", 1), ("<5", 0), ("Low", 0)])
def test_a_first_row_that_is_no_plain_number_is_no_header(first, dropped, tmp_path):
    log = read_text(tmp_path, f"0;{first}\n1;5\n2;6\n3;7\n", x=2)
    assert (log.reading["rows"], log.dropped_rows) == (4, dropped)


def test_rows_that_may_be_a_header_or_readings_get_a_warning(tmp_path, caplog):
    assert pairs(read_text(tmp_path, "rate;100\n0;5\n1;6\n2;7\n", x=2)) == [(5, 6), (6, 7)]
    assert "log.dat:2: the readings were taken to start here" in caplog.text
    assert len(read_text(tmp_path, "0;1\n0;5\n1;6\n", x=2).states) == 2
    assert "log.dat:1: this row was taken for readings" in caplog.text


def test_commas_that_may_be_decimal_ones_are_refused_until_the_study_says(tmp_path):
    with pytest.raises(InputError, match="may mark decimals or part columns"):
        read_text(tmp_path, "1,5\n2,25\n", x=1)
    assert [read_text(tmp_path, "1,5\n2,25\n", mark, x=1).states[0, 0] for mark in ",."] == [1.5, 1]


def test_every_part_may_have_a_number(tmp_path):
    rows = [f"{row},{'ab'[row // 4]},{int(row == 1)},{row},{row + 1},{'pq'[row % 2]}" for row in range(8)]
    log = read_text(tmp_path, "\n".join(rows), time=1, episode=[2], done={"column": 3, "marks": "last"}, x=4, action=6)
    assert (pairs(log), log.actions, log.reading["step"]) == (chain(8, [1, 3]), ("p", "q"), "1")
    log = read_log(tmp_path / "log.dat", ["x"], None, columns={"x": 4, "x_next": 5, "u": 3}, inputs=["u"])
    assert (pairs(log), log.inputs.sum()) == (chain(9), 1)


def test_numbers_and_names_mix(tmp_path):
    frame = {"y": [7, 8], "x": [1, 2], "z": [3, 4]}
    assert read_log(frame, ["x", "y"], None, columns={"x": 3}).states.tolist() == [[3, 7]]
    with pytest.raises(InputError, match="gives 'y' another part by its number"):
        read_log(frame, ["x", "y"], None, columns={"x": 1})


def test_numbers_work_in_every_tabular_form(tmp_path):
    frame = pd.DataFrame(TABLE, columns=["a", "b", "c"])
    np.save(tmp_path / "a.npy", TABLE)
    np.savez(tmp_path / "b.npz", TABLE)
    np.savetxt(tmp_path / "c.txt", TABLE)
    scipy.io.savemat(tmp_path / "d.mat", {"data": TABLE, "gain": 3})
    frame.to_parquet(tmp_path / "e.parquet")
    frame.to_excel(tmp_path / "f.xlsx", index=False)
    frame.to_excel(tmp_path / "g.xlsx", index=False, header=False)
    for data in (TABLE, TABLE.tolist(), frame, pd.DataFrame(TABLE), frame.to_records(False), *tmp_path.iterdir()):
        assert pairs(read(data, x=np.int64(3), time=1)) == chain(6, [2])
        with pytest.raises(InputError, match="gives column 4 for 'x', and the last is column 3"):
            read(data, x=4)


@pytest.mark.parametrize(
    ("data", "columns", "message"),
    [
        (TABLE, {"x": 0}, "no column 0. Columns are counted from 1"),
        (TABLE, {"x": 1, "done": [2, -1]}, "columns.done: there is no column -1"),
        (TABLE, {"x": True}, "expected the name of a column or its number"),
        (TABLE, {"x": 1.5}, "expected the name of a column or its number"),
        (TABLE, {"x": 1, "time": 1}, "'column 1' is given twice"),
        ((TABLE[:, 0], TABLE[:, 2]), {"x": 1}, "one table of rows and columns"),
        ({"obs": TABLE, "rewards": TABLE[:, 0]}, {"x": 2}, "one table of rows and columns"),
    ],
)
def test_a_wrong_number_is_refused(data, columns, message):
    with pytest.raises(InputError, match=message):
        read(data, **columns)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda width: st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * width), min_size=2, max_size=9)
    ),
    delimiter=st.sampled_from([",", ", ", ";", "\t", "|", " "]),
    above=st.integers(0, 2),
    title=st.sampled_from(["", "\n", "# run 5\n"]),
    place=st.integers(0, 3),
)
def test_every_row_is_read_whatever_stands_above(tmp_path_factory, rows, delimiter, above, title, place):
    width = len(rows[0])
    heads = [list("abcd")[:width], ["m/s", "[°C]", "1/s", "%"][:width]][:above]
    text = title + "\n".join(delimiter.join(map(str, row)) for row in (*heads, *rows))
    for column in [place % width + 1, *["abcd"[place % width]] * bool(above)]:
        log = read_text(tmp_path_factory.getbasetemp(), text, x=column, time=False)
        assert [*log.states[:, 0], log.following[-1, 0]] == [row[place % width] for row in rows]
        assert ("units" in log.reading) == (above == 2)


@pytest.mark.parametrize("units", [("s", "m"), ("[s]", "-"), ("", "1/s"), ("hh:mm", "°C")])
def test_a_row_of_units_is_skipped_and_reported(units, tmp_path):
    frame = pd.DataFrame(TABLE[:, ::2], columns=pd.MultiIndex.from_arrays([("time", "x"), units]))
    frame.to_csv(tmp_path / "log.csv", index=False)
    pd.DataFrame([("time", "x"), units, *TABLE[:, ::2]]).to_excel(tmp_path / "log.xlsx", index=False, header=False)
    for path in tmp_path.iterdir():
        log = read(path)
        assert (pairs(log), log.dropped_rows, log.reading["units"]["x"]) == (chain(6, [2]), 0, units[1])
        assert "Skipped a row of units" in describe(log.reading)


@pytest.mark.parametrize("text", ["t,x\n0,oops\n1,2\n2,3\n", "x,hall\nt,x\n1,2\n2,3\n", "t,x\n0,1\ns,m\n2,3\n"])
def test_a_slip_or_a_second_header_is_no_row_of_units(text, tmp_path):
    with pytest.raises(InputError, match="is not a number"):
        read_text(tmp_path, text)


def save_matlab(path, variables):
    """As version 7.3 lays it out: arrays transposed, text as UTF-16, and cells and struct arrays as references."""

    def put(group, key, value):
        if isinstance(value, dict):
            item, kind = group.create_group(key), "struct"
            for field, own in value.items():
                put(item, field, own)
        elif isinstance(value, list) and isinstance(value[0], dict):
            item, kind = group.create_group(key), "struct"
            for field in value[0]:
                del put(item, field, [each[field] for each in value]).attrs["MATLAB_class"]
        elif isinstance(value, list):
            store = file.require_group("#refs#")
            references = [[put(store, str(next(names)), each).ref] for each in value]
            item, kind = group.create_dataset(key, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(key, data=np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]),
                "char",
            )
        else:
            item, kind = group.create_dataset(key, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    names = iter(range(10**6))
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, value in variables.items():
            put(file, key, value)
    with path.open("r+b") as head:
        head.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def test_matlab_struct_arrays_and_cells_of_text(tmp_path):
    x, actions, path = np.arange(6.0), ["heat", "kühl"] * 3, tmp_path / "log.mat"
    dates = [f"2024-01-{day}" for day in (13, 14, 15, 17, 18, 19)]
    for variables in (
        {"x": x, "action": actions, "date": dates, "note": "hall"},
        {"rows": [{"x": x[at], "action": actions[at], "date": dates[at]} for at in range(6)]},
        {"runs": [{"x": x[:3], "action": actions[:3]}, {"x": x[3:], "action": actions[3:]}]},
    ):
        save_matlab(path, variables)
        log = read(path)
        assert (pairs(log), log.actions, log.action_indices.tolist()) == (chain(6, [2]), ("heat", "kühl"), [0, 1, 1, 0])


def test_a_matlab_cell_that_holds_itself_is_refused(tmp_path):
    save_matlab(tmp_path / "log.mat", {"x": [1.0]})
    with h5py.File(tmp_path / "log.mat", "r+") as file:
        file["x"][0, 0] = file["x"].ref
    with pytest.raises(InputError, match="not a readable MATLAB file"):
        read(tmp_path / "log.mat")


@pytest.mark.parametrize(("states", "following"), [("observations", "next_observations"), ("obs", "next_obs")])
def test_arrays_of_reinforcement_learning(states, following, tmp_path):
    rows = np.arange(9.0)
    points = np.column_stack([rows, -rows])
    run = {states: points, "actions": rows[:, None] % 2, "rewards": rows**2, "terminals": rows == 2}
    run["timeouts"] = rows == 5
    for arrays, expected in ((run, chain(9, [2, 5])), (run | {following: points + 1}, chain(10))):
        np.savez(tmp_path / "log.npz", **arrays, infos=np.array([{}] * 9))
        scipy.io.savemat(tmp_path / "old.mat", {"buffer": arrays})
        save_matlab(tmp_path / "new.mat", arrays)
        for data in (arrays, *tmp_path.iterdir()):
            log = read_log(data, ["x", "y"], None)
            assert (pairs(log), log.actions, log.reading["series"]) == (expected, ("0", "1"), 3)
            assert np.array_equal(read_log(data, ["x", "y"], None, inputs=["u"]).inputs, log.states[:, :1] % 2)


def test_observations_beside_the_axes_or_the_states_are_not_used():
    for data in ({"x": range(3), "obs": [9, 9, 9]}, {"states": range(3), "obs": [9] * 3, "next_obs": [9] * 3}):
        assert pairs(read(data)) == chain(3)
    with pytest.raises(InputError, match="no column is called 'x'"):
        read(pd.DataFrame({"obs": range(3)}))


@pytest.mark.parametrize("keys", [["sensor"], ["action"], ["day", "sensor"]])
def test_a_partitioned_parquet_folder_is_one_table(keys, tmp_path):
    frame, expected = panel(rows=40)
    frame["action"] = np.random.default_rng(0).choice(["a/b", "c d"], len(frame))
    frame["day"] = frame["time"].dt.minute // 3
    frame.to_parquet(tmp_path / "pandas", partition_cols=keys)
    frame.set_index("time").to_parquet(tmp_path / "indexed", partition_cols=keys)
    options = {"partitioning": keys, "partitioning_flavor": "hive", "max_rows_per_file": 7, "max_rows_per_group": 7}
    pyarrow.dataset.write_dataset(pa.table(frame), tmp_path / "arrow", format="parquet", **options)
    for folder in tmp_path.iterdir():
        (folder / "_temporary").mkdir()
        (folder / "_temporary" / "part-0.parquet").write_text("unfinished")
        log = read(folder)
        assert (sorted(pairs(log)), log.reading["files"]) == (expected, [str(folder)])
        assert [log.actions[at] for at in log.action_indices] == frame["action"][log.states[:, 0]].tolist()


def test_a_later_file_of_a_folder_keeps_its_precision_and_its_columns(tmp_path):
    pd.DataFrame({"x": np.float32([0, 1])}).to_parquet(tmp_path / "part-0.parquet")
    pd.DataFrame({"x": [2.1, 3.1, 4.1, 5.1], "done": [None, 1, None, None]}).to_parquet(tmp_path / "part-1.parquet")
    log = read(tmp_path)
    assert (log.states[:, 0].tolist(), log.following[:, 0].tolist()) == ([0, 2.1, 4.1], [1, 3.1, 5.1])


def test_with_no_time_nothing_joins_the_files_of_a_folder(tmp_path, caplog):
    frame = pd.DataFrame({"x": range(24), "episode": np.arange(24) // 2})
    frame.to_parquet(tmp_path / "keyed", partition_cols=["episode"])
    assert (pairs(read(tmp_path / "keyed")), caplog.text) == (chain(24, range(1, 24, 2)), "")
    (tmp_path / "parts").mkdir()
    for number, part in frame.groupby("episode"):
        part[["x"]].to_parquet(tmp_path / "parts" / f"part-{number}.parquet")
    assert pairs(read(tmp_path / "parts")) == chain(24, range(1, 24, 2))
    assert "no regular time orders its files" in caplog.text
    (tmp_path / "parts" / "part-3.parquet").write_text("broken")
    with pytest.raises(InputError, match=r"part-3.parquet: this is not a readable Parquet"):
        read(tmp_path / "parts")
