"""A result as a folder of files, and back."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from abstraction.runtime.arrays import Column
from abstraction.runtime.files import blaming, read_stored
from abstraction.runtime.limits import MAX_FILE_BYTES
from abstraction.runtime.progress import warn
from checkers.logic.formula import Property, Query
from checkers.strategy import stored_form
from exporters.model_files import read_model, stage_model
from imdpbridge._records import (
    ResultRecord,
    columns_of,
    enclosure_of,
    joined,
    parts_of,
    samples_of,
    with_enclosure,
    with_samples,
)
from imdpbridge._results import kernel_file
from imdpbridge._results.crossing import no_surer_than_its_ends
from imdpbridge._results.folder import Folder
from imdpbridge._results.points_file import read_points, write_points
from imdpbridge._results.stored import FORMAT, VERSION, result_json, result_part

_FIGURE_STEMS = {"bounds": "map", "verdict": "verdict", "strategy": "strategy"}


def _numbered(stem: str, number: int) -> str:
    """The first property's files and columns have plain names."""
    return stem if number == 1 else f"{stem}_{number}"


def _is_sharpened(result: ResultRecord) -> bool:
    return "boxes" in (result.sharpening or {})


def planned_files(folder: Folder, properties: Sequence[Property]) -> list[str]:
    names = ["cells.csv", "result.json", "model.umb", "model.grid.json", kernel_file.NAME, "report.html"]
    for number, asked in enumerate(properties, 1):
        names += [f"{_numbered('sharpened', number)}.npz", *folder.figure_names(_numbered("map", number))]
        if not isinstance(asked.formula, Query):
            names += folder.figure_names(_numbered("verdict", number))
        if asked.query and asked.query.aim:
            names += [f"{_numbered('strategy', number)}.json", *folder.figure_names(_numbered("strategy", number))]
    return names


def write_result(result: ResultRecord, study_text: str | None, folder: Folder) -> None:
    from imdpbridge._views.figures import kinds_for, of_bounds
    from imdpbridge._views.html.report import report_html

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
        if samples := samples_of(result):
            kernel_file.write_kernel(samples, folder.path / kernel_file.NAME, staging)
        staging.write_text(folder.path / "report.html", report_html(result, study_text))
        folder.add_json(staging, "result.json", result_json(result, study_text))


def read_result(path: Path) -> tuple[ResultRecord, str | None]:
    """The result, and the text of its study."""
    file = path if path.suffix == ".json" and not path.is_dir() else path / "result.json"
    content = read_stored(file, FORMAT, VERSION, MAX_FILE_BYTES)
    has_model = content["version"] == 1 or content.get("checker") != "none"
    model, parts = read_model(file.with_name("model.umb")) if has_model else None, []
    kernel = file.with_name(kernel_file.NAME)
    with blaming(file):
        discrete = sum("values" in axis for axis in content["axes"])
        samples = kernel_file.read_kernel(kernel, len(content["axes"]), discrete) if kernel.exists() else None
        for number, own in enumerate([content, *content.get("further", [])], 1):
            part = result_part(content, own, model, file.with_name(f"{_numbered('strategy', number)}.json"))
            points = file.with_name(f"{_numbered('sharpened', number)}.npz")
            if _is_sharpened(part) and part.grid and points.exists():
                part = with_enclosure(part, read_points(points, part.grid))
            elif _is_sharpened(part):
                warn(f"{points} is missing, so the bounds at a point are those of its cell.")
            parts.append(with_samples(no_surer_than_its_ends(part), samples))
        return replace(joined(parts), warnings=tuple(content["warnings"])), content["study"]
