"""A study over every combination of some values: one table, with its plots."""

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abstraction.imdp.model import IMDP
from abstraction.runtime.errors import DEBUG_SETTING, InputError, explained
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import held_back, log, track, warn
from checkers import selection
from checkers.settings import Settings
from exporters.formats.table import format_of
from exporters.model_files import outputs_for, planned_files
from imdpbridge._jobs.answer import answered_on_examined
from imdpbridge._jobs.build import most_file_rewards
from imdpbridge._jobs.export import export as export_model
from imdpbridge._jobs.solve import Job
from imdpbridge._jobs.sweep_plan import Combination, Finished, Run, choices_of, combinations, grouped, leaves
from imdpbridge._records import ResultRecord, parts_of
from imdpbridge._results.files import Folder, csv_text
from imdpbridge._study.study import Study, spec_of
from imdpbridge._views.sweep_table import failures_and_warnings, file_stem, frame_of, table_cells, table_latex

if TYPE_CHECKING:
    from pandas import DataFrame


UNIFORM = "(uniform)"
_RELATIVE_MEAN_ERROR = 1e-12  # Of a weighted mean over at most 1e7 cells, which is summed pairwise.

_FILES = ("sweep.csv", "sweep.tex", "report.html")


@dataclass(frozen=True)
class Answered:
    """`rows` go by the number of the combination. The `model` is there only if it is to be exported."""

    rows: dict[int, list[JsonObject]]
    model: IMDP | None = None
    properties: list[str] = field(default_factory=list)

    @property
    def has_failed(self) -> bool:
        return any(row.get("error") for rows in self.rows.values() for row in rows)


def _from_anywhere(result: ResultRecord) -> JsonObject:
    """Bounds for a start that is drawn uniformly from the domain."""
    assert result.grid is not None
    sides = result.grid.highs - result.grid.lows
    volumes = np.where(sides > 0, sides, 1).prod(axis=1)
    ends = {}
    for name, end, outward in (("lower", result.lower, -1), ("upper", result.upper, 1)):
        mean = np.average(end, weights=volumes)
        margin = _RELATIVE_MEAN_ERROR * np.abs(end).max() if np.isfinite(mean) else 0
        ends[name] = float(np.clip(mean + outward * margin, end.min(), end.max()))
    return ends


def _rows(result: ResultRecord, warnings: list[str]) -> list[JsonObject]:
    shared: JsonObject = {
        "property": result.name or result.property,
        "guarantee": result.guarantee,
        "warnings": " ".join(warnings),
        "samples": result.details.get("samples"),
    }
    starts: dict[str, JsonObject] = {name: dict(start) for name, start in result.starts.items()}
    return [
        shared
        | {"start": name, "lower": float(ends["lower"]), "upper": float(ends["upper"]), "verdict": ends.get("verdict")}
        for name, ends in (starts or {UNIFORM: _from_anywhere(result)}).items()
    ]


def outcomes_of(members: list[Combination], settings: Settings, keeps_model: bool, workers: Workers) -> list[Answered]:
    """One, unless the run fails. Then each combination is tried alone, so that it does not cost the others."""
    run = Run.of(members)
    try:
        job = Job(run.spec, run.method, "auto", run.spec.seed(None), settings)
        with held_back() as warnings:
            record = answered_on_examined(job, workers, run.tested)
    except Exception as error:
        if os.environ.get(DEBUG_SETTING) and not isinstance(error, InputError):
            raise
        if len(members) == 1 or len(run.spec.properties) == len(next(iter(run.answers.values()))):
            return [Answered({number: [{"error": explained(error)}] for number in run.answers})]
        return [alone for member in members for alone in outcomes_of([member], settings, keeps_model, workers)]
    parts = [_rows(part, warnings) for part in parts_of(record)]
    rows = {number: [row for at in places for row in parts[at]] for number, places in run.answers.items()}
    return [Answered(rows, record.model if keeps_model else None, [one.source for one in run.spec.properties])]


def _is_plain(group: list[Combination]) -> bool:
    """Whether another process reads the same system from its keys. A copy of a live object may lack something."""
    return all(isinstance(leaf, str | int | float | Path | None) for leaf in leaves(group[0].spec.keys))


def _outcomes(
    groups: list[list[Combination]], settings: Settings, keeps_models: bool, workers: Workers
) -> Generator[list[Answered], None, None]:
    """A run for each core or worker if there are enough of them. Otherwise each in turn has all."""
    job = partial(outcomes_of, settings=settings, keeps_model=keeps_models)
    is_spread = len(groups) > 1 if workers.cluster is not None else 1 < workers.cores <= len(groups)
    if not is_spread or not all(map(_is_plain, groups)):
        yield from (job(group, workers=workers) for group in groups)
        return
    for spec in (group[0].spec for group in groups if workers.cluster is not None):
        with held_back(), suppress(InputError):  # It takes its files along, since a worker may not see them.
            spec.system()
    yield from workers.apart(partial(job, workers=Workers(1)), groups)


