"""From a study to its abstraction."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from abstraction.assembly import Abstraction, require_room
from abstraction.grid import Grid
from abstraction.imdp import IMDP
from abstraction.layout import Layout
from abstraction.lipschitz.constants import Constants
from abstraction.lipschitz.planning import grid_for_error
from abstraction.methods.request import Options, Request
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, TooLarge, suggest
from abstraction.runtime.files import JsonObject, PathLike
from abstraction.runtime.parallel import DaskCluster, Workers
from abstraction.runtime.progress import collect_warnings, log, warn
from abstraction.sources.survey import surveyed
from abstraction.sources.system import System
from checkers.logic.formula import horizon
from exporters.formats.table import format_of
from imdpbridge._jobs.export import save_model
from imdpbridge._jobs.places import places_of
from imdpbridge._study.spec import Spec
from imdpbridge._study.study import Study, spec_of

if TYPE_CHECKING:
    from abstraction.lipschitz.estimate import Estimate


def choose_method(spec: Spec, method: str | None) -> str:
    given = spec.table.system
    method = method or spec.table.abstraction.method or ("model" if given.simulator is given.data is None else "npe")
    if method not in METHODS:
        raise InputError(f"No method is called {method!r}. {suggest(method, METHODS)}")
    with spec.blamed():
        if spec.table.grid is None:
            raise InputError("grid is missing.")
        if not METHODS[method].takes_samples and given.model is None:
            raise InputError(f"the method {method!r} needs [system.model].")
    return method


class _Builder:
    """The Lipschitz constant is estimated at most once, and only if the grid or the method needs it."""

    def __init__(self, spec: Spec, system: System, seed: int, workers: Workers) -> None:
        self.spec, self.table, self.system, self.seed, self.workers = spec, spec.table, system, seed, workers
        self.details: JsonObject = {}
        horizons = [horizon(asked.formula) for asked in spec.properties]
        self.steps = None if None in horizons or not horizons else max(steps or 0 for steps in horizons)

    @cached_property
    def estimate(self) -> "Estimate":
        from abstraction.lipschitz.estimate import estimate_for
        from imdpbridge._results.lipschitz import lipschitz_result

        if self.system.silent or self.system.copies or self.system.has_flat_noise:
            raise InputError(
                f"No finite Lipschitz bound exists: the system has no density, since {self.system.why_no_density}. "
                "The methods npe and model need none, on a grid of cells or width."
            )
        options = self.spec.lipschitz_options()
        options.require_covering(self.system.domain)
        found = estimate_for(self.system, options, self.seed, self.workers)
        if not np.isfinite(found.high).all():
            raise InputError(
                "No finite Lipschitz bound could be estimated: the data is too thin, or has no density. "
                "The method npe needs none, on a grid of cells or width."
            )
        self.details["lipschitz"] = lipschitz_result(self.system, options, found, self.seed).to_dict()
        return found

    def constants(self, grid: Grid | None) -> Constants:
        stated = self.spec.lipschitz_bound()
        if stated is None:
            return self.estimate.constants(grid)
        listed = ", ".join(f"{value:g}" for value in self.table.lipschitz.bound or [])
        claim = f"|d density / d x_j| is at most {listed} all over the domain."
        return Constants(np.tile(stated, (len(self.system.actions), 1)), "confidence", [claim])

    def layout(self) -> Layout:
        spec, system, grid = self.spec, self.system, self.spec.grid
        regions, shapes, borders = places_of(spec, system)
        if grid is None:
            assert self.table.grid is not None and self.table.grid.error is not None
            if self.steps is None:
                raise InputError("grid.error needs step bounds in the property. Give grid.cells or grid.width.")
            lipschitz, actions = self.constants(None).upper.max(axis=0), len(system.actions)
            grid = grid_for_error(
                system.axes, system.domain, regions, lipschitz, self.table.grid.error, self.steps, actions
            )
        texts = tuple(asked.source for asked in spec.properties)
        layout = Layout(
            grid, regions, borders, system.actions, self.table.outside == "unknown", texts, system.inputs, shapes
        )
        require_room(layout, 4)
        return layout

    def request(self, method: str) -> Request:
        given, layout = self.table.abstraction, self.layout()
        options = Options(
            given.samples.get(method),
            given.confidence,
            self.spec.mean,
            given.bandwidth,
            given.kernel,
            given.bootstrap,
            given.rule,
            given.error,
        )
        return Request(
            layout, self.system, options, self.steps, lambda: self.constants(layout.grid), self.seed, self.workers
        )


def examined(system: System, method: str, seed: int) -> System:
    """A method that takes samples goes by the edges that they show."""
    if not METHODS[method].takes_samples:
        return system
    system.check_source()
    return surveyed(system, seed)


def abstract(spec: Spec, system: System, method: str, seed: int, workers: Workers) -> Abstraction:
    """`system` is as `examined` gave it."""
    builder = _Builder(spec, system, seed, workers)
    built = METHODS[method].build(builder.request(method))
    if built.blank is not None and (cells := int(built.blank.any(axis=1).sum())):
        warn(
            f"{cells:,} of {len(built.blank):,} cells have no data for some action, so nothing is known of their steps."
        )
    return replace(built, details=built.details | builder.details)


def build(
    study: Study | PathLike,
    *,
    output: PathLike | None = None,
    method: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: "DaskCluster | None" = None,
) -> IMDP:
    """Build the abstraction alone. The intervals of an `npe` model hold no sampling error.

    Args:
        study: A `Study`, a study file, or a folder that has `study.toml`.
        output: A file to store the model in, exactly. The suffix names the format.
        method: "model", "empirical" or "npe", in place of the study's method.
        seed: In place of the study's seed.
        workers: How many cores to use. By default, all.
        cluster: A Dask client, cluster or address to sample and build on.
    """
    spec = spec_of(study)
    method = choose_method(spec, method)
    if output is not None:
        format_of(Path(output))
    with collect_warnings(), Workers.opened(workers, cluster, None if output is None else Path(output).parent) as pool:
        system = examined(spec.system(), method, spec.seed(seed))
        built = abstract(spec, system, method, spec.seed(seed), pool)
        if system.from_log and METHODS[method].takes_samples:
            from imdpbridge._jobs.evidence import assumptions

            assumptions.tested(system, spec.properties)
        if isinstance(built.model, TooLarge):
            raise built.model
        if output is not None:
            save_model(built.model, output)
    if not built.encloses:
        log.info("This model's own values are an estimate: its intervals lack an error term that 'run' adds.")
    return built.model
