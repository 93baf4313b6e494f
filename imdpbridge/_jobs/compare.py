"""Methods, checkers and the real system, side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abstraction.logs.diagnosis import MEMORY, is_found
from abstraction.logs.log import Log
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Floats, widths
from abstraction.runtime.errors import InputError, NotStaged, ToolError
from abstraction.runtime.files import JsonObject, PathLike, finite_json
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.system.system import System
from checkers import selection
from checkers.lifting import NO_LONG_RUN
from checkers.logic.evaluate import ModelEvaluator
from checkers.logic.formula import Property, queries_in
from checkers.settings import Settings
from checkers.table import CHECKERS
from imdpbridge._jobs.answer import with_model_no_surer
from imdpbridge._jobs.build import choose_method, on_examined, warn_if_width_is_unused
from imdpbridge._jobs.evidence import assumptions, trials
from imdpbridge._jobs.evidence.audit import LoggedRuns
from imdpbridge._jobs.evidence.trials import Monitor
from imdpbridge._jobs.on_log import settings_against_history, solved_on_log
from imdpbridge._jobs.run import Result, as_result
from imdpbridge._jobs.solve import Job, Solved, solve
from imdpbridge._records import CheckerAgreement, ComparisonRecord, Measures
from imdpbridge._results.files import Folder
from imdpbridge._study.study import Spec, Study, spec_of
from imdpbridge._views import summaries

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FALSE_ALARM = 1e-3
# They show an error of about 0.04 in a cell, within seconds.
_RUNS_PER_CELL, _MOST_RUNS = 4000, 2_000_000
# Bounded steps differ by round-off alone. Without a bound, Storm and PRISM stop short of their precision.
_BOUNDED_TOLERANCE, _UNBOUNDED_TOLERANCE = 1e-9, 1e-4


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ComparisonRecord):
    """Methods, checkers and the real system, side by side.

    Attributes:
        property: The probability that was compared.
        evidence: What the bounds were tested on: "simulator", "simulated model" or "held-out log".
        results: Each method's `Result`.
        methods: For each method: its guarantee, widths, contradicted cells, and how well the checkers agree.
        observed: For each method, arrays of shape (cells,): `runs`, `frequency`, and the `low` and `high` end of its
            binomial interval.
        skipped: For each method that did not run, why.
        ok: False if a guarantee is contradicted, if checkers disagree, or if sharpened bounds miss their model's.
        warnings: The warnings of the call.
    """

    results: Mapping[str, Result]

    def to_dict(self) -> JsonObject:
        """What `compare --json` prints."""
        keys = ("property", "ok", "evidence", "methods", "skipped", "warnings")
        return {"format": "imdpbridge-comparison", "version": 1} | finite_json(
            {key: getattr(self, key) for key in keys}
        )

    def figure(self, at: dict[str, float | str] | None = None) -> "Figure":
        """A matplotlib figure: each method's bounds beside what was observed.

        Args:
            at: Values of some axes, by name, at which to slice the grid.
        """
        from imdpbridge._views.figures import of_comparison

        return of_comparison(self, at)

    def __repr__(self) -> str:
        return summaries.of_comparison(self)


def _testable(spec: Spec, from_log: bool) -> Property:
    """The probability behind the first property, in the form that runs of the system can contradict."""
    formula = spec.properties[0]
    if len(spec.properties) > 1:
        warn("The study has several properties, and the first is compared.")
    if formula.query is None:
        raise InputError(
            f"compare needs a probability or a reward, such as P=? [ ... ] or P>=0.9 [ ... ], and has {formula.text}."
        )
    # A log follows whatever strategy was in use, which need not be the best.
    query = replace(formula.query, direction=None if from_log else formula.query.direction, ranges=None)
    letter = "P" if query.is_probability else "S" if query.reward is None else "R"
    label = f"{letter}{query.direction.value if query.direction else ''}=?"
    return (
        formula
        if query == formula.formula
        else replace(formula, formula=query, text=f"{label} of the path in {formula.text}")
    )


def _cross_check(result: Result, formula: Property, settings: Settings) -> dict[str, CheckerAgreement]:
    """Each other checker's greatest distance from the bundled solver on the same model."""
    unbounded = any(query.path.steps is None for query in queries_in(formula.formula))
    tolerance, cells = _UNBOUNDED_TOLERANCE if unbounded else _BOUNDED_TOLERANCE, len(result.lower)
    agreements: dict[str, CheckerAgreement] = {}
    for name in selection.installed(settings)[1:]:
        if result.model is None:
            agreements[name] = {"skipped": "no model of this grid was built"}
            continue
        if any(query.is_long_run for query in formula.queries):
            agreements[name] = {"skipped": NO_LONG_RUN}
            continue
        if formula.has_general_ltl:  # The bundled solver would stand in for it, and agree with itself.
            agreements[name] = {"skipped": "in a study, only the bundled solver takes this LTL"}
            continue
        if result.model.entries > CHECKERS[name].most_entries:
            agreements[name] = {"skipped": f"{result.model.entries:,} entries are too many for it"}
            continue
        try:
            checker = selection.NamedChecker(name, result.model, settings)
            (answer,) = ModelEvaluator(result.model, checker).answers([formula], strategies=False)
        except (InputError, ToolError) as error:
            warn(f"{name} was not compared on the {result.method} model. {error}")
            agreements[name] = {"skipped": str(error)}
            continue
        ours, theirs = (
            np.array([result.imdp_lower, result.imdp_upper]),
            np.array([answer.lower, answer.upper])[:, :cells],
        )
        distance = float((np.abs(widths(ours, theirs)) / np.abs(ours).clip(1, 1e300)).max())
        agreements[name] = {"disagreement": distance, "agrees": distance <= tolerance, "certified": answer.certified}
    return agreements


