"""From a study to bounds on the real system, cell by cell; and to a new property's, from the kernel that they keep."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from abstraction.discretise.abstraction import Abstraction
from abstraction.facts import ESTIMATE, Advice, Guarantee, Refusal, Remedy
from abstraction.imdp.model import with_rewards
from abstraction.runtime.arrays import Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject, PathLike, blaming
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, warn
from abstraction.space.edges import WRAP, with_tops_wrapped
from abstraction.space.grid import points_on
from checkers.settings import Settings
from imdpbridge._jobs.answer import answered, answered_on_examined, at_stated_confidence, with_model_no_surer
from imdpbridge._jobs.build import choose_method, partition_of
from imdpbridge._jobs.check import Bounds
from imdpbridge._jobs.confirm import Confirmation, confirm
from imdpbridge._jobs.continuity import Smoothness
from imdpbridge._jobs.saved import saved_spec, saved_system, why_no_kernel
from imdpbridge._jobs.solve import Job, solve
from imdpbridge._records import ResultRecord, checked_at, joined, parts_of, with_advice, wraps_of
from imdpbridge._results.files import Folder, planned_files, read_result, result_json, write_result
from imdpbridge._study.properties import labelled_by_cell
from imdpbridge._study.recorded import recorded_system
from imdpbridge._study.study import Study, spec_of
from imdpbridge._views import summaries

_AGAIN = Advice(Remedy.RUN_AGAIN)


def _on_saved_model(job: Job, result: ResultRecord, missing: Refusal, workers: Workers) -> ResultRecord:
    """An interval MDP that encloses the system bounds any property, though less tightly."""
    guarantee = result.model._guarantee if result.model else None
    if result.model is None or result.grid is None or guarantee is None or guarantee.kind == ESTIMATE:
        raise InputError(f"This result cannot answer another property, since {missing}. {_AGAIN}")
    warn(f"The bounds are those of the saved interval MDP, and are not sharpened, since {missing}. {_AGAIN}")
    spec, system = replace(job.spec, grid=result.grid), recorded_system(job.spec, None, with_model=False)
    kinds = tuple(WRAP if wraps else kind for wraps, kind in zip(wraps_of(result), system.edges.kinds, strict=True))
    system = replace(system, actions=tuple(action or None for action in result.model.actions_of(0)), kinds=kinds)
    partition = replace(partition_of(spec, system, Smoothness(spec, system, job.seed, workers)), grid=result.grid)
    atoms = {name: atom for formula in spec.properties for name, atom in formula.atoms}
    model = labelled_by_cell(result.model, result.grid, atoms)
    model = with_rewards(model, partition.rewards_on(model))
    abstraction = Abstraction(
        partition=replace(partition, actions=tuple(result.model.actions_of(0))),
        model=replace(model, properties=partition.properties),
        # The last assumption is about leaving, and each result adds its own.
        guarantee=Guarantee.given(guarantee.kind, guarantee.assumptions[:-1]),
        details={key: value for key, value in result.details.items() if key not in ("staged", "simulation")},
        source=missing,
    )
    return joined(with_advice(part, _AGAIN) for part in parts_of(solve(job, system, workers, abstraction).record))


def _no_surer_than(saved: ResultRecord, record: ResultRecord) -> ResultRecord:
    """What made the saved result lose its guarantee may be evidence that is no longer at hand."""
    parts = [replace(part, details=part.details | {"source": saved.details["source"]}) for part in parts_of(record)]
    if saved.guarantee == ESTIMATE and saved.certified and record.guarantee != ESTIMATE:
        warn("The saved result has no guarantee, so nor has this one.")
        parts = [replace(part, guarantee=ESTIMATE) for part in parts]
    return with_model_no_surer(joined(parts))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Bounds, ResultRecord):
    """Bounds on the real system, from any point of each cell.

    It has all that `Bounds` has, with an entry for each cell in place of each state.

    Attributes:
        imdp_lower: The checker's lower value on `model` itself, shape (cells,).
        imdp_upper: Its upper value, shape (cells,).
        leave_lower: The model's least chance of leaving the domain within the horizon, shape (cells,).
        leave_upper: Its greatest chance, shape (cells,).
        guarantee: What `lower` and `upper` are worth: "sound", "confidence", "asymptotic" or "estimate".
        assumptions: What the guarantee rests on, a sentence each.
        starts: For each of the study's starts, its `lower` and `upper` bound, and its `verdict` where that applies.
            A point may have `simulated`: the `lower` and `upper` end of an exact interval from that many `runs`, and
            its `confidence`. On a log each has `observed`: the `frequency` among the log's own `runs` from near there,
            and the `lower` and `upper` end of its interval at that `confidence`, for so many `independent_runs`.
        width: The `mean` and the `largest` width, the shares of `sampling` and of the `grid` in the mean, and `advice`.
            In a sharpened result the grid's share is split into `lattice`, `variation`, `actions` and any `outside`.
            Where leaving the domain is much of the width, `leaving` has a sentence with the remedies.
            For LTL that is neither co-safe nor safety, `almost_sure` is the share of the domain with `lower` exactly 1.
        sharpening: The last lattice's `boxes` and `degrees` along each axis, why refining `stopped` ("precision",
            "stalled" or "budget"), and whether it went `by` "polynomials", "planes", "tails", "simulation" of a log's
            fit, or whole "runs"; for the last two the number of `runs`, and for the last their `steps`. Or the `reason`
            that there was none. None in a stored result that lacks it.
        method: The method that built the model.
        seed: The seed in force.
        details: What the method found, such as the number of samples and the fitted estimators. It has `history` if the
            bounds are averages over the pasts of a log with memory.
        settings: Every key of the study, with the value in force.
        versions: The versions of imdpbridge and of the libraries that it used.
        timings: Seconds, by phase.
        model: The `IMDP`. None if the grid is too fine for one, and then the `imdp_` and `leave_` arrays are NaN.
    """

    guarantee: str
    _study_text: str | None = None

    def __post_init__(self) -> None:
        if self.guarantee != ESTIMATE:
            super().__post_init__()

    def at(self, points: ArrayLike) -> tuple[Floats, Floats]:
        """The bounds from single points. In a sharpened result they are tighter than those of the points' cells.

        Args:
            points: Points of the domain, shape (n, axes), or (axes,) for one.

        Returns:
            The lower and the upper bounds, each of shape (n,).
        """
        assert self.grid is not None
        rows = points_on(self.grid, points, "The points")
        beyond = self.grid.locate(rows) == self.grid.size
        if beyond.any():
            raise InputError(f"The point {rows[np.argmax(beyond)].tolist()} is outside the domain.")
        return checked_at(self, with_tops_wrapped(rows, self.grid.domain, wraps_of(self)))

    def ask(
        self,
        property: str | PathLike | Sequence[str],
        *,
        out: PathLike | None = None,
        formats: Sequence[str] = (),
        timeout: float = Settings.timeout,
        workers: int | None = None,
    ) -> "Result":
        """Answer another property from the same kernel: sharpened, under the same guarantee, and with no new samples.

        It never runs the study's code. Where the kernel would need that, or fresh runs, it warns and gives the bounds
        of the interval MDP, or refuses if those have no guarantee.

        Args:
            property: A formula, a list of formulas, or a `.props` file.
            out: A folder to save the new result in.
            formats: "pdf" or "svg", for figures in those formats as well as PNG.
            timeout: Seconds allowed for each probability.
            workers: How many cores to use. By default, all.
        """
        texts = [os.fspath(property)] if isinstance(property, str | os.PathLike) else list(property)
        if not texts:
            raise InputError("No property was given.")
        with blaming("The saved result"):
            gone = {name: text for name, text in self.settings.get("automata", {}).items() if not Path(name).exists()}
            precision, search = self.settings["precision"], self.details.get("sample_sizes")
        spec, missing = saved_spec(self, texts, gone).with_abstraction(sharpen=True), why_no_kernel(self)
        job = Job(spec, self.method, "auto", self.seed, Settings(precision, timeout))
        folder = None if out is None else Folder(Path(out), "run", formats)
        if folder:
            folder.require_free(planned_files(folder, spec.properties))
        with collect_warnings() as warnings, Workers.opened(workers, None, None) as pool:
            for name, _ in sorted(spec.automata.items() & gone.items()):
                warn(f"There is no file {name} here, so the automaton is the one that the saved result has.")
            if missing:
                record = _on_saved_model(job, self, missing, pool)
            else:
                record = answered(job, saved_system(self, spec), pool)
            record = at_stated_confidence(record, search) if search else record
            record = replace(_no_surer_than(self, record), warnings=tuple(warnings))
            if folder:
                write_result(record, None, folder)
        return as_result(record)

    def confirm(
        self,
        *,
        out: PathLike | None = None,
        checker: str = "auto",
        entries: float | None = None,
        closed_loop: bool = False,
        timeout: float = Settings.timeout,
        prism: PathLike | None = None,
        workers: int | None = None,
    ) -> Confirmation:
        """Have Storm or PRISM check a staged model of the same kernel, and compare their bounds with these.

        It never runs the study's code. Where the kernel would need that, or fresh runs, the tool gets `model`.

        Args:
            out: A folder for the model, its properties, a stormpy script and a README. They need no imdpbridge.
            checker: "storm" or "prism". "auto" is the first of them that is installed.
            entries: The most that the model may have. By default 10 million for Storm, and 4 million for PRISM.
            closed_loop: Check the chain under the strategy, for the first property that has one.
            timeout: Seconds allowed for the tool.
            prism: The PRISM program, if it is not on PATH.
            workers: How many cores to use. By default, all.
        """
        return confirm(self, out, checker, entries, closed_loop, Settings(timeout=timeout, prism=prism), workers)

    def to_dict(self) -> JsonObject:
        """What `run --json` prints, and `result.json` holds."""
        return result_json(self, self._study_text)

    def save(self, folder: PathLike, formats: Sequence[str] = ()) -> None:
        """Write all that `imdpbridge run` writes.

        Args:
            folder: Where to write. Only files that an earlier run wrote are replaced.
            formats: "pdf" or "svg", for figures in those formats as well as PNG.
        """
        write_result(self, self._study_text, Folder(Path(folder), "run", formats))

    @classmethod
    def load(cls, folder: PathLike) -> "Result":
        """Read a saved result. That runs no code.

        Args:
            folder: The folder, or its `result.json`.
        """
        return as_result(*read_result(Path(folder)))

    def __repr__(self) -> str:
        return summaries.of_result(self)

    def _repr_html_(self) -> str:
        from imdpbridge._views.html.pages import notebook_html

        return notebook_html(self)


def as_result(record: ResultRecord, study_text: str | None = None) -> Result:
    return replace(Result(**vars(record), _study_text=study_text), further=tuple(map(as_result, record.further)))


def run(
    study: Study | PathLike,
    *,
    out: PathLike | None = None,
    method: str | None = None,
    checker: str = "auto",
    seed: int | None = None,
    formats: Sequence[str] = (),
    precision: float = Settings.precision,
    timeout: float = Settings.timeout,
    prism: PathLike | None = None,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
    sharpen: bool | None = None,
) -> Result:
    """Build the abstraction, check the study's property, and put the bounds on the grid.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        out: A folder to save the result in. Interrupted sampling resumes from there.
        method: "model", "additive", "empirical" or "npe", in place of the study's method.
        checker: "auto", "bundled", "storm" or "prism".
        seed: In place of the study's seed.
        formats: "pdf" or "svg", for figures in those formats as well as PNG.
        precision: The width to which the checker encloses unbounded values.
        timeout: Seconds allowed for each probability, and for each start of PRISM.
        prism: The PRISM program, if it is not on PATH.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
        sharpen: In place of the study's `abstraction.sharpen`. False leaves the bounds as the interval MDP gives them.
    """
    spec = spec_of(study) if sharpen is None else spec_of(study).with_abstraction(sharpen=bool(sharpen))
    job = Job(spec, choose_method(spec, method), checker, spec.seed(seed), Settings(precision, timeout, prism))
    folder = None if out is None else Folder(Path(out), "run", formats)
    if folder:
        folder.require_free(planned_files(folder, spec.properties))
    with collect_warnings() as warnings, Workers.opened(workers, cluster, out) as pool:
        record = replace(answered_on_examined(job, pool), warnings=tuple(warnings))
        if folder:
            write_result(record, spec.text, folder)
    return as_result(record, spec.text)
