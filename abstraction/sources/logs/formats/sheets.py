"""Tables from the sheets of a workbook."""

import zipfile
from pathlib import Path

import numpy as np

from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import require_memory
from abstraction.runtime.progress import warn
from abstraction.sources.logs.columns import Wanted
from abstraction.sources.logs.formats.header import WORDS_WITHIN_ROWS, header_by_cells, words_under
from abstraction.sources.logs.formats.table import HEADER_WITHIN_LINES, Table, optional_library, read_as
from abstraction.sources.logs.formats.values import text_of
from abstraction.sources.logs.reading import listed

Rows = list[list[object]]


def _sheets(path: Path, name: str) -> dict[str, Rows]:
    calamine = optional_library("python_calamine", name)
    with read_as("spreadsheet", name):
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        require_memory(8 * size, f"Unpacking {name}")
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {}
        for title in book.sheet_names:
            sheet = book.get_sheet_by_name(title)
            last_row, last_column = sheet.end or (0, 0)
            require_memory(64 * (last_row + 1) * (last_column + 1), f"Unpacking {name}")
            sheets[title] = sheet.to_python(skip_empty_area=False)
        return sheets


def _titles(row: list[object]) -> list[str]:
    return [text_of(cell).removesuffix(".0") if isinstance(cell, float) else text_of(cell) for cell in row]


def _table(rows: Rows, start: int, header: list[str], name: str, wanted: Wanted) -> Table:
    roles = wanted.find(header, f"{name}:{max(start, 1)}")
    cells = np.array(rows[start:], dtype=object).reshape(-1, len(header))
    # As in text, an empty row is a missing reading if the table holds nothing else, and a second header is a break.
    kept = (cells != "").any(axis=1)
    first = np.flatnonzero(kept)[:WORDS_WITHIN_ROWS]
    count, units = words_under([_titles(row) for row in cells[first].tolist()], header, wanted)
    kept[first[:count]] = False
    is_gap = np.isin(start + 1 + np.arange(len(kept)), list(wanted.skip)) | (sum(map(bool, header)) == len(wanted.axes))
    kept |= is_gap & np.maximum.accumulate(kept) & np.maximum.accumulate(kept[::-1])[::-1]
    cells[(cells == np.array(rows[start - 1] if start else header, dtype=object)).all(axis=1)] = ""
    lines = start + 1 + np.flatnonzero(kept)
    return Table(name=name, header=header, columns=list(cells[kept].T), roles=roles, lines=lines, units=units)


def sheet_tables(path: Path, name: str, wanted: Wanted) -> list[Table]:
    """Every sheet that has the axes is a run."""
    sheets = {title: rows for title, rows in _sheets(path, name).items() if rows}
    tables: dict[str, Table] = {}
    nearest: tuple[tuple[int, int], str, list[str]] = ((-1, 0), name, [])
    for title, rows in sheets.items():
        place = name if len(sheets) == 1 else f"{name}[{title}]"
        rows[:] = [[""] * len(row) if number in wanted.skip else row for number, row in enumerate(rows, 1)]
        first = [_titles(row) for row in rows[:HEADER_WITHIN_LINES]]
        for number, header in [header_by_cells(first, place)] if wanted.is_by_number else enumerate(first, 1):
            found = wanted.axes_in(header)
            if found == len(wanted.axes):
                tables[title] = _table(rows, number, header, place, wanted)
                break
            score = (found, min(sum(map(bool, header)), 2))
            nearest = max(nearest, (score, f"{place}:{max(number, 1)}", header), key=lambda entry: entry[0])
    if not tables:
        raise wanted.absent_axis(nearest[2], nearest[1]) if sheets else InputError(f"{name}: the file is empty.")
    if len(sheets) > 1:
        others = [title for title in sheets if title not in tables]
        warn(
            f"{name}: read {listed(list(tables))} of its {len(sheets)} sheets"
            + (", each as a run of its own." if len(tables) > 1 else ".")
            + (f" The axes are not all in {listed(others)}." if others else "")
        )
    return list(tables.values())