def _observed(tally: trials.Tally, tests: int) -> dict[str, Floats]:
    risk = FALSE_ALARM / (2 * tests)
    low, high = tally.bounds(risk)
    with np.errstate(invalid="ignore"):
        return {
            "runs": tally.runs.astype(float),
            "frequency": (tally.sure + tally.possible) / 2 / tally.runs,
            "low": low,
            "high": high,
        }


def _measures(
    result: Result, observed: dict[str, Floats], model_based: Result | None, checkers: dict[str, CheckerAgreement]
) -> Measures:
    wrong = np.flatnonzero((observed["low"] > result.upper) | (observed["high"] < result.lower))
    has_own_fit = result.sharpening and result.sharpening.get("by") == "simulation"
    # Otherwise both pairs hold the value of the same dynamics, stated or fitted, so they must meet.
    apart = (result.lower > result.imdp_upper + _BOUNDED_TOLERANCE) | (
        result.upper < result.imdp_lower - _BOUNDED_TOLERANCE
    )
    distance = None
    if model_based is not None:
        distance = float(np.abs(widths(model_based.lower + model_based.upper, result.lower + result.upper)).max() / 2)
    return {
        "guarantee": result.guarantee,
        "mean_width": result.width["mean"],
        "largest_width": result.width["largest"],
        "distance_from_model": distance,
        "seconds": result.timings["total"],
        "cells_tested": int(np.count_nonzero(observed["runs"])),
        "contradictions": [
            {"state": int(cell), "lower": float(result.lower[cell]), "upper": float(result.upper[cell])}
            | {key: float(column[cell]) for key, column in observed.items()}
            for cell in wrong
        ],
        "checkers": checkers,
        "cells_apart_from_imdp": 0 if has_own_fit else int(apart.sum()),
    }


