import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from support import ACTIONS, AXES, CLEAN

from abstraction.logs.read import read_log
from abstraction.runtime.files import decoded
from imdpbridge import InputError

VALUES = np.array([[1.5, -2.25], [1000.5, 3], [0.125, 0.004], [7, 8.5]])
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, axes=AXES, actions=None, **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_log(path, axes, actions, **options)


def is_clean(log):
    return np.array_equal(log.states, VALUES[:-1]) and np.array_equal(log.following, VALUES[1:])


VARIANTS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1000,5", "1.000,5"),
    "quoted thousands": CLEAN.replace("1000.5", '"1,000.5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "title": "Log of x and température in hall 3\n\nsep=,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "letter case": CLEAN.replace("x,température,action", " X , TEMPÉRATURE,Action").replace("heat", " Heat"),
    "quotes": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CLEAN.splitlines()),
    "quoted decimal commas": "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in EUROPEAN.splitlines()
    ),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "minus sign": CLEAN.replace("-2", "\u22122"),
    "comments": "# " + CLEAN + "# end\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(name, tmp_path):
    log = read(tmp_path, VARIANTS[name], actions=ACTIONS)
    assert is_clean(log)
    assert log.action_indices.tolist() == [0, 1, 0]
    assert log.dropped_rows == 0


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "x\n1,5\n  \n2\n# note\n3,25\n", ["x"]).following[:, 0].tolist() == [2, 3.25]


