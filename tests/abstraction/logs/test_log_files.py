import gzip
import importlib.util
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from logged import chain, pairs, panel

from abstraction.logs.read import read_log
from abstraction.runtime import limits
from abstraction.runtime.errors import TooLarge
from imdpbridge import InputError

FRAME, EXPECTED = panel()
NEWEST_FIRST = FRAME.sort_values("time", kind="stable")[::-1]


def read(data, folder=None, **options):
    return read_log(data, ["x"], None, folder=folder, **options)


@pytest.mark.parametrize("suffix", ["csv.gz", "csv.bz2", "csv.xz", "zip", "parquet", "xlsx"])
def test_every_format_gives_the_same_transitions(suffix, tmp_path):
    save = {"parquet": NEWEST_FIRST.to_parquet, "xlsx": NEWEST_FIRST.to_excel}.get(suffix, NEWEST_FIRST.to_csv)
    save(path := tmp_path / f"log.{suffix}")
    log = read(path)
    assert (pairs(log), log.reading["step"], log.ignored) == (EXPECTED, "1 minute", {})
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(InputError, match=f"log.{suffix}: this is not a readable"):
        read(path)


def test_numbers_are_read_to_the_last_bit(tmp_path):
    states = np.random.default_rng(0).normal(size=2000) * 10.0 ** np.arange(-10, 10).repeat(100)
    (tmp_path / "log.csv").write_text("x\n" + "\n".join(map(repr, states.tolist())))
    assert read(tmp_path / "log.csv").states.tobytes() == states[:-1].tobytes()