def _tally(
    job: Job,
    system: System,
    held_out: Log | None,
    solved: Solved,
    runs: int | None,
    workers: Workers,
) -> trials.Tally:
    query, grid = job.spec.properties[0].query, solved.partition.grid
    assert query is not None
    if query.is_average or query.is_general_ltl:  # No run can test it, so methods are only compared with each other.
        return trials.Tally.of(np.zeros(0, np.int64), np.zeros((2, 0)), grid.size)
    monitor = Monitor(query, solved.partition, solved.thresholds[0])
    if held_out is not None and solved.estimate and solved.has_memory:
        runs_of = LoggedRuns(trials.at_levels(held_out), monitor)
        return runs_of.by_cell(solved.estimate.window, FALSE_ALARM / grid.size)
    if held_out is not None:
        return trials.logged(trials.at_levels(held_out), monitor)
    per_cell = runs or max(min(_RUNS_PER_CELL, _MOST_RUNS // grid.size), 20)
    return trials.simulated(system, monitor, solved.record.strategy, per_cell, job.seed, workers)


def _solved(job: Job, system: System, workers: Workers, may_be_flat: bool, has_memory: bool) -> Solved:
    solver = solved_on_log if has_memory and not settings_against_history(job) else solve
    try:
        return solver(job, system, workers)
    except NotStaged:
        if not may_be_flat:
            raise
        return solver(replace(job, spec=job.spec.with_abstraction(form="auto", entries=None)), system, workers)


def _compared(
    base: Job, names: Sequence[str], runs: int | None, pool: Workers, spec: Spec, system: System
) -> Comparison:
    settings, held_out = base.settings, None
    findings = assumptions.examined(system)
    has_memory = is_found(findings, MEMORY)
    if has_memory and not settings_against_history(replace(base, method="npe")):
        warn("The log has memory, so of the methods that take samples only npe can keep a guarantee.")
    else:
        assumptions.warn_of_failures(system, findings)
    is_refuted = any(finding.is_clear for finding in findings)
    if system.log is not None and system.step is None:
        kept, held_out = trials.split(system.log)
        system = replace(system, log=kept)
    formula = _testable(spec, held_out is not None)
    results, methods, observed, skipped = {}, {}, {}, {}
    for method in names:
        job = replace(base, spec=replace(spec, properties=[formula]), method=method)
        try:
            solved = _solved(job, system, pool, method != choose_method(spec, None), has_memory)
        except InputError as error:
            # The study's own method must work, and so must a model that it states.
            if not METHODS[method].samples(system) or method == choose_method(spec, None):
                raise
            skipped[method] = str(error)
            continue
        results[method] = as_result(solved.record)
        tally = _tally(job, system, held_out, solved, runs, pool)
        observed[method] = _observed(tally, len(names) * max(int(np.count_nonzero(tally.runs)), 1))
        checkers = _cross_check(results[method], formula, settings)
        methods[method] = _measures(results[method], observed[method], results.get("model"), checkers)
    broken = any(
        (about["contradictions"] or about["cells_apart_from_imdp"]) and about["guarantee"] != "estimate"
        for about in methods.values()
    )
    agreed = all(checker.get("agrees", True) for about in methods.values() for checker in about["checkers"].values())
    as_markov = [method for method, result in results.items() if "history" not in result.details]
    for method in (method for method in as_markov if is_refuted and METHODS[method].samples(system)):
        results[method], methods[method]["guarantee"] = replace(results[method], guarantee="estimate"), "estimate"
    results = {method: with_model_no_surer(result) for method, result in results.items()}
    evidence = "held-out log" if held_out else "simulator" if system.step else "simulated model"
    return Comparison(formula.text, evidence, results, methods, observed, skipped, agreed and not broken, ())


def _write(comparison: Comparison, folder: Folder) -> None:
    from imdpbridge._views.html.pages import comparison_html

    columns: dict[str, Floats] = {}
    for method, result in comparison.results.items():
        of_method = {"lower": result.lower, "upper": result.upper} | comparison.observed[method]
        columns |= {f"{method}_{name}": column for name, column in of_method.items()}
    with folder.writing() as staging:
        folder.add_json(staging, "compare.json", comparison.to_dict())
        folder.add_cells(staging, next(iter(comparison.results.values())).grid, columns)
        folder.add_figure(staging, "compare", comparison.figure())
        if folder.is_free("report.html"):
            staging.write_text(folder.path / "report.html", comparison_html(comparison))


def compare(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    seed: int | None = None,
    runs: int | None = None,
    formats: Sequence[str] = (),
    timeout: float = Settings.timeout,
    prism: PathLike | None = None,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
) -> Comparison:
    """Run every method that the study allows and every installed checker, and test the bounds on the real system.

    With a log and no simulator, the methods get seven tenths of it and are tested on the rest. Right bounds raise an
    alarm once in 1000 comparisons at most.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        out: A folder for `report.html`, `compare.json`, `cells.csv` and the figure.
        seed: In place of the study's seed.
        runs: How many runs to simulate from each cell, under each method's strategy.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        timeout: Seconds allowed for each probability, and for each start of PRISM.
        prism: The PRISM program, if it is not on PATH.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
    """
    spec, settings = spec_of(study), Settings(timeout=timeout, prism=prism)
    # Cells are compared, and most methods could only ignore a past.
    spec = replace(spec, starts={name: box for name, box in spec.starts.items() if name not in spec.pasts}, pasts={})
    base = Job(spec, choose_method(spec, "npe"), "bundled", spec.seed(seed), settings)
    if runs is not None and runs < 1:
        raise InputError(f"The runs for each cell must be at least 1, and are {runs}.")
    selection.installed(settings)
    folder = None if out is None else Folder(Path(out), "compare", formats)
    if folder:
        folder.require_free(["compare.json", "cells.csv", *folder.figure_names("compare")])
    with collect_warnings() as warnings, Workers.opened(workers, cluster, out) as pool:
        if folder and not folder.is_free("report.html"):
            warn(f"{folder.path / 'report.html'} is not a comparison's, so it stays, and no report is written.")
        warn_if_width_is_unused(spec, "compare")
        system = spec.system()
        names = [name for name, method in METHODS.items() if method.source_in(system)]
        sampling = max(names, key=lambda name: METHODS[name].samples(system))
        comparison = on_examined(spec, sampling, base.seed, partial(_compared, base, names, runs, pool))
        comparison = replace(comparison, warnings=tuple(warnings))
        if folder:
            _write(comparison, folder)
    return comparison
