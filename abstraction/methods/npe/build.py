"""Putting the `npe` abstraction together: estimates, the cells that have no data, and bootstrap resamples."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator

from abstraction.assembly import Abstraction, Bootstrap, Layout, Rows, RowSource, assemble, require_room
from abstraction.estimation import bandwidths
from abstraction.estimation.kernels import Kernel
from abstraction.grid import Grid
from abstraction.imdp import IMDP
from abstraction.methods.npe import plain, recipe
from abstraction.methods.npe.plain import PlainEstimate
from abstraction.methods.npe.recipe import Recipe
from abstraction.methods.npe.residual import ResidualEstimate
from abstraction.methods.request import Options, Request
from abstraction.runtime.arrays import Floats, Ints, Mask, spread_over
from abstraction.runtime.errors import InputError
from abstraction.runtime.progress import warn
from abstraction.sources.logs.log import Log
from abstraction.sources.simulator import stream
from abstraction.sources.system import transitions_by_action

_FEWEST_SAMPLES, _DEFAULT_SAMPLES = 30, 20_000
_NEIGHBOURS = 5
_LARGE_ENTRIES = 1_000_000

Fit = Recipe | PlainEstimate


def _require_usable(grid: Grid, data: Log, action: str | None) -> None:
    which = "" if action is None else f" for action {action!r}"
    if len(data.states) < _FEWEST_SAMPLES:
        raise InputError(
            f"There are {len(data.states)} transitions{which} in the domain, and npe needs {_FEWEST_SAMPLES}."
        )
    for axis, before, after in zip(grid.axes, data.states.T, data.following.T, strict=True):
        if np.ptp(before) == 0 or np.ptp(after) == 0:
            raise InputError(f"{axis!r} is constant{which}, so it has no density. Take that axis out of the state.")
        values, counts = np.unique(after, return_counts=True)
        if counts.max() > len(after) / 2 or (after == before).mean() > 0.8:
            how = f"equal {values[np.argmax(counts)]:g}" if counts.max() > len(after) / 2 else "equal the value before"
            raise InputError(
                f"Most next values of {axis!r}{which} {how}, so there is no density to estimate. "
                "If the readings are coarse, log more digits or take longer steps."
            )


def _without_data(grid: Grid, states: Floats) -> Mask:
    """Cells with too few samples within a bandwidth of them. There an estimate would only extrapolate."""
    scott = len(states) ** (-1 / (states.shape[1] + 4)) * states.std(axis=0)
    reach = scott + [np.median(np.diff(edges)) / 2 for edges in grid.edges]
    origin = grid.domain[:, 0]
    tree = KDTree((states - origin) / reach)
    return np.isinf(
        tree.query((grid.centres - origin) / reach, [_NEIGHBOURS], p=np.inf, distance_upper_bound=1)[0][:, 0]
    )


def resample(data: Log, rng: np.random.Generator) -> Ints:
    """Rows drawn with replacement: singly, or in circular blocks where they follow each other."""
    count = len(data.states)
    length = round(count ** (1 / 3)) if data.continues.mean() > 0.1 else 1
    return ((rng.integers(count, size=(-(-count // length), 1)) + np.arange(length)) % count).ravel()[:count]


def _plain_source(grid: Grid, bounds: list[Floats], blank: Mask) -> RowSource:
    return RowSource(partial(plain.rows_of, grid, bounds), grid.size, 1, blank)


def _residual_rows(estimates: list[ResidualEstimate], pieces: list[int] | None, action: int, cells: Ints) -> Rows:
    return estimates[action].rows(cells, pieces)


def _replicate(
    layout: Layout, fits: Sequence[Fit], logs: list[Log], width: int, blank: Mask, seed: int, number: int
) -> IMDP:
    estimates, masses = [], []
    for action, (fit, data) in enumerate(zip(fits, logs, strict=True)):
        rows = resample(data, stream(seed, "bootstrap", number, action)) if number else np.arange(len(data.states))
        if isinstance(fit, Recipe):
            estimates.append(fit.fit(rows))
        else:
            masses.append(replace(fit, states=fit.states[rows], following=fit.following[rows]).at_centres())
    if masses:
        return assemble(layout, _plain_source(layout.grid, masses, blank), None)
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
    request: Request, mean: "str | BaseEstimator", logs: list[Log], blank: Mask
) -> tuple[list[Fit], RowSource]:
    options = request.options
    kernel = Kernel(options.kernel)
    choose = partial(
        recipe.choose, request.layout.grid, mean=mean, rule=options.bandwidth, kernel=kernel, seed=request.seed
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
    return [chosen for chosen, _ in fitted], RowSource(
        rows, width, math.prod(count + 1 for count in pieces) // 2, blank
    )


def _local_samples(grid: Grid, data: Log, bandwidth: Floats) -> float:
    """How many samples the estimate at one state rests on."""
    return len(data.states) * float(np.minimum(3.5 * bandwidth / np.ptp(grid.domain, axis=1), 1).prod())


def build(request: Request) -> Abstraction:
    layout, system, options = request.layout, request.system, request.options
    grid, seed, workers, mean = layout.grid, request.seed, request.workers, options.mean()
    as_printed = isinstance(mean, str) and mean == "none"
    require_room(layout, 2 * grid.size if as_printed else 1)
    _resamples(options, 0)
    logs = transitions_by_action(system, options.samples or _DEFAULT_SAMPLES, seed, workers)
    for data, action in zip(logs, system.actions, strict=True):
        _require_usable(grid, data, action)
    blank = np.column_stack([_without_data(grid, data.states) for data in logs])
    if blank.all():
        raise InputError("No cell has enough samples near it. Use more samples, or a domain that fits the data.")
    fits: list[Fit]
    if as_printed:
        rule, kernel = "scott" if options.bandwidth is None else options.bandwidth, Kernel(options.kernel)
        plains = [
            PlainEstimate(grid, d.states, d.following, bandwidths.choose(rule, d.states, d.following), kernel)
            for d in logs
        ]
        fits = list(plains)
        source = _plain_source(grid, [fit.enclosure(workers) for fit in plains], blank)
    else:
        fits, source = _residual_source(request, mean, logs, blank)
    model = assemble(layout, source, workers)
    estimators = [
        {"action": action, **(fit.describe() if isinstance(fit, Recipe) else {"mean": "none"})}
        | {
            name: [h if h < np.inf else None for h in widths.tolist()]
            for name, widths in zip(("bandwidth_x", "bandwidth_y"), fit.bandwidths, strict=True)
        }
        for action, fit in zip(system.actions, fits, strict=True)
    ]
    details = {"source": system.source, "samples": sum(len(data.states) for data in logs), "estimators": estimators}
    assumptions = ["The system is Markov in the stated axes, and has a smooth transition density."]
    count = _resamples(options, model.entries + sum(fit.bins.size for fit in fits if isinstance(fit, Recipe)) // 2)
    if not count:
        return Abstraction(
            model,
            "estimate",
            [*assumptions, "The estimated density is taken for the true one."],
            details,
            blank,
            encloses=False,
        )
    assumptions.append(
        f"A bootstrap of {count} resamples stands for the sampling error, at {options.confidence:g} over all cells. "
        "It does not see the bias of the fit or of smoothing."
    )
    # An event that never showed in n samples may still have a probability of 3 / n.
    unseen = 3 / max(min(_local_samples(grid, d, fit.bandwidths[0]) for d, fit in zip(logs, fits, strict=True)), 3)
    replicate = partial(_replicate, layout, fits, logs, source.width, blank, seed)
    bootstrap = Bootstrap(replicate, count, options.confidence, unseen)
    return Abstraction(
        model,
        "asymptotic",
        assumptions,
        details | {"confidence": options.confidence},
        blank,
        encloses=False,
        bootstrap=bootstrap,
    )
