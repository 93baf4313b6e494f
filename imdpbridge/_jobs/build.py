"""From a study to its abstraction."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from abstraction.discretise.abstraction import Abstraction, Errors, Parts
from abstraction.discretise.build import discretised, staged_model
from abstraction.facts import ASYMPTOTIC, ESTIMATE, MEMORY_IGNORED, Assumes, Assumption, Guarantee, in_words
from abstraction.imdp.model import IMDP, guarantee_withdrawn, with_guarantee, with_starts
from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import require_room
from abstraction.lipschitz.constants import grid_for_error
from abstraction.methods.additive.build import DEFAULT_SAMPLES
from abstraction.methods.parts import Structure, structure_of
from abstraction.methods.request import Options, Request
from abstraction.methods.table import METHODS
from abstraction.runtime.arrays import Floats
from abstraction.runtime.calls import Counterexample
from abstraction.runtime.errors import InputError, NoDensity, TooLarge, suggest
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, log, warn
from abstraction.space.borders import Borders
from abstraction.space.edges import WRAP
from abstraction.space.grid import Grid, snapped, with_edges
from abstraction.space.regions import Region, Regions
from abstraction.space.shapes import Shape
from abstraction.system.survey import surveyed
from abstraction.system.system import System
from checkers.logic.formula import longest_horizon, value_functions
from checkers.verifiers.product import factors_of
from exporters.model_files import outputs_for, planned_files
from imdpbridge._jobs.continuity import Smoothness
from imdpbridge._jobs.evidence.assumptions import failed_assumptions, steps_for_a_test, visits_at_random
from imdpbridge._jobs.export import save_model
from imdpbridge._study.dynamics import has_records
from imdpbridge._study.rewards import rewards_of
from imdpbridge._study.schema import SystemTable
from imdpbridge._study.study import Spec, Study, spec_of

# A smaller share of the steps on a box's upper edge moves no answer by much.
_TELLING_TIE = 0.005

Made = TypeVar("Made")

_SOURCES = {
    "model": "a stated mean with a distribution of noise",
    "recorded noise": "a stated mean with recorded noise",
    "log": "a log",
    "simulator": "a simulator",
}


def _warn_of_ties(name: str, boxes: Floats, system: System) -> None:
    for axis, ties in system.ties.items():
        for edge in set(boxes[:, axis, 1].tolist()) - {*boxes[:, axis, 0].tolist(), system.domain[axis, 1]}:
            if ties.get(edge, 0) >= _TELLING_TIE:
                along = system.axes[axis]
                warn(
                    f"{ties[edge]:.1%} of the next values of {along} are exactly {edge:g}. A box leaves out its upper "
                    f'edge, so they are not in {name!r}. To count them, write the region as in "{along} <= {edge:g}".'
                )


def _unlimited(spec: Spec, name: str, system: System) -> Floats:
    """A region's boxes, without end along the axes that they leave out. The study does not say where they stop."""
    is_left_out = [[axis not in box for axis in system.axes] for box in spec.table.regions[name]]
    is_free = np.reshape(is_left_out, (-1, len(system.axes), 1)).astype(bool) & system.edges.is_open
    return np.where(is_free, [-np.inf, np.inf], spec.regions[name])


def _places_of(spec: Spec, system: System) -> tuple[dict[str, Region], Borders]:
    by_name: dict[str, Region] = {}
    for name, boxes in spec.regions.items():
        _warn_of_ties(name, boxes, system)
        stated, unlimited = system.edges.region(boxes), _unlimited(spec, name, system)
        is_doubtful = spec.table.outside == "unknown" and not np.array_equal(unlimited, boxes)
        by_name[name] = replace(stated, doubtful=system.edges.region(unlimited).boxes) if is_doubtful else stated
    by_name |= {name: Shape(condition, system.axes, system.edges) for name, condition in spec.conditions.items()}
    regions = {name: by_name[name] for name in (*spec.table.regions, *by_name)}
    borders = Borders.of(system.edges, regions)
    for name, region in regions.items():
        is_curved = region.boxes is None
        is_within = len(region.outline()) if is_curved else np.any(region.cover(list(system.edges.inside)))
        if not is_within and not borders.labels[name].any():
            warn(f"The region {name!r} covers no part of the domain{', or next to none' * is_curved}.")
    return regions, borders