@pytest.mark.parametrize(
    "text",
    [
        '"t","x"\n"1",0,5\n"2",1,6\n"3",2,7\n',
        '"t" "x"\n"1" 0 5\n"2" 1 6\n"3" 2 7\n',
        '"x"\n"1",5\n"2",6\n"3",7\n',
        '"","x"\n"1",5\n"2",6\n"3",7\n',
        "t\tx\n1\t0\t5\n2\t1\t6\n3\t2\t7\n",
        'x,note\n5,"two\n\n# lines"\n6,5" pipe\n7,"a, b"\n',
    ],
)
def test_row_labels_and_notes(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    assert pairs(read(tmp_path / "log.csv")) == [(5, 6), (6, 7)]


def test_decimal_commas_are_not_taken_for_row_labels(tmp_path):
    (tmp_path / "log.csv").write_text("t,x\n1,5,25\n2,6,5\n3,7,75\n")
    with pytest.raises(InputError, match=r"log.csv:2: the row has 3 fields"):
        read(tmp_path / "log.csv")


def test_a_fault_far_down_is_placed_by_its_line(tmp_path):
    (tmp_path / "log.csv").write_text('title\nx,note\n1,"a\nb"\n\n' + "2,\n" * 2000 + "oops,\n")
    with pytest.raises(InputError, match=r"log.csv:2006: 'oops' in column 'x'"):
        read(tmp_path / "log.csv")


def test_files_and_patterns_are_runs(tmp_path, monkeypatch):
    (tmp_path / "runs").mkdir()
    for name, first in (("runs/10.csv", 4), ("runs/9.csv", 2), ("a[1].csv", 0), ("a1.csv", 9)):
        (tmp_path / name).write_text(f"time,x\n{first},{first}\n{first + 1},{first + 1}\n")
    log = read(["a[1].csv", "runs\\*.csv", Path("runs/../runs/9.csv")], tmp_path)
    assert (pairs(log), log.continues.any()) == ([(0, 1), (2, 3), (4, 5)], False)
    assert (log.reading["files"], log.reading["series"]) == (["a[1].csv", "runs/9.csv", "runs/10.csv"], 3)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert read("~/**/9.csv").reading["files"] == ["~/runs/9.csv"]
    for data, message in (("*.tsv", "no file matches"), ("b.csv", "no such file"), ("runs", "not a regular file")):
        with pytest.raises(InputError, match=message):
            read(data, tmp_path)


def test_lists_of_arrays_are_runs_and_lists_of_rows_are_not():
    first, second = np.arange(3), np.arange(3, 6)
    for runs in ([first, second], [first[:, None], pd.DataFrame({"x": second})], [(first[:2], first[1:]), second]):
        assert (pairs(read(runs)), read(runs).reading["files"]) == (chain(6, [2]), [])
    assert pairs(read(list(first[:, None]))) == chain(3)
    for rows in ([[0, 9], [1, 9], [2, 9]], [(0, 9), (1, 9), (2, 9)], [np.array([row, 9]) for row in range(3)]):
        assert pairs(read_log(rows, ["x", "y"], None)) == chain(3)


def test_a_workbook_with_titles_dates_and_several_sheets(tmp_path, caplog):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for title, first in (("Monday", 0), ("Tuesday", 20)):
        sheet = book.create_sheet(title)
        for row in (["Hall 3"], [], [None, "Date", "Time", "x"]):
            sheet.append(row)
        for row, time in enumerate(pd.date_range("2024-01-02 23:50", periods=20, freq="min"), first):
            sheet.append([None, time.date(), time.time(), "#DIV/0!" if row == 25 else row])
    book.save(tmp_path / "log.xlsx")
    log = read("log.xlsx", tmp_path)
    assert (pairs(log), log.reading["step"]) == (chain(40, [19, 24, 25]), "1 minute")
    assert "log.xlsx[Tuesday]:9: a value is missing" in caplog.text
    assert "read 'Monday' and 'Tuesday' of its 3 sheets" in caplog.text


def test_a_number_cell_has_no_decimal_mark():
    assert read({"x": [1.234, "2,5", 3]}, decimal=",").states[:, 0].tolist() == [1.234, 2.5]


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_an_open_document_spreadsheet(tmp_path):
    cell = '<table:table-row><table:table-cell office:value-type="{}>{}</table:table-cell></table:table-row>'
    rows = cell.format('string"', "<text:p>x</text:p>")
    rows += "".join(cell.format(f'float" office:value="{value}"', "") for value in range(3))
    with zipfile.ZipFile(tmp_path / "log.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<office:spreadsheet><table:table table:name="a">{rows}</table:table>')
    assert pairs(read("log.ods", tmp_path)) == chain(3)


def test_matlab_variables_and_structs(tmp_path):
    run = {"t": np.delete(np.arange(11.0), 4), "x": np.arange(10.0), "gain": 3, "note": "hall"}
    structs = np.array([(run["x"][:4],), (run["x"][4:],)], dtype=[("x", object)])
    for content in (run, {"log": run}, {"t": run["t"], "log": {"x": run["x"]}}, {"runs": structs}):
        scipy.io.savemat(tmp_path / "log.mat", content, do_compression="log" in content)
        assert pairs(read("log.mat", tmp_path)) == chain(10, [3])
    scipy.io.savemat(tmp_path / "log.mat", {"data": np.arange(5.0)})
    assert pairs(read("log.mat", tmp_path)) == chain(5)
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["log/t"], file["log/x"] = run["t"][None], run["x"][None]
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert pairs(read("new.mat", tmp_path)) == chain(10, [3])


def test_a_missing_library_is_named(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r'needs python-calamine.*pip install "\.\[logs\]"'):
        read("log.xlsx", tmp_path)


def test_memory_is_checked_before_a_small_file_unpacks_into_a_large_one(tmp_path, monkeypatch):
    (tmp_path / "log.csv.gz").write_bytes(gzip.compress(b"x\n" + b"0\n" * 10**6))
    scipy.io.savemat(tmp_path / "log.mat", {"log": {"x": np.zeros(10**6)}}, do_compression=True)
    pd.DataFrame({"x": np.zeros(10**6)}).to_parquet(tmp_path / "log.parquet")
    monkeypatch.setattr(limits, "available_memory", lambda: 10**7)
    for path in tmp_path.iterdir():
        with pytest.raises(TooLarge, match="Unpacking"):
            read(path)


def test_pandas_is_loaded_only_when_a_log_is_read():
    program = "import sys, imdpbridge._study.study; print('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize(
    ("package", "file", "axis", "facts"),
    [
        ("vega_datasets", "_data/seattle-temps.csv", "temp", (8757, 1, "1 hour", 1)),
        ("vega_datasets", "_data/sf-temps.csv", "temp", (8757, 1, "1 hour", 1)),
        ("vega_datasets", "_data/seattle-weather.csv", "wind", (1460, 1, "1 day", 0)),
        ("vega_datasets", "_data/stocks.csv", "price", (555, 5, "1 month", 0)),
        ("vega_datasets", "_data/us-employment.csv", "nonfarm", (119, 1, "1 month", 0)),
        ("statsmodels", "datasets/co2/co2.csv", "co2", (2202, 1, "1 week", 0)),
        ("statsmodels", "datasets/sunspots/sunspots.csv", "sunactivity", (308, 1, "1 year", 0)),
        ("statsmodels", "datasets/nile/nile.csv", "volume", (99, 1, "1 year", 0)),
        ("statsmodels", "datasets/macrodata/macrodata.csv", "unemp", (202, 1, "3 months", 0)),
        ("statsmodels", "datasets/elec_equip/elec_equip.csv", "STS.M.I7.W.TOVT.NS0016.4.000", (256, 1, "1 month", 0)),
    ],
)
def test_real_logs(package, file, axis, facts):
    reading = read_log(file, [axis], None, folder=Path(importlib.util.find_spec(package).origin).parent).reading
    assert (reading["transitions"], reading["series"], reading["step"], reading["gaps"]) == facts


def test_an_open_quote(tmp_path, caplog):
    (tmp_path / "log.csv").write_text('x,note\n1,a\n2,b\n3,"c')
    assert pairs(read("log.csv", tmp_path)) == [(1, 2)]
    assert "log.csv:4: the last row breaks off" in caplog.text
    (tmp_path / "log.csv").write_text('x,note\n1,a\n2,"b\n3,c\n')
    with pytest.raises(InputError, match=r"log.csv:3: .*a quote is not closed"):
        read("log.csv", tmp_path)


def test_a_slip_in_a_name_makes_no_new_action():
    assert read({"x": range(4), "action": ["k\u00fchl", "ku\u0308hl"] * 2}).actions == ("k\u00fchl",)
    with pytest.raises(InputError, match="by a full stop"):
        read({"x": range(4), "action": ["heat", "heat."] * 2})


def test_thousands_marks_in_the_time():
    assert pairs(read({"time": [f"{time:,}" for time in range(995, 1005)], "x": range(10)})) == chain(10)