def test_another_code_page_can_be_named(tmp_path):
    assert read(tmp_path, "ток\n1\n2\n".encode("cp1251"), ["ток"], encoding="cp1251").states.tolist() == [[1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("axes", [["°C", "µs"], ["½", "€"], ["kühl", "m²"]])
def test_a_few_letters_among_numbers_keep_their_encoding(axes, encoding, tmp_path, caplog):
    log = read(tmp_path, ("# Hall 3\n" + ",".join(axes) + "\n1,2\n3,4\n").encode(encoding), axes)
    assert log.following.tolist() == [[3, 4]]
    assert ("log.csv:2: this is not UTF-8" in caplog.text) == (encoding == "cp1252")


def test_the_encoding_goes_by_the_whole_file():
    text = "1\n" * 200_000 + "kühl\n"
    assert [decoded(text.encode(encoding), "log.csv") for encoding in ("utf-8", "cp1252")] == [text, text]


def test_a_file_that_a_browser_unpacked_may_keep_its_suffix(tmp_path):
    (tmp_path / "log.csv.gz").write_text(CLEAN, encoding="utf-8")
    assert is_clean(read_log(tmp_path / "log.csv.gz", AXES, None))


def test_an_ambiguous_comma_is_refused_until_the_study_says(tmp_path):
    text = "x;y\n1,234;2\n5,678;3\n"
    with pytest.raises(InputError, match=r"log.csv:2: the comma in '1,234'"):
        read(tmp_path, text, ["x"])
    assert [read(tmp_path, text, ["x"], decimal=mark).states[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize("gap", ["", "NaN", "NA", "#N/A", "#DIV/0!", "#3", "-"])
def test_no_transition_spans_a_gap_or_an_episode(gap, tmp_path, caplog):
    log = read(tmp_path, f"x,episode\n1,a\n2,a\n{gap},a\n4,a\n5,a\n6,b\n7,b\n", ["x"])
    assert np.hstack([log.states, log.following]).tolist() == [[1, 2], [4, 5], [6, 7]]
    assert not log.continues.any()
    assert "log.csv:4: a value is missing. Dropped 1 such row of 7" in caplog.text


@pytest.mark.parametrize(
    "text", ["x,y\n1,1\n2,2\n,\n4,4\n5,5\n", 'x\n1\n2\n""\n4\n5\n', "x,y\n1,1\n2,2\nx,y\n4,4\n5,5\n"]
)
def test_a_wholly_missing_reading_or_a_second_header_is_a_gap(text, tmp_path):
    assert read(tmp_path, text, text.partition("\n")[0].split(",")).states[:, 0].tolist() == [1, 4]


def test_rows_with_next_columns_are_transitions(tmp_path):
    log = read(tmp_path, "x,X next,action\n1,2,0\n2,3,1.0\n9,8,1\n", ["x"])
    assert (log.following[:, 0].tolist(), log.continues.tolist(), log.actions) == (
        [2, 3, 8],
        [True, False, False],
        ("0", "1"),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            CLEAN.replace("température", "temperatur"),
            "log.csv:1: no column is called 'température'.*Did you mean 'temperatur'",
        ),
        (CLEAN.replace("1000.5", "10O0"), "log.csv:3: '10O0' in column 'x'"),
        (CLEAN.replace("1000.5", "inf"), "log.csv:3: 'x' is infinite"),
        (CLEAN.replace("1000.5", "1000,5"), "log.csv:3: the row has 5 fields"),
        (CLEAN.replace("1000.5", '"1000,5"'), "another decimal mark"),
        (CLEAN.replace("cool", "col"), "log.csv:3: the study has no action 'col'. Did you mean 'cool'"),
        (CLEAN.replace("cool", "heat"), "no transition for action 'cool'"),
        (CLEAN.replace("time", "x"), "2 columns could be 'x'"),
        (CLEAN.replace("time", "x_next"), "'température_next' is needed too"),
        (CLEAN.replace("action", "mode"), "a column 'action' is needed"),
        (CLEAN.partition("\n")[0], "no whole transition"),
        ("", "empty"),
        (b"\x89PNG\0\0\0\1" * 40 + b"\1", "log.csv"),
    ],
)
def test_a_broken_log_names_the_cause_and_the_place(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text, actions=ACTIONS)


def test_arrays_frames_and_numpy_files(tmp_path):
    columns = dict(zip(AXES, VALUES.T, strict=True))
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "b.npz", **columns)
    np.savez_compressed(tmp_path / "c.npz", states=VALUES[:-1], next_states=VALUES[1:])
    frame = pd.DataFrame(columns | {"note": list("abcd")})
    for data in (
        VALUES,
        VALUES.T,
        VALUES.tolist(),
        (VALUES[:-1], VALUES[1:].T),
        columns,
        frame,
        frame.convert_dtypes(),
        *tmp_path.iterdir(),
    ):
        assert is_clean(read_log(data, AXES, None))
    for line in (VALUES[:, 0], VALUES[:, :1], VALUES[:, :1].T, frame["x"]):
        assert np.array_equal(read_log(line, ["x"], None).states, VALUES[:-1, :1])
    with pytest.raises(InputError, match=r"shape \(4, 2\), and \(n, 3\)"):
        read_log(VALUES, ["a", "b", "c"], None)


def test_only_a_numpy_file_with_objects_is_said_to_have_them(tmp_path):
    objects = np.array([{}, {}])
    np.save(tmp_path / "objects.npy", objects)
    np.savez(tmp_path / "objects.npz", x=objects)
    (tmp_path / "plain.npy").write_bytes(pickle.dumps([1.0, 2.0]))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="it holds pickled objects"):
            read_log(path, ["x"], None)
    (tmp_path / "text.npy").write_text("x\n1\n2\n3\n4\n")
    with pytest.raises(InputError, match=r"not a readable NumPy file: (?!.*pickled objects)"):
        read_log(tmp_path / "text.npy", ["x"], None)


def test_numpy_files_run_no_code_and_cannot_lie_about_their_size(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    with (tmp_path / "liar.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)})
    with zipfile.ZipFile(tmp_path / "liar.npz", "w") as archive:
        archive.write(tmp_path / "liar.npy", "x.npy")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a readable NumPy file"):
            read_log(path, ["x"], None)


def test_inputs_are_read_from_the_row_in_which_a_step_starts(tmp_path):
    text = "x;U;action\n1,5;0,25;a\n2;;b\n3;-1;a\n4;;b\n"
    log = read(tmp_path, text, ["x"], inputs=["u"])
    assert np.hstack([log.states, log.inputs, log.following]).tolist() == [[1.5, 0.25, 2], [3, -1, 4]]
    assert log.reading["ignored"] == ["action"] and log.dropped_rows == 1
    arrays = read_log((VALUES[:-1], VALUES[1:], -VALUES[1:]), AXES, None, inputs=["u", "v"])
    assert np.array_equal(arrays.inputs, -VALUES[1:])