def _model_name(number: int, suffix: str) -> str:
    return f"models/model_{number}{suffix}"


def _require_free_models(members: Iterable[Combination], out: Path, suffix: str) -> None:
    for member in members:
        path = out / _model_name(member.number, suffix)
        planned = planned_files(path, most_file_rewards(member.spec))
        outputs_for(path).require_free(planned, "Move it, or choose another folder.")


def _exported(outcome: Answered, out: Path, suffix: str) -> JsonObject:
    """The columns that say where its model is, or why there is none."""
    if outcome.model is None:
        return {"model": None, "warnings": "This run built no model, so there is none to export."}
    name = _model_name(min(outcome.rows), suffix)
    try:
        with held_back() as warnings:
            export_model(outcome.model, out / name, outcome.properties)
    except InputError as error:
        return {"model": None, "warnings": f"It was not exported. {error}"}
    return {"model": name, "warnings": " ".join(warnings)}


def _finish(outcome: Answered, folder: Folder | None, suffix: str | None) -> dict[int, list[JsonObject]]:
    if not (folder and suffix) or outcome.has_failed:
        return outcome.rows
    more = _exported(outcome, folder.path, suffix)
    return {
        number: [row | more | {"warnings": f"{row['warnings']} {more['warnings']}".strip()} for row in rows]
        for number, rows in outcome.rows.items()
    }


def _write(frame: "DataFrame", name: str, folder: Folder) -> None:
    from imdpbridge._views.figures import of_sweep
    from imdpbridge._views.html.pages import sweep_html

    figures = of_sweep(frame)
    with folder.writing() as staging:
        staging.write_text(folder.path / "sweep.csv", csv_text(table_cells(frame)))
        staging.write_text(folder.path / "sweep.tex", table_latex(frame))
        for key, figure in figures.items():
            folder.add_figure(staging, file_stem(key), figure)
        staging.write_text(folder.path / "report.html", sweep_html(frame, name, figures))


def sweep(
    study: Study | PathLike,
    values: Mapping[str, Iterable[object]],
    *,
    out: PathLike | None = None,
    export: str | None = None,
    formats: Sequence[str] = (),
    timeout: float = Settings.timeout,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
) -> "DataFrame":
    """Run a study for every combination of some values. One that fails is a row with its reason.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        values: The values of each key, as in `{"abstraction.samples": [1000, 4000]}`.
        out: A folder for the table, the plots and the report. An interrupted sweep resumes from there.
        export: A suffix such as ".prism", to export each model with its properties into `out`.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        timeout: Seconds allowed for each probability.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to run on.

    Returns:
        A data frame with the columns of `sweep.csv`, and a row for each combination, property and start.
    """
    spec, settings, suffix = spec_of(study), Settings(timeout=timeout), export and f".{export.lstrip('.')}"
    selection.require_available("auto", settings)
    if not isinstance(values, Mapping) or not values:
        raise InputError('A sweep needs values for some key, as in {"abstraction.samples": [1000, 4000]}.')
    if suffix and (format_of(Path(f"model{suffix}")) and out is None):
        raise InputError("export needs out, the folder for the models.")
    folder, choices = None if out is None else Folder(Path(out), "sweep", formats), choices_of(values)
    valid, errors = combinations(spec, choices)
    if not valid:
        raise InputError(errors[1])
    rows: dict[int, list[JsonObject]] = {number: [{"error": error}] for number, error in errors.items()}
    if folder:
        folder.require_free([*_FILES, *(name for key in values for name in folder.figure_names(file_stem(key)))])
    finished, waiting = Finished(folder.path if folder else None, (suffix, timeout)), []
    for group in grouped(valid.values()):
        known = {one.number: stored for one in group if (stored := finished.rows_of(one))}
        rows |= known if len(known) == len(group) else {}
        waiting += [group] * (len(known) < len(group))
    if folder and suffix:
        _require_free_models((one for group in waiting for one in group), folder.path, suffix)
    if resumed := len(rows) - len(errors):
        log.info(f"Resumed {resumed:,} of {len(choices):,} combinations from {out}.")
    with (
        Workers.opened(workers, cluster, out) as pool,
        track("Sweeping, runs", len(waiting)) as advance,
        closing(_outcomes(waiting, settings, bool(suffix), pool)) as outcomes,
    ):
        for of_one_run in outcomes:
            for outcome in of_one_run:
                rows |= (answered_rows := _finish(outcome, folder, suffix))
                if not outcome.has_failed:
                    finished.add({valid[number]: one for number, one in answered_rows.items()})
            advance()
    frame = frame_of(choices, [rows[number] for number in sorted(rows)])
    if frame["error"].all():
        raise InputError(f"Every combination failed. The first: {frame['error'].iloc[0]}")
    for message in failures_and_warnings(frame):
        warn(message)
    if folder:
        _write(frame, spec.name, folder)
    finished.discard()
    return frame
