"""The paper's estimator as it was printed. It has no mean, and so no kernel: it goes straight to a flat model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from abstraction.assembly import RowSource, assemble
from abstraction.borders import FAR, Unrolled
from abstraction.built import Abstraction, Bootstrap
from abstraction.discretise.staged.refusal import NotStaged
from abstraction.estimation import bandwidths
from abstraction.estimation.kernels import Kernel
from abstraction.imdp import IMDP
from abstraction.layout import Layout
from abstraction.methods.npe import plain, resamples, support
from abstraction.methods.npe.density_fit import named
from abstraction.methods.npe.plain import PlainEstimate
from abstraction.methods.request import Request
from abstraction.runtime.arrays import Floats, Mask
from abstraction.sources.logs.log import Log

_REASON = 'mean = "none" runs the paper\'s estimator as it was printed'
_BIAS = "It does not see the bias of smoothing."


def _everywhere(layout: Layout) -> Unrolled:
    periods = layout.borders.edges.periods
    reach = np.where(periods > 0, periods, FAR)
    return layout.borders.unrolled(layout.grid, layout.grid.domain[:, 0] - reach, layout.grid.domain[:, 1] + reach)


def _source(layout: Layout, bounds: list[Floats], without_data: Mask) -> RowSource:
    return RowSource(partial(plain.rows_of, _everywhere(layout), bounds), layout.grid.size, 1, without_data)


def _replicate(
    layout: Layout, logs: Sequence[Log], fits: Sequence[PlainEstimate], without_data: Mask, seed: int, number: int
) -> IMDP:
    masses = []
    for action, fit in enumerate(fits):
        rows = resamples.rows_of(logs[action], 1.0, seed, number, action)
        masses.append(replace(fit, states=fit.states[rows], following=fit.following[rows]).at_centres())
    return assemble(layout, _source(layout, masses, without_data), None)


def as_printed(request: Request, logs: Sequence[Log]) -> Abstraction:
    layout, grid, options = request.layout, request.layout.grid, request.options
    if options.form == "staged":
        raise NotStaged(_REASON)
    rule, kernel = "scott" if options.bandwidth is None else options.bandwidth, Kernel(options.kernel)
    nearby = (support.Neighbours.for_cells(grid, data.states, np.zeros(len(grid.axes))) for data in logs)
    without_data = support.with_some_data(np.column_stack([one.are_too_few(grid.centres) for one in nearby]))
    targets = _everywhere(layout).grid
    fits = [
        PlainEstimate(grid, d.states, d.following, bandwidths.choose(rule, d.states, d.following), kernel, targets)
        for d in logs
    ]
    model = assemble(
        layout, _source(layout, [fit.enclosure(request.workers) for fit in fits], without_data), request.workers
    )
    bootstrap = None
    if count := resamples.count_for(options, 0, model.entries):
        bootstrap = Bootstrap(
            replicate=partial(_replicate, layout, logs, fits, without_data, request.seed),
            count=count,
            confidence=options.confidence,
            samples=logs,
            find_misfits=partial(np.zeros, without_data.shape),
            unseen=np.column_stack([support.unseen_chance(grid, fit.states, fit.bandwidths[0]) for fit in fits]),
        )
    pairs = zip(layout.actions, fits, strict=True)
    return Abstraction(
        layout=layout,
        model=model,
        guarantee="asymptotic" if bootstrap else "estimate",
        assumptions=[
            "The system is Markov in the stated axes, and has a transition density that is smooth.",
            bootstrap.assumption(_BIAS) if bootstrap else "The estimated density is taken for the true one.",
        ],
        details={"estimators": [{"action": action, "mean": "none"} | named(fit.bandwidths) for action, fit in pairs]},
        without_data=without_data,
        encloses=False,
        bootstrap=bootstrap,
        why_unsharpened=_REASON,
    )
