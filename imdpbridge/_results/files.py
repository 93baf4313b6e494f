"""Output folders, whose files appear together or not at all; and a result as JSON and as such a folder, and back."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from abstraction.facts import GUARANTEES
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import describe_geometry, has_modes, parse_geometry
from abstraction.imdp.strategy import Strategy, numbered_actions, stored_form, with_wraps
from abstraction.runtime.arrays import Column
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import JsonObject, Outputs, Staging, blaming, finite_json, json_text, read_stored
from abstraction.runtime.limits import MAX_FILE_BYTES
from abstraction.runtime.progress import warn
from abstraction.space.grid import Grid, lows_and_highs
from checkers.logic.formula import Property, Query
from exporters.grid_file import describe_guarantee
from exporters.model_files import read_model, stage_model
from imdpbridge._records import (
    MODEL_COLUMNS,
    BoundsRecord,
    ResultRecord,
    columns_of,
    enclosure_of,
    joined,
    no_surer_than_its_ends,
    parts_of,
    wraps_of,
)
from imdpbridge._results.arrays import (
    KERNEL_FILE,
    NETWORKS_FILE,
    read_kernel,
    read_networks,
    read_points,
    write_kernel,
    write_networks,
    write_points,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


FIGURE_FORMATS = ("png", "pdf", "svg")
_ROWS_PER_BLOCK = 50_000  # Their text takes a few MB.

FORMAT = "imdpbridge-result"
# Version 2 may have no model, or a staged one. Version 3 may have rewards, discrete axes, or a strategy with a
# memory. The oldest version that can hold a result is written.
VERSION = 3
_RUN_FIELDS = ("method", "seed", "details", "settings", "versions", "timings")

_FIGURE_STEMS = {"bounds": "map", "verdict": "verdict", "strategy": "strategy"}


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


def _listed(column: Column) -> list[object]:
    """JSON has null for a number that is missing, and "inf" for an infinite one."""
    if column.dtype.kind == "f" and np.isnan(column).any():
        return [None] * len(column)
    return list(
        finite_json(column.tolist()) if column.dtype.kind == "f" and np.isinf(column).any() else column.tolist()
    )


def _with_infinities(content: JsonObject) -> Any:
    return {
        key: _with_infinities(one) if isinstance(one, dict) else float(one) if one in ("inf", "-inf") else one
        for key, one in content.items()
    }


def _answer(bounds: BoundsRecord) -> JsonObject:
    answer: JsonObject = {}
    if isinstance(bounds, ResultRecord):
        answer |= {
            "guarantee": bounds.guarantee,
            "assumptions": list(bounds.assumptions),
            "width": finite_json(bounds.width),
        }
        answer["leaving"] = _listed(np.array([bounds.leave_lower.min(), bounds.leave_upper.max()]))
        answer |= {"starts": finite_json(bounds.starts), "sharpening": bounds.sharpening}
        answer |= {"runs": finite_json([path.tolist() for path in bounds._paths])} if bounds._paths else {}
    elif bounds.grid is not None:
        answer |= describe_guarantee(bounds._guarantee)
    answer |= {key: getattr(bounds, key) for key in ("property", "name", "certified", "converged")}
    answer |= {"reward": bounds.reward} if bounds.reward else {}
    answer |= {key: _listed(column) for key, column in columns_of(bounds).items() if key != "action"}
    if (strategy := bounds.strategy) is not None:
        names, numbers = numbered_actions(strategy)
        answer["strategy"] = {
            "stationary": strategy.stationary,
            "actions": np.array(names)[numbers].tolist(),
            "choices": strategy.choices.tolist(),
        } | ({"memory": tracker.described()} if (tracker := strategy._tracker) else {})
    return answer


def _answers(bounds: BoundsRecord) -> JsonObject:
    further = {"further": [_answer(other) for other in bounds.further]} if bounds.further else {}
    return _answer(bounds) | further


def _checking(bounds: BoundsRecord) -> JsonObject:
    return {"checker": bounds.checker, "checker_reason": bounds.checker_reason, "warnings": list(bounds.warnings)}


def bounds_json(bounds: BoundsRecord) -> JsonObject:
    return _checking(bounds) | _answers(bounds)


def result_json(result: ResultRecord, study_text: str | None) -> JsonObject:
    is_newest = any(part.reward or (part.strategy and part.strategy._tracker) for part in parts_of(result))
    version = VERSION if is_newest or has_modes(result.grid) else 1 if result.model and result.model.stages == 1 else 2
    content = {"format": FORMAT, "version": version} | _checking(result)
    content |= {key: getattr(result, key) for key in _RUN_FIELDS}
    content |= {"wraps": list(result._wraps)} if result._wraps else {}
    return content | describe_geometry(result.grid, result.regions) | {"study": study_text} | _answers(result)


def _result_part(shared: JsonObject, answer: JsonObject, model: IMDP | None, strategy_file: Path) -> ResultRecord:
    """One property's result. `shared` is the whole file, and `answer` the part of it that is about this property."""
    grid, regions = parse_geometry(shared)
    columns: JsonObject = {key: np.array(answer[key], dtype=np.float64) for key in ("lower", "upper", *MODEL_COLUMNS)}
    if (
        grid is None
        or any(column.shape != (grid.size,) for column in columns.values())
        or answer["guarantee"] not in GUARANTEES
    ):
        raise InputError("its values do not fit its grid, or its guarantee is unknown.")
    return ResultRecord(
        **columns,
        **{key: answer[key] for key in ("property", "name", "certified", "converged", "guarantee")},
        width=_with_infinities(answer["width"]),
        reward=answer.get("reward"),
        **{key: shared[key] for key in ("checker", "checker_reason", *_RUN_FIELDS)},
        verdict=np.array(answer["verdict"], dtype=str).reshape(grid.size) if "verdict" in answer else None,
        strategy=Strategy.load(strategy_file) if "strategy" in answer else None,
        assumptions=tuple(answer["assumptions"]),
        grid=grid,
        regions=regions,
        model=model,
        starts=_with_infinities(answer.get("starts", {})),
        sharpening=answer.get("sharpening"),
        _paths=tuple(np.array(path, np.float64).reshape(-1, len(grid.axes)) for path in answer.get("runs", ())),
    )


