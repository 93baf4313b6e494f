"""The cells of a log as numbers and names, whichever way they are spelt."""

import re
from collections.abc import Sequence

import numpy as np

from abstraction.runtime.arrays import Column, Floats
from abstraction.runtime.errors import InputError, clipped
from abstraction.sources.logs.table import Table

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "-", "--", "?", "."])
_NOT_A_NAME = frozenset(["", "n/a", "#n/a", "<na>", "nan", "na"])
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": None, "\u202f": None, "\u2009": None, "'": None, "\u2019": None})
_SPELLINGS = {
    mark: re.compile(rf"[-+]?(\d+|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)?([{mark}]\d*)?([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}


def _flat(table: Table, column: str) -> list[object] | Column:
    values = table.columns[column]
    if isinstance(values, list):
        return values
    array = np.asarray(values)
    if array.size != max(array.shape, default=0):
        raise InputError(f"{table.name}: the column {column!r} has shape {array.shape}, and (n,) was expected.")
    return array.ravel()


def _decimal_mark(table: Table, texts: dict[str, list[str]]) -> str:
    """The mark under which every cell is a number. Some cell must show that it is not the other one."""
    cells = [(row, text) for column in texts.values() for row, text in enumerate(column)]
    with_comma = [(row, text) for row, text in cells if "," in text]
    if not with_comma:
        return "."
    evidence: dict[str, tuple[int, str]] = {}
    for row, text in cells:
        fitting = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text)]
        if len(fitting) == 1:
            evidence.setdefault(fitting[0], (row, text))
    if len(evidence) == 1:
        return next(iter(evidence))
    row, text = max(evidence.values()) if evidence else with_comma[0]
    if evidence:
        raise InputError(f"{table.place(row)}: {clipped(text)} has another decimal mark than the rows before it.")
    raise InputError(
        f"{table.place(row)}: the comma in {clipped(text)} may mark decimals or thousands. "
        'Say which: under [system], set decimal = "," or decimal = ".".'
    )


def _parsed(table: Table, column: str, texts: list[str], mark: str) -> Floats:
    values = np.full(len(texts), np.nan)
    plain = str.maketrans({",": None, ".": None, " ": None, mark: "."})
    for row, text in enumerate(texts):
        if text.casefold() not in _MISSING and not re.fullmatch(r"#[A-Z/0]+[!?]", text):
            try:
                if not _SPELLINGS[mark].fullmatch(text) and "inf" not in text.casefold():
                    raise ValueError
                values[row] = float(text.translate(plain))
            except ValueError:
                raise InputError(f"{table.place(row)}: {clipped(text)} in column {column!r} is not a number.") from None
    return values


def numbers(table: Table, columns: Sequence[str], decimal: str | None) -> Floats:
    """Shape (rows, columns), with NaN where a value is missing."""
    cells = [_flat(table, column) for column in columns]
    if len({len(column) for column in cells}) > 1:
        raise InputError(f"{table.name}: its columns differ in length: {[len(column) for column in cells]}.")
    try:
        if any(getattr(column, "dtype", np.dtype(float)).kind in "cmM" for column in cells):
            raise TypeError
        if decimal == "," and table.lines is not None:
            raise ValueError
        values = np.array(cells, dtype=np.float64).T
    except (TypeError, ValueError):
        texts = {
            name: [str(cell).translate(_TIDY).strip() for cell in col] for name, col in zip(columns, cells, strict=True)
        }
        mark = decimal or _decimal_mark(table, texts)
        values = np.column_stack([_parsed(table, column, texts[column], mark) for column in columns])
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise InputError(f"{table.place(row)}: {columns[at]!r} is infinite. Write NaN there to drop the row.")
    return values


def names(table: Table, column: str, rows: int) -> list[str]:
    """A column of names, with "" where one is missing. The number 1.0 is the name "1"."""
    texts = ["" if cell is None else str(cell).strip() for cell in _flat(table, column)]
    if len(texts) != rows:
        raise InputError(f"{table.name}: the column {column!r} has {len(texts)} rows, and the states have {rows}.")
    tidy = {t: "" if t.casefold() in _NOT_A_NAME else re.sub(r"^(-?\d+)[.,]0+$", r"\1", t) for t in set(texts)}
    return [tidy[text] for text in texts]