def _fitted_to(grid: Grid, spec: Spec, regions: Mapping[str, Region]) -> Grid:
    """Where round-off keeps a cell's edge from a region's, the cell's gives way, unless the study states it."""
    assert spec.table.grid is not None
    boxes = np.concatenate([grid.domain[None], *(one.boxes for one in regions.values() if one.boxes is not None)])
    stated = spec.table.grid.edges or {}
    along = enumerate(zip(grid.axes, grid.edges, strict=True))
    return with_edges(
        grid, [edges if name in stated else snapped(edges, boxes[:, at].ravel()) for at, (name, edges) in along]
    )


def _default_method(given: SystemTable) -> str:
    if given.simulator is given.data is None:
        return "additive" if has_records(given.model) else "model"
    return "npe"


def choose_method(spec: Spec, method: str | None) -> str:
    given = spec.table.system
    method = method or spec.table.abstraction.method or _default_method(given)
    if method not in METHODS:
        raise InputError(f"No method is called {method!r}. {suggest(method, METHODS)}")
    with spec.blamed():
        if spec.table.grid is None:
            raise InputError("grid is missing.")
        if not METHODS[method].takes_samples and given.model is None:
            raise InputError(f"the method {method!r} needs [system.model].")
        if METHODS[method].takes_samples and spec.table.uncertain_constants() and given.simulator is given.data is None:
            raise InputError(f"a constant with a range has no samples, so it needs the method 'model', not {method!r}.")
    return method


def _grid_for_error(spec: Spec, system: System, regions: Regions, smoothness: Smoothness) -> Grid:
    assert spec.table.grid is not None and spec.table.grid.error is not None
    if (steps := longest_horizon(spec.properties)) is None:
        raise InputError("grid.error needs step bounds in the property. Give grid.cells or grid.width.")
    lipschitz, actions = smoothness.constants(None).upper.max(axis=0), len(system.actions)
    return grid_for_error(system.axes, system.domain, regions, lipschitz, spec.table.grid.error, steps, actions)


def partition_of(spec: Spec, system: System, smoothness: Smoothness) -> Partition:
    regions, borders = _places_of(spec, system)
    outlines = {name: region.outline() for name, region in regions.items() if region.boxes is not None}
    grid = _fitted_to(spec.grid, spec, regions) if spec.grid else _grid_for_error(spec, system, outlines, smoothness)
    texts, outside_unknown = tuple(formula.source for formula in spec.properties), spec.table.outside == "unknown"
    with spec.blamed():
        rewards = rewards_of(spec.table, system, grid, spec.properties)
    partition = Partition(
        rewards=rewards,
        grid=grid,
        regions=regions,
        borders=borders,
        actions=system.actions,
        outside_unknown=outside_unknown,
        properties=texts,
        inputs=system.inputs,
    )
    require_room(partition, 4)
    return partition


def _options(spec: Spec, method: str) -> Options:
    given = spec.table.abstraction
    return Options(
        samples=given.samples.get(method),
        confidence=given.confidence,
        mean=spec.mean,
        bandwidth=given.bandwidth,
        kernel=given.kernel,
        bootstrap=given.bootstrap,
        rule=given.rule,
        error=given.error,
        sharpen=given.sharpen,
        run_steps=given.run_steps,
        form=given.form,
    )


def on_examined(spec: Spec, method: str, seed: int, work: Callable[[Spec, System], Made]) -> Made:
    """What the `work` gives for the study and its system, with the edges that samples show if the method takes any.

    One step past such an edge ends that guess, and the work starts again.
    """
    system = spec.system()
    if METHODS[method].source_in(system) is None:
        others = " or ".join(f'"{name}"' for name, other in METHODS.items() if other.source_in(system))
        needs = " or ".join(_SOURCES[source] for source in METHODS[method].sources)
        raise InputError(f"The method {method!r} needs {needs}. For this study, take method = {others}.")
    if not METHODS[method].samples(system):
        return work(spec, system)
    system.check_source()
    counterexamples: list[Counterexample] = []
    while True:
        try:
            with collect_warnings() as warnings:
                guessed = surveyed(system, seed, counterexamples)
                made = work(spec.with_wraps(guessed.edges.of_kind(WRAP)), guessed)
        except Counterexample as found:
            counterexamples.append(found)
            warn(f"{found.message}. So steps can leave by that end, though the first samples showed none that did.")
        else:
            for message in warnings:
                warn(message, again=False)
            return made


