"""A result as a folder of files, and back."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abstraction.imdp import IMDP
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import blaming, read_stored
from abstraction.runtime.limits import MAX_FILE_BYTES
from checkers.logic.formula import Property, Query
from checkers.strategy import Strategy, stored_form
from exporters.formats.table import read_model
from exporters.grid_file import parse_geometry
from imdpbridge._jobs.export import stage_model
from imdpbridge._results.folder import Folder
from imdpbridge._results.result import FORMAT, GUARANTEES, MODEL_COLUMNS, RUN_FIELDS, VERSION, Result

_FIGURE_STEMS = {"bounds": "map", "verdict": "verdict", "strategy": "strategy"}


def _numbered(stem: str, number: int) -> str:
    """The first property's files and columns have plain names."""
    return stem if number == 1 else f"{stem}_{number}"


def planned_files(folder: Folder, properties: Sequence[Property]) -> list[str]:
    names = ["cells.csv", "result.json", "model.umb", "model.grid.json", "report.html"]
    for number, asked in enumerate(properties, 1):
        names += folder.figure_names(_numbered("map", number))
        if not isinstance(asked.formula, Query):
            names += folder.figure_names(_numbered("verdict", number))
        if asked.query and asked.query.aim:
            names += [f"{_numbered('strategy', number)}.json", *folder.figure_names(_numbered("strategy", number))]
    return names


def write_result(result: Result, folder: Folder) -> None:
    from imdpbridge._views.figures import kinds_for
    from imdpbridge._views.report import report_html

    columns: dict[str, Any] = {}
    with folder.writing() as staging:
        for number, part in enumerate([result, *result.further], 1):
            columns |= {_numbered(name, number): column for name, column in part._columns().items()}
            for kind in kinds_for(part):
                folder.add_figure(staging, _numbered(_FIGURE_STEMS[kind], number), part.figure(kind))
            if part.strategy:
                folder.add_json(staging, f"{_numbered('strategy', number)}.json", stored_form(part.strategy))
        folder.add_cells(staging, result.grid, columns)
        stage_model(result.model, folder.path / "model.umb", staging)
        staging.write_text(folder.path / "report.html", report_html(result))
        folder.add_json(staging, "result.json", result.to_dict())


def _part(shared: dict[str, Any], own: dict[str, Any], model: IMDP, strategy_file: Path) -> Result:
    grid, regions = parse_geometry(shared)
    columns: dict[str, Any] = {key: np.array(own[key], dtype=np.float64) for key in ("lower", "upper", *MODEL_COLUMNS)}
    if (
        grid is None
        or any(column.shape != (grid.size,) for column in columns.values())
        or own["guarantee"] not in GUARANTEES
    ):
        raise InputError("its values do not fit its grid, or its guarantee is unknown.")
    return Result(
        **columns,
        **{key: own[key] for key in ("property", "name", "certified", "converged", "guarantee", "width")},
        **{key: shared[key] for key in ("checker", "checker_reason", *RUN_FIELDS)},
        verdict=np.array(own["verdict"], dtype=str).reshape(grid.size) if "verdict" in own else None,
        strategy=Strategy.load(strategy_file) if "strategy" in own else None,
        assumptions=tuple(own["assumptions"]),
        grid=grid,
        regions=regions,
        model=model,
    )


def read_result(path: Path) -> Result:
    file = path if path.suffix == ".json" and not path.is_dir() else path / "result.json"
    content = read_stored(file, FORMAT, VERSION, MAX_FILE_BYTES)
    model = read_model(file.with_name("model.umb"))
    with blaming(file):
        first, *rest = [
            _part(content, own, model, file.with_name(f"{_numbered('strategy', number)}.json"))
            for number, own in enumerate([content, *content.get("further", [])], 1)
        ]
        return replace(first, further=tuple(rest), warnings=tuple(content["warnings"]), _study_text=content["study"])
