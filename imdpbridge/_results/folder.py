"""Output folders. Files appear together or not at all, and only our own are ever replaced."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import Outputs, Staging, json_text
from abstraction.space.grid import Grid, lows_and_highs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_FORMATS = ("png", "pdf", "svg")
_ROWS_PER_BLOCK = 50_000  # Their text takes a few MB.


class Folder(Outputs):
    """Where one command writes. Its manifest records which command wrote each file, and the file's digest."""

    def __init__(self, path: Path, command: str, formats: Sequence[str] = ()) -> None:
        super().__init__(path, command, is_marked=lambda _: False)
        self.formats = list(dict.fromkeys(["png", *([formats] if isinstance(formats, str) else formats)]))
        for name in set(self.formats) - set(FIGURE_FORMATS):
            raise InputError(f"Figures cannot be saved as {name!r}. {suggest(name, FIGURE_FORMATS)}")
        nearest = next(folder for folder in (path.absolute(), *path.absolute().parents) if folder.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, and a folder is needed for the results.")
        self._manifest()  # A damaged one is reported before the work.

    def _refusal(self, path: Path, advice: str) -> str:
        return (
            f"{path} was not written by 'imdpbridge {self._writer}', or has been changed since. "
            "Move it, or choose another folder."
        )

    @contextmanager
    def writing(self) -> Iterator[Staging]:
        """A staging that also removes the files of the same command's last run that are not written again."""
        with super().writing() as staging:
            yield staging
            earlier = (self.path / name for name, (writer, _) in self._manifest().items() if writer == self._writer)
            staging.obsolete += [path for path in earlier if path not in staging.drafts and self.is_free(path)]

    def figure_names(self, stem: str) -> list[str]:
        return [f"{stem}.{suffix}" for suffix in self.formats]

    def add_json(self, staging: Staging, name: str, content: Mapping[str, object]) -> None:
        staging.write_text(self.path / name, json_text(content))

    def add_figure(self, staging: Staging, stem: str, figure: "Figure") -> None:
        for name in self.figure_names(stem):
            figure.savefig(staging.draft(self.path / name), dpi=150)

    def add_cells(self, staging: Staging, grid: Grid | None, columns: Mapping[str, Column]) -> None:
        """cells.csv: a row for each cell, or for each state if there is no grid."""
        rows = grid.size if grid else len(next(iter(columns.values())))
        axes = zip(grid.axes, lows_and_highs(grid), strict=True) if grid else ()
        spans = {
            name: np.array(
                [f"{low!r},{high!r}" for low, high in zip(*(end.tolist() for end in ends), strict=True)], object
            )
            for name, ends in axes
        }
        titles = ["state", *(f"{name}_{end}" for name in spans for end in ("low", "high")), *columns]
        filled = [None if own.dtype.kind == "f" and np.isnan(own[:rows]).all() else own for own in columns.values()]
        with staging.draft(self.path / "cells.csv").open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(map(_as_text, titles)) + "\r\n")
            for start in range(0, rows, _ROWS_PER_BLOCK):
                states = np.arange(start, min(start + _ROWS_PER_BLOCK, rows))
                places = np.unravel_index(states, grid.shape) if grid else ()
                cells = [_as_cells(states), *(own[at] for own, at in zip(spans.values(), places, strict=True))]
                cells += [[""] * len(states) if own is None else _as_cells(own[states]) for own in filled]
                file.writelines(",".join(row) + "\r\n" for row in zip(*cells, strict=True))


def csv_text(rows: Iterable[Sequence[str | float | None]]) -> str:
    lines = (
        ("" if cell is None else _as_text(cell) if isinstance(cell, str) else repr(cell) for cell in row)
        for row in rows
    )
    return "".join(",".join(line) + "\r\n" for line in lines)


def _as_cells(column: Column) -> Iterable[str]:
    return map(repr if column.dtype.kind in "fi" else cache(_as_text), column.tolist())


def _as_text(text: str) -> str:
    """Quoted as it needs. A spreadsheet would run a cell that starts like a formula."""
    is_formula = re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(r"[-+]?\d*\.?\d+", text)
    line = io.StringIO()
    csv.writer(line).writerow([f"'{text}" if is_formula else text, ""])
    return line.getvalue().removesuffix(",\r\n")