def _guesses(spec: Spec, system: System) -> list[Assumption]:
    """The assumptions on edges that the samples suggest, and the study does not state."""
    return [
        Assumption(Assumes.EDGE_WRAPS if kind == WRAP else Assumes.EDGE_CLIPS, name)
        for (name, stated), kind in zip(spec.table.state.items(), system.kinds, strict=True)
        if kind != stated.edge
    ]


def _of_parts_alone(request: Request, structure: Structure) -> Abstraction:
    """An abstraction with no fit over all axes, which would serve nothing if every property is a product."""
    system, options = structure.request.system, request.options
    samples = sum(len(data.states) for data in system.drawn) or options.samples or DEFAULT_SAMPLES
    return Abstraction(
        partition=request.partition,
        why_no_model="Only small groups of axes were estimated. abstraction.form asks for a model of all.",
        guarantee=Guarantee(ASYMPTOTIC),
        details={"source": request.system.source, "samples": samples, "confidence": options.confidence},
        errors=Errors(are_enclosed=False),
        samples=system.drawn,
    )


def _built(spec: Spec, request: Request, method: str) -> Abstraction:
    request, structure = structure_of(request, METHODS[method], spec.parents())
    partition, may_go_without = request.partition, not request.needs_model and request.options.form == "auto"
    if (
        structure
        and structure.is_sampled
        and may_go_without
        and all(factors_of(formula, partition, structure.dependence) for formula in spec.properties)
    ):
        abstraction = _of_parts_alone(request, structure)
    else:
        abstraction = METHODS[method].build(request)
        if abstraction.kernel:
            abstraction = discretised(abstraction, request, request.options.form, structure.axes() if structure else ())
    if structure is None:
        return abstraction
    details = abstraction.details | {"depends_on": structure.dependence.described(partition.grid.axes)}
    return replace(abstraction, details=details, parts=Parts(structure.dependence, structure.abstraction_of))


def abstract(
    spec: Spec,
    system: System,
    method: str,
    seed: int,
    workers: Workers,
    needs_model: bool = False,
    wants_model: bool = True,
) -> Abstraction:
    """The abstraction of a system from `on_examined`.

    Unless it `needs_model`, it may have none where sharpening can do without. Unless it `wants_model`, its kernel is
    not discretised.
    """
    smoothness = Smoothness(spec, system, seed, workers)
    partition = partition_of(spec, system, smoothness)
    request = Request(
        partition=partition,
        system=system,
        options=_options(spec, method),
        steps=longest_horizon(spec.properties),
        value_functions=value_functions(spec.properties),
        mean_bounds=partial(spec.mean_bounds, system.actions),
        constants=partial(smoothness.constants, partition.grid),
        continuity=partial(smoothness.continuity, partition.grid),
        seed=seed,
        workers=workers,
        starts=list(spec.starts.values()),
        wants_model=wants_model,
        needs_model=needs_model or not spec.table.abstraction.sharpen,
    )
    try:
        abstraction = _built(spec, request, method)
    except NoDensity as error:
        raise InputError(system.advice or str(error)) from None
    if system.advice:
        warn(system.advice)
    if abstraction.without_data is not None and (cells := int(abstraction.without_data.any(axis=1).sum())):
        warn(
            f"{cells:,} of {len(abstraction.without_data):,} cells have no data for some action, "
            "so nothing is known of their steps."
        )
    abstraction = replace(abstraction, guarantee=abstraction.guarantee.assuming(*_guesses(spec, system)))
    if abstraction.model:
        model = with_guarantee(abstraction.model, abstraction.model_guarantee())
        abstraction = replace(abstraction, model=with_starts(model, spec.starts))
    return replace(abstraction, details=abstraction.details | smoothness.details)


