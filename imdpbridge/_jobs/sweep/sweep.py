"""A study over every combination of some values: one table, with its plots."""

from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import held_back, log, track, warn
from checkers import selection
from checkers.settings import Settings
from exporters.formats.table import format_of
from exporters.model_files import outputs_for, planned_files
from imdpbridge._jobs.build import most_file_rewards
from imdpbridge._jobs.export import export as export_model
from imdpbridge._jobs.sweep.finished import Finished
from imdpbridge._jobs.sweep.outcome import Outcome, outcomes_of
from imdpbridge._jobs.sweep.plan import Combination, combinations, grouped, leaves
from imdpbridge._results.folder import Folder, csv_text
from imdpbridge._study.study import Study, spec_of
from imdpbridge._views.sweep import tables

if TYPE_CHECKING:
    from pandas import DataFrame

_FILES = ("sweep.csv", "sweep.tex", "report.html")


def _is_plain(group: list[Combination]) -> bool:
    """Whether another process reads the same system from its keys. A copy of a live object may lack something."""
    assert group[0].spec is not None
    return all(isinstance(leaf, str | int | float | Path | None) for leaf in leaves(group[0].spec.keys))


def _outcomes(
    groups: list[list[Combination]], settings: Settings, keeps_models: bool, workers: Workers
) -> Generator[list[Outcome], None, None]:
    """A run for each core or worker if there are enough of them. Otherwise each in turn has all."""
    job = partial(outcomes_of, settings=settings, keeps_model=keeps_models)
    is_spread = len(groups) > 1 if workers.cluster is not None else 1 < workers.cores <= len(groups)
    if not is_spread or not all(map(_is_plain, groups)):
        yield from (job(group, workers=workers) for group in groups)
        return
    for spec in (group[0].spec for group in groups if workers.cluster is not None):
        with held_back(), suppress(InputError):  # It takes its files along, since a worker may not see them.
            assert spec is not None
            spec.system()
    yield from workers.apart(partial(job, workers=Workers(1)), groups)


def _model_name(number: int, suffix: str) -> str:
    return f"models/model_{number}{suffix}"


def _require_free_models(members: Iterable[Combination], out: Path, suffix: str) -> None:
    for member in members:
        assert member.spec is not None
        path = out / _model_name(member.number, suffix)
        planned = planned_files(path, most_file_rewards(member.spec))
        outputs_for(path).require_free(planned, "Move it, or choose another folder.")


def _exported(outcome: Outcome, out: Path, suffix: str) -> JsonObject:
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


def _finish(outcome: Outcome, folder: Folder | None, suffix: str | None) -> dict[int, list[JsonObject]]:
    if not (folder and suffix) or outcome.has_failed:
        return outcome.rows
    more = _exported(outcome, folder.path, suffix)
    return {
        number: [row | more | {"warnings": f"{row['warnings']} {more['warnings']}".strip()} for row in rows]
        for number, rows in outcome.rows.items()
    }


def _write(frame: "DataFrame", name: str, folder: Folder) -> None:
    from imdpbridge._views.html.sweep import sweep_html
    from imdpbridge._views.sweep.plots import plots

    figures = plots(frame)
    with folder.writing() as staging:
        staging.write_text(folder.path / "sweep.csv", csv_text(tables.as_cells(frame)))
        staging.write_text(folder.path / "sweep.tex", tables.as_latex(frame))
        for key, figure in figures.items():
            folder.add_figure(staging, tables.file_stem(key), figure)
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
    folder, every = None if out is None else Folder(Path(out), "sweep", formats), combinations(spec, values)
    rows: dict[int, list[JsonObject]] = {one.number: [{"error": one.error}] for one in every if one.error}
    if len(rows) == len(every):
        raise InputError(every[0].error)
    if folder:
        folder.require_free([*_FILES, *(name for key in values for name in folder.figure_names(tables.file_stem(key)))])
    finished, waiting = Finished(folder.path if folder else None, (suffix, timeout)), []
    for group in grouped(one for one in every if not one.error):
        known = {one.number: own for one in group if (own := finished.rows_of(one))}
        rows |= known if len(known) == len(group) else {}
        waiting += [group] * (len(known) < len(group))
    if folder and suffix:
        _require_free_models((one for group in waiting for one in group), folder.path, suffix)
    if resumed := len(rows) - sum(bool(one.error) for one in every):
        log.info(f"Resumed {resumed:,} of {len(every):,} combinations from {out}.")
    with (
        Workers.opened(workers, cluster, out) as pool,
        track("Sweeping, runs", len(waiting)) as advance,
        closing(_outcomes(waiting, settings, bool(suffix), pool)) as outcomes,
    ):
        for of_one_run in outcomes:
            for outcome in of_one_run:
                rows |= (found := _finish(outcome, folder, suffix))
                if not outcome.has_failed:
                    finished.add({every[number - 1]: one for number, one in found.items()})
            advance()
    frame = tables.frame_of([one.values for one in every], [rows[one.number] for one in every])
    if frame["error"].all():
        raise InputError(f"Every combination failed. The first: {frame['error'].iloc[0]}")
    for message in tables.remarks(frame):
        warn(message)
    if folder:
        _write(frame, spec.name, folder)
    finished.discard()
    return frame