def _numbered(stem: str, number: int) -> str:
    """The first property's files and columns have plain names."""
    return stem if number == 1 else f"{stem}_{number}"


def _is_sharpened(result: ResultRecord) -> bool:
    return "boxes" in (result.sharpening or {})


def planned_files(folder: Folder, properties: Sequence[Property]) -> list[str]:
    names = ["cells.csv", "result.json", "model.umb", "model.grid.json", KERNEL_FILE, NETWORKS_FILE, "report.html"]
    for number, formula in enumerate(properties, 1):
        names += [f"{_numbered('sharpened', number)}.npz", *folder.figure_names(_numbered("map", number))]
        if not isinstance(formula.formula, Query):
            names += folder.figure_names(_numbered("verdict", number))
        if formula.query and formula.query.direction:
            names += [f"{_numbered('strategy', number)}.json", *folder.figure_names(_numbered("strategy", number))]
    return names


def write_result(result: ResultRecord, study_text: str | None, folder: Folder) -> None:
    from imdpbridge._views.figures import kinds_for, of_bounds
    from imdpbridge._views.html.pages import report_html

    columns: dict[str, Column] = {}
    with folder.writing() as staging:
        for number, part in enumerate(parts_of(result), 1):
            columns |= {_numbered(name, number): column for name, column in columns_of(part).items()}
            for kind in kinds_for(part):
                folder.add_figure(staging, _numbered(_FIGURE_STEMS[kind], number), of_bounds(part, kind, None))
            if _is_sharpened(part):
                write_points(enclosure_of(part), folder.path / f"{_numbered('sharpened', number)}.npz", staging)
            if part.strategy:
                folder.add_json(staging, f"{_numbered('strategy', number)}.json", stored_form(part.strategy))
        folder.add_cells(staging, result.grid, columns)
        if result.model:
            stage_model(result.model, folder.path / "model.umb", staging)
        if samples := result._samples:
            write_kernel(samples, folder.path / KERNEL_FILE, staging)
        if result._networks:
            write_networks(result._networks, folder.path / NETWORKS_FILE, staging)
        staging.write_text(folder.path / "report.html", report_html(result, study_text))
        folder.add_json(staging, "result.json", result_json(result, study_text))


def read_result(path: Path) -> tuple[ResultRecord, str | None]:
    """The result, and the text of its study."""
    file = path if path.suffix == ".json" and not path.is_dir() else path / "result.json"
    content = read_stored(file, FORMAT, VERSION, MAX_FILE_BYTES)
    has_model = content["version"] == 1 or content.get("checker") != "none"
    model, parts = read_model(file.with_name("model.umb")) if has_model else None, []
    kernel, weights = file.with_name(KERNEL_FILE), file.with_name(NETWORKS_FILE)
    with blaming(file):
        discrete = sum("values" in axis for axis in content["axes"])
        samples = read_kernel(kernel, len(content["axes"]), discrete) if kernel.exists() else None
        networks = read_networks(weights, content["settings"].get("networks", {})) if weights.exists() else {}
        for number, answer in enumerate([content, *content.get("further", [])], 1):
            part = _result_part(content, answer, model, file.with_name(f"{_numbered('strategy', number)}.json"))
            points = file.with_name(f"{_numbered('sharpened', number)}.npz")
            if _is_sharpened(part) and part.grid and points.exists():
                part = replace(part, _enclosure=read_points(points, part.grid))
            elif _is_sharpened(part):
                warn(f"{points} is missing, so the bounds at a point are those of its cell.")
            part = replace(
                no_surer_than_its_ends(part),
                _samples=samples,
                _networks=networks,
                _wraps=tuple(content.get("wraps", ())),
            )
            parts.append(replace(part, strategy=part.strategy and with_wraps(part.strategy, wraps_of(part))))
        return replace(joined(parts), warnings=tuple(content["warnings"])), content["study"]