def warn_if_width_is_unused(spec: Spec, command: str) -> None:
    if spec.table.abstraction.width:
        warn(f"Only run and sweep sample up to abstraction.width. {command} takes abstraction.samples as it is.")


def _tested_on_log(model: IMDP, spec: Spec, system: System) -> IMDP:
    """The model with no more of a guarantee than the direct tests of its log allow."""
    from abstraction.logs.diagnosis import MEMORY, is_found
    from imdpbridge._jobs.evidence import assumptions

    findings = assumptions.examined(system)
    assumptions.warn_of_one_action(system, spec.properties, findings)
    assumptions.warn_of_failures(system, findings)
    if is_found(findings, MEMORY):
        if spec.table.abstraction.history != 0:
            raise InputError(
                "The log has memory, which a model on this grid cannot hold. Add a previous axis, or use 'imdpbridge "
                "run'. With abstraction.history = 0 the model takes the log for a Markov chain, and has no guarantee."
            )
        return with_guarantee(model, MEMORY_IGNORED)
    if any(finding.is_clear for finding in findings):
        return guarantee_withdrawn(model, "the log fails a test for drift or an ignored input")
    if system.log and "tests" in system.log.reading:
        return guarantee_withdrawn(model, "the steps that the log lacks depend on the state")
    return model


def _tested_on_simulator(model: IMDP, abstraction: Abstraction, system: System, seed: int) -> IMDP:
    """The model, with no guarantee if an assumption fails where runs dwell. Only a staged one rests on the links."""
    steps, parts = steps_for_a_test(abstraction.details["samples"]), abstraction.parts
    dependence = parts.dependence if parts and model.stages > 1 else None
    try:
        visits = visits_at_random(system, steps, seed)
        failure = next(failed_assumptions(system, visits, steps, seed, abstraction.additive, dependence), "")
    except InputError as error:
        failure = str(error)
    if not failure:
        return model
    warn(f"{failure} The model has no guarantee.")
    return guarantee_withdrawn(model, "the simulator fails a test where its runs dwell")


def _model(method: str, seed: int, workers: Workers, spec: Spec, system: System) -> IMDP:
    stated = spec.table.abstraction
    abstraction = abstract(spec, system, method, seed, workers, needs_model=True, wants_model=stated.form != "staged")
    model = staged_model(abstraction, spec.starts, stated.entries) if stated.form == "staged" else abstraction.model
    if model is None:
        raise TooLarge(abstraction.why_no_model)
    if (source := METHODS[method].source_in(system)) == "simulator" and model.guarantee != ESTIMATE:
        return _tested_on_simulator(model, abstraction, system, seed)
    return _tested_on_log(model, spec, system) if source == "log" else model


def most_file_rewards(spec: Spec) -> int:
    """How many rewards the files of its model may have. One that varies over a cell is written as two."""
    names = {query.reward for one in spec.properties for query in one.queries} - {None}
    return 2 * len({*spec.table.rewards, *names})


def build(
    study: Study | PathLike,
    *,
    output: PathLike | None = None,
    method: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
    force: bool = False,
) -> IMDP:
    """Build the abstraction alone. Its `guarantee` says what its own values are worth.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        output: A file to store the model in, exactly. The suffix names the format.
        method: "model", "additive", "empirical" or "npe", in place of the study's method.
        seed: In place of the study's seed.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
        force: Replace files that imdpbridge did not write, or that have been changed since.
    """
    spec = spec_of(study)
    method = choose_method(spec, method)
    if output is not None:
        outputs_for(Path(output), force).require_free(planned_files(Path(output), most_file_rewards(spec)))
    with collect_warnings(), Workers.opened(workers, cluster, None if output is None else Path(output).parent) as pool:
        warn_if_width_is_unused(spec, "build")
        model = on_examined(spec, method, spec.seed(seed), partial(_model, method, spec.seed(seed), pool))
        if output is not None:
            save_model(model, output, force=force)
    log.info(f"Guarantee on the real system: {in_words(model._guarantee)}.")
    return model
