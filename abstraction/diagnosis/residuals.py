"""Tests of what a fit with memory leaves: for more memory, for drift, and for a column that acts on the system."""

from dataclasses import replace
from itertools import chain

import numpy as np

from abstraction.diagnosis.dependence import TOLERATED, Residuals, link, normal_scores
from abstraction.diagnosis.suspects import LATEST, Finding, drifts, earlier_steps, ignored_columns, strongest
from abstraction.history.estimate import HistoryEstimate
from abstraction.history.least_squares import Design
from abstraction.runtime.arrays import Floats

_EXPLAINED = 1e-6  # Less than this share of a covariate is round-off of the terms that hold it.


def _left_of(design: Design, values: Floats) -> Residuals:
    known = np.isfinite(values)
    filled = np.where(known, values, values[known].mean() if known.any() else 0)
    left = design.residuals(filled)
    return Residuals(np.where(known & (left.std() > _EXPLAINED * filled.std()), left, np.nan), 0.0)


def _outcomes(
    estimate: HistoryEstimate, residuals: Floats, of_mean: Design, of_size: Design
) -> dict[str, tuple[Residuals, Residuals]]:
    """The location and the scale of the residuals, for each axis that is no copy of another."""
    system = estimate.system
    scores = {axis: normal_scores(residuals[:, at]) for at, axis in enumerate(system.axes) if at not in system.copies}
    return {axis: (_left_of(of_mean, own), _left_of(of_size, np.abs(own))) for axis, own in scores.items()}


def _drifts(estimate: HistoryEstimate) -> list[Finding]:
    """In what the fit leaves without its long averages, which follow a drift so closely that they hide it."""
    series, terms = estimate.series, replace(estimate.fit.terms, spans=estimate.fit.terms.spans[:0])
    rows = np.union1d(estimate.rows, estimate.usable[-LATEST:])
    summary = terms.summary(series.values, series.places[rows], series.clock[rows])
    summary = summary._replace(means=summary.means[:, np.diff(terms.lags, prepend=0) == 1])
    of_mean, of_size = Design.of(terms.linear(summary)), Design.of(terms.of_size(summary))
    outcomes = _outcomes(estimate, of_mean.residuals(series.changes[rows]), of_mean, of_size)
    return list(drifts(estimate.log, rows, outcomes))


def examine_residuals(estimate: HistoryEstimate, lags: int) -> list[Finding]:
    """As `examine` does given the state, but given all that the fit takes, and for memory up to that many `lags`."""
    terms, log, rows, links = estimate.fit.terms, estimate.log, estimate.rows, _drifts(estimate)
    designs = Design.of(terms.of_mean(estimate.summary)), Design.of(terms.of_size(estimate.summary))
    outcomes = _outcomes(estimate, estimate.fit.donors.residuals, *designs)
    for covariate in chain(earlier_steps(log, estimate.system.axes, rows, outcomes, lags), ignored_columns(log, rows)):
        left = [_left_of(design, covariate.values) for design in designs]
        for axis, own in outcomes.items():
            links += [covariate.finding(axis, link(*pair, TOLERATED)) for pair in zip(own, left, strict=True)]
    return strongest(links)
