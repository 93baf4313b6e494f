"""Putting the `npe` abstraction together: estimates, the cells that have no data, and bootstrap resamples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.base import BaseEstimator

from abstraction.assembly import Abstraction, Bootstrap, Layout, RowSource, assemble, assemble_if_room, require_room
from abstraction.borders import FAR, Unrolled
from abstraction.estimation import bandwidths
from abstraction.estimation.kernels import Kernel
from abstraction.imdp import IMDP
from abstraction.methods.npe import plain, recipe, support
from abstraction.methods.npe.latent import Latent, to_latent
from abstraction.methods.npe.motion import EstimatedMotion
from abstraction.methods.npe.plain import PlainEstimate
from abstraction.methods.npe.recipe import Recipe
from abstraction.methods.npe.residual import ResidualEstimate
from abstraction.methods.request import Options, Request
from abstraction.rows import Rows
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import JsonObject
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import Log
from abstraction.sources.simulator import stream
from abstraction.sources.system import transitions_by_action

_DEFAULT_SAMPLES = 20_000
_SMALLEST_RESAMPLE = 0.25
_LARGE_ENTRIES = 1_000_000

Fit = Recipe | PlainEstimate


def resample(data: Log, rng: np.random.Generator) -> Ints:
    """Rows drawn with replacement: singly, or in circular blocks where they follow each other."""
    count = len(data.states)
    length = round(count ** (1 / 3)) if data.continues.mean() > 0.1 else 1
    return ((rng.integers(count, size=(-(-count // length), 1)) + np.arange(length)) % count).ravel()[:count]


def _rows_of(logs: list[Log], seen: Sequence[float], seed: int, number: int, action: int) -> Ints:
    """Those of one resample. Number 0 is the data itself.

    Values that were filled in beyond a limit only repeat the fit, so a resample is smaller by their share.
    """
    data = logs[action]
    if not number:
        return np.arange(len(data.states))
    rows = resample(data, stream(seed, "bootstrap", number, action))
    return rows[: math.ceil(len(rows) * max(seen[action], _SMALLEST_RESAMPLE))]


def _everywhere(layout: Layout) -> Unrolled:
    return layout.borders.unrolled(layout.grid, *np.outer([-FAR, FAR], np.ones(len(layout.grid.axes))))


def _plain_source(layout: Layout, bounds: list[Floats], blank: Mask) -> RowSource:
    return RowSource(partial(plain.rows_of, _everywhere(layout), bounds), layout.grid.size, 1, blank)


def _residual_rows(estimates: list[ResidualEstimate], pieces: list[int] | None, action: int, cells: Ints) -> Rows:
    return estimates[action].rows(cells, pieces)


def _replicate(
    layout: Layout, fits: Sequence[Fit], rows_of: Callable[[int, int], Ints], width: int, blank: Mask, number: int
) -> IMDP:
    estimates, masses = [], []
    for action, fit in enumerate(fits):
        rows = rows_of(number, action)
        if isinstance(fit, Recipe):
            estimates.append(fit.fit(rows))
        else:
            masses.append(replace(fit, states=fit.states[rows], following=fit.following[rows]).at_centres())
    if masses:
        return assemble(layout, _plain_source(layout, masses, blank), None)
    return assemble(layout, RowSource(partial(_residual_rows, estimates, None), width, 1, blank), None)


def _resamples(options: Options, entries: int) -> int:
    fewest = max(math.ceil(options.confidence / (1 - options.confidence) - 1e-9), 10)
    if options.bootstrap and options.bootstrap < fewest:
        raise InputError(f"A confidence of {options.confidence:g} needs abstraction.bootstrap of at least {fewest}.")
    return max(2 * fewest, 100 if entries < _LARGE_ENTRIES else 0) if options.bootstrap is None else options.bootstrap


def _fit_residuals(choose: Callable[[Log], Recipe], data: Log) -> tuple[Recipe, ResidualEstimate]:
    chosen = choose(data)
    return chosen, chosen.fit()


def _residual_source(
    request: Request, mean: "str | BaseEstimator", logs: list[Log], latent: Latent, blank: Mask
) -> tuple[list[tuple[Recipe, ResidualEstimate]], RowSource]:
    options = request.options
    kernel = Kernel(options.kernel)
    choose = partial(
        recipe.choose,
        request.layout.grid,
        latent,
        mean=mean,
        rule=options.bandwidth,
        kernel=kernel,
        seed=request.seed,
    )
    fitted = list(request.workers.compute(partial(_fit_residuals, choose), logs, "Fitting"))
    if any(chosen.is_coarse for chosen, _ in fitted):
        warn("The density has finer detail than its table can hold, so it is smoothed more than the data asks for.")
    known = np.flatnonzero(~blank.all(axis=1))
    some = known[spread_over(len(known), 200)]
    pieces = np.max([estimate.pieces(some, chosen.bandwidths) for chosen, estimate in fitted], axis=0).tolist()
    estimates = [estimate for _, estimate in fitted]
    width = max(estimate.width(some) for estimate in estimates)
    rows = partial(_residual_rows, estimates, pieces)
    return fitted, RowSource(rows, width, math.prod(count + 1 for count in pieces) // 2, blank)


def _assumptions(bootstrap: Bootstrap | None, on_lattice: bool) -> list[str]:
    density = "that is smooth but for the jumps and corners that were found" if on_lattice else "that is smooth"
    system = f"The system is Markov in the stated axes, and has a transition density {density}."
    if bootstrap is None:
        return [system, "The estimated density is taken for the true one."]
    bias = (
        "A more flexible fit and the residuals stand for the bias, and a coarser lattice for the error of this one."
        if on_lattice
        else "It does not see the bias of the fit or of smoothing."
    )
    sampling = f"A bootstrap of {bootstrap.count} resamples stands for the sampling error"
    return [system, f"{sampling}, at {bootstrap.confidence:g} over all cells. {bias}"]


def build(request: Request) -> Abstraction:
    layout, system, options = request.layout, request.system, request.options
    grid, seed, workers, mean = layout.grid, request.seed, request.workers, options.mean()
    as_printed = isinstance(mean, str) and mean == "none"
    require_room(layout, 2 * grid.size if as_printed else 1)
    _resamples(options, 0)
    logs = transitions_by_action(system, options.samples or _DEFAULT_SAMPLES, seed, workers)
    for data, action in zip(logs, system.actions, strict=True):
        support.require_usable(grid, data, action, takes_atoms=not as_printed)
    latent = Latent.none(layout.borders, len(logs))
    if not as_printed:
        logs, latent = to_latent(logs, layout.borders, seed)
    blank = np.column_stack([support.without_data(grid, data.states, latent.steps) for data in logs])
    if blank.all():
        raise InputError("No cell has enough samples near it. Use more samples, or a domain that fits the data.")
    fits: list[Fit]
    fitted: list[tuple[Recipe, ResidualEstimate]] = []
    if as_printed:
        rule, kernel = "scott" if options.bandwidth is None else options.bandwidth, Kernel(options.kernel)
        targets = _everywhere(layout).grid
        plains = [
            PlainEstimate(grid, d.states, d.following, bandwidths.choose(rule, d.states, d.following), kernel, targets)
            for d in logs
        ]
        fits = list(plains)
        source = _plain_source(layout, [fit.enclosure(workers) for fit in plains], blank)
    else:
        fitted, source = _residual_source(request, mean, logs, latent, blank)
        fits = [chosen for chosen, _ in fitted]
    model = assemble_if_room(layout, source, workers)
    estimators = [
        {"action": action, **(fit.describe() if isinstance(fit, Recipe) else {"mean": "none"})}
        | {
            name: [h if h < np.inf else None for h in widths.tolist()]
            for name, widths in zip(("bandwidth_x", "bandwidth_y"), fit.bandwidths, strict=True)
        }
        for action, fit in zip(system.actions, fits, strict=True)
    ]
    details: JsonObject = {
        "source": system.source,
        "samples": sum(len(data.states) for data in logs),
        "estimators": estimators,
    }
    if ties := latent.describe(grid.axes):
        details["ties"] = ties
    entries = model.entries if isinstance(model, IMDP) else _LARGE_ENTRIES
    count, bootstrap = _resamples(options, entries + sum(chosen.bins.size for chosen, _ in fitted) // 2), None
    rows = partial(_rows_of, logs, latent.seen, seed)
    if count:
        unseen = [support.unseen_chance(grid, d.states, fit.bandwidths[0]) for d, fit in zip(logs, fits, strict=True)]
        replicate = partial(_replicate, layout, fits, rows, source.width, blank)
        bootstrap = Bootstrap(replicate, count, options.confidence, np.column_stack(unseen))
        details["confidence"] = options.confidence
    motion: EstimatedMotion | str = 'mean = "none" runs the paper\'s estimator as it was printed'
    if fitted:
        motion = EstimatedMotion(
            layout, fitted, blank, bootstrap, rows, _assumptions(bootstrap, True) + latent.assumptions(grid.axes)
        )
    guarantee = "asymptotic" if bootstrap else "estimate"
    if any(chosen.is_too_rounded for chosen, _ in fitted):
        warn(
            "Rounding is most of what changes from one reading to the next, so the result has no guarantee. "
            "Log more digits, or take longer steps."
        )
        guarantee = "estimate"
    assumptions = _assumptions(bootstrap, False) + latent.assumptions(grid.axes)
    return Abstraction(
        layout, model, guarantee, assumptions, details, blank, encloses=False, bootstrap=bootstrap, motion=motion
    )
