"""From a study to its abstraction."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from abstraction.assembly import Abstraction, Layout, require_room
from abstraction.grid import Grid
from abstraction.imdp import IMDP
from abstraction.lipschitz.constants import Constants
from abstraction.lipschitz.planning import grid_for_error
from abstraction.methods.request import Options, Request
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, suggest
from abstraction.runtime.files import PathLike
from abstraction.runtime.parallel import Workers
from abstraction.runtime.progress import collect_warnings, log, warn
from abstraction.sources.system import System
from checkers.logic.formula import horizon
from exporters.formats.table import format_of
from imdpbridge._jobs.export import save_model
from imdpbridge._study import geometry
from imdpbridge._study.study import Study, as_study


def choose_method(study: Study, method: str | None) -> str:
    given = study._table.system
    method = method or study._table.abstraction.method or ("model" if given.simulator is given.data is None else "npe")
    if method not in METHODS:
        raise InputError(f"No method is called {method!r}. {suggest(method, METHODS)}")
    with study._blamed():
        if study._table.grid is None:
            raise InputError("grid is missing.")
        if not METHODS[method].takes_samples and given.model is None:
            raise InputError(f"the method {method!r} needs [system.model].")
    return method


class _Builder:
    """The Lipschitz constant is estimated at most once, and only if the grid or the method needs it."""

    def __init__(self, study: Study, system: System, seed: int, workers: Workers) -> None:
        self.study, self.table, self.system, self.seed, self.workers = (study, study._table, system, seed, workers)
        self.estimated: Any = None
        horizons = [horizon(asked.formula) for asked in study._properties]
        self.steps = None if None in horizons or not horizons else max(steps or 0 for steps in horizons)

    def constants(self, grid: Grid | None) -> Constants:
        if stated := self.table.lipschitz.bound:
            with self.study._blamed():
                upper = np.tile(geometry.per_axis(self.table, stated, "lipschitz.bound"), (len(self.system.actions), 1))
            claim = f"|d density / d x_j| is at most {', '.join(f'{value:g}' for value in stated)} all over the domain."
            return Constants(upper, "confidence", [claim])
        from imdpbridge._jobs.lipschitz import estimate_for, options_of, require_covering

        if self.estimated is None:
            require_covering(options_of(self.study), self.system.domain)
            self.estimated = estimate_for(self.system, options_of(self.study), self.seed, self.workers)
        if not np.isfinite(self.estimated.range[1]):
            raise InputError("No finite Lipschitz bound could be estimated: the data is too thin, or has no density.")
        return self.estimated._estimate.constants(grid)

    def layout(self) -> Layout:
        study, system, grid = self.study, self.system, self.study._grid
        if grid is None:
            assert self.table.grid is not None and self.table.grid.error is not None
            if self.steps is None:
                raise InputError("grid.error needs step bounds in the property. Give grid.cells or grid.width.")
            lipschitz, actions = self.constants(None).upper.max(axis=0), len(system.actions)
            grid = grid_for_error(
                system.axes, system.domain, study._regions, lipschitz, self.table.grid.error, self.steps, actions
            )
        for name, boxes in study._regions.items():
            if not np.ptp(boxes, axis=2).all(axis=1).any():
                warn(f"The region {name!r} covers no part of the domain.")
        texts = tuple(asked.source for asked in study._properties)
        layout = Layout(grid, study._regions, system.actions, self.table.outside == "unknown", texts)
        require_room(layout, 4)
        return layout

    def request(self, method: str) -> Request:
        given, layout = self.table.abstraction, self.layout()
        options = Options(
            given.samples.get(method),
            given.confidence,
            lambda: self.study._mean,
            given.bandwidth,
            given.kernel,
            given.bootstrap,
            given.rule,
            given.error,
        )
        return Request(
            layout, self.system, options, self.steps, lambda: self.constants(layout.grid), self.seed, self.workers
        )


def abstract(study: Study, system: System, method: str, seed: int, workers: Workers) -> Abstraction:
    if METHODS[method].takes_samples:
        system.check_source()
    builder = _Builder(study, system, seed, workers)
    built = METHODS[method].build(builder.request(method))
    if built.blank is not None and (cells := int(built.blank.any(axis=1).sum())):
        warn(
            f"{cells:,} of {len(built.blank):,} cells have no data for some action, so nothing is known of their steps."
        )
    if builder.estimated:
        built = replace(built, details=built.details | {"lipschitz": builder.estimated.to_dict()})
    return built


def build(
    study: Study | PathLike,
    *,
    output: PathLike | None = None,
    method: str | None = None,
    seed: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
) -> IMDP:
    """The abstraction alone, saved to `output` if that is given. An `npe` model holds no sampling error."""
    study = as_study(study)
    method = choose_method(study, method)
    if output is not None:
        format_of(Path(output))
    with collect_warnings(), Workers.opened(workers, cluster, None if output is None else Path(output).parent) as pool:
        built = abstract(study, study._system(), method, study._seed(seed), pool)
        if output is not None:
            save_model(built.model, output)
    if not built.encloses:
        log.info("This model's own values are an estimate: its intervals lack an error term that 'run' adds.")
    return built.model
