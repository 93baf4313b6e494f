"""Readings that are tied: by rounding, by heaping, on an atom, or at a limit where the next state stops.

A censored reading may be given any value beyond its limit, since all stand for it. Good ones let a smooth mean and one
law of noise fit all the samples, and so give narrow bounds.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.stats import truncnorm

from abstraction.estimation.knots import EXACT_FIT, Knot
from abstraction.estimation.regression import Form, Regression, best_degree, best_mean, in_unit_box, least_squares
from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of
from abstraction.space.edges import Warp

# A smooth density does not triple from one reading to the next, and Poisson noise seldom reaches 4 errors.
_TALLER, _TALLER_AT_AN_END, _STANDARD_ERRORS = 3, 1.5, 4
_MOST_ATOMS = 3  # Two limits and a zero. More spikes are taken for heaping.
_LEAST_ATOM, _LEAST_HEAPS = 0.002, 0.05  # Shares of the readings. Rarer ones are not worth a term or a coarser step.

# Fewer cannot carry a first fit. More would only slow the choice of its form.
_FEWEST_UNCENSORED, _SAMPLES_FOR_CHOICE = 30, 8000
_FEWEST_TO_DRAW_FROM = 5  # From fewer residuals, the draws would pile up on the same values.
_FEWEST_ROUNDS, _ROUNDS_IF_ALL_CENSORED = 3, 25  # EM converges more slowly the more values are missing.

_FIRST_SHARES = (0.02, 0.15)  # The fit finds a local optimum, so it starts from a rare limit and a common one.
_MOST_CLIPPING_ROUNDS = 10  # Only a cap: it stops once the same samples lie beyond the limits.
_FEWEST_BEYOND = 10  # Fewer could be outliers.
# A limit must gain this much in the Bayesian information criterion: a wide margin, as the best of many fits is taken.
_CLEAR_GAIN = 25.0


@dataclass(frozen=True)
class Ties:
    """The ties of one axis. An *atom* is a value that readings hit far more often than its neighbours, as rain does 0.

    `step` is the coarsest that the other readings are rounded to, all or many of them, and 0 if there is none.
    """

    atoms: Floats
    step: float

    @classmethod
    def of(cls, column: Floats) -> "Ties":
        values, counts = np.unique(column, return_counts=True)
        spikes = np.flatnonzero(_stand_out(counts))
        has_heaps = len(spikes) > _MOST_ATOMS  # Then an atom must stand out among those too.
        atoms = spikes[_stand_out(counts[spikes], at_an_end=_TALLER)] if has_heaps else spikes
        is_end = (atoms == 0) | (atoms == len(values) - 1)
        atoms = atoms[is_end | (counts[atoms] >= _LEAST_ATOM * len(column))]
        heaps, others = np.setdiff1d(spikes, atoms), np.delete(np.arange(len(values)), atoms)
        step = 0.0
        if has_heaps and len(heaps) > 1 and counts[heaps].sum() >= _LEAST_HEAPS * counts[others].sum():
            step = _usual_gap(values[heaps], counts[heaps])
        elif 1 < len(others) < counts[others].sum() / 2:
            step = _usual_gap(values[others], counts[others])
        return cls(values[atoms], step)


def rare_atoms(column: Floats, ties: Ties) -> Floats:
    """Atoms whose probability is too small to fit. Among readings that do not repeat, a pair is one."""
    values, counts = np.unique(column[~np.isin(column, ties.atoms)], return_counts=True)
    if ties.step or not len(values):
        return np.empty(0)
    is_unrounded = np.count_nonzero(counts > 1) <= _MOST_ATOMS
    return values[counts > 1 if is_unrounded else _stand_out(counts)]


def _stand_out(counts: Ints, at_an_end: float = _TALLER_AT_AN_END) -> Mask:
    """Whether each count is far above its neighbours'.

    A density can rise to the end of its range, but there a rounded reading has only half a step to itself.
    """
    neighbours = maximum_filter(counts, footprint=[1, 0, 1], mode="constant")
    factors = np.full(len(counts), float(_TALLER))
    factors[[0, -1]] = at_an_end
    return counts > factors * neighbours + _STANDARD_ERRORS * np.sqrt(neighbours)


def _usual_gap(values: Floats, counts: Ints) -> float:
    weights = np.minimum(counts[:-1], counts[1:])
    return float(np.quantile(np.diff(values), 0.5, weights=weights, method="inverted_cdf"))


def spread_out(column: Floats, step: float, atoms: dict[float, float], rng: np.random.Generator) -> tuple[Floats, Warp]:
    """Values with no ties, in the order of the readings. Each atom is spread over its own width, the rest over `step`.

    Every reading is spread evenly, and the results are handed out again by rank. So a heap pushes its neighbours aside.
    """
    values, counts = np.unique(column, return_counts=True)
    widths, offsets = np.full(len(values), step), offsets_of(counts)
    widths[np.searchsorted(values, list(atoms))] = list(atoms.values())
    places = (np.arange(len(column)) - np.repeat(offsets[:-1], counts) + 0.5) / np.repeat(counts, counts) - 0.5
    in_order = np.sort(np.repeat(values, counts) + places * np.repeat(widths, counts))
    spread = np.empty(len(column))
    spread[np.lexsort((rng.random(len(column)), column))] = in_order
    return spread, Warp(values, counts, in_order[offsets[:-1]], in_order[offsets[1:] - 1])


def _truncated_draws(least: Floats, residuals: Floats, from_residuals: bool, rng: np.random.Generator) -> Floats:
    """Draws above `least`: from a Gaussian of the residuals' size, or from the residuals where enough are above."""
    deviation = residuals.std() + 1e-12 * np.abs(least).max() + 1e-300
    drawn = deviation * truncnorm.rvs((least / deviation).clip(-30, 30), np.inf, size=len(least), random_state=rng)
    if from_residuals:
        pool = np.sort(residuals)
        first = np.searchsorted(pool, least)
        enough = len(pool) - first >= _FEWEST_TO_DRAW_FROM
        drawn[enough] = pool[rng.integers(first[enough], len(pool))]
    return np.maximum(drawn, least)


def _imputed(
    mean: Regression, states: Floats, values: Floats, limits: Floats, sides: Ints, rng: np.random.Generator
) -> Floats:
    """The values with the censored ones drawn, by stochastic EM: draw them given the fit, and fit again."""
    rounds, values = _FEWEST_ROUNDS + int(_ROUNDS_IF_ALL_CENSORED * np.mean(sides != 0)), values.copy()
    for number in range(rounds):
        means = mean(states)[:, 0]
        residuals = (values - means)[sides == 0 if number == 0 and not sides.all() else slice(None)]
        for side in (side for side in (-1, 1) if side in sides):
            rows = sides == side
            least = side * (limits[rows] - means[rows])
            values[rows] = means[rows] + side * _truncated_draws(least, side * residuals, number >= rounds - 2, rng)
        mean = mean.fitted(states, values[:, None])
    return values


def uncensored(states: Floats, readings: Floats, sides: Ints, form: Form, rng: np.random.Generator) -> Floats:
    """One axis's readings, with the censored ones imputed.

    `sides` is -1 where a value is known only to be below its reading, 1 where above, and else 0.
    """
    if not sides.any():
        return readings
    values = readings
    rows = sides == 0 if np.sum(sides == 0) >= _FEWEST_UNCENSORED else np.ones(len(sides), dtype=bool)
    for _ in range(2):  # The form that suits the uncensored samples alone has a selection bias.
        known = states[rows], values[rows, None]
        stride = -(-len(known[0]) // _SAMPLES_FOR_CHOICE)
        some = known[0][::stride], known[1][::stride]
        # Beyond a line the search for knots is slow, and values without them are right all the same.
        chosen = best_mean(*some, form) if len(form.frame) == 1 else form.polynomial(best_degree(*some, form))
        mean = chosen.fitted(*known)
        values, rows = _imputed(mean, states, values, readings, sides, rng), np.ones(len(sides), dtype=bool)
    return values


@dataclass(frozen=True, eq=False, kw_only=True)
class _Saturation(Knot):
    """A knot for how far a polynomial goes past the limit `place`: upward if `side` is 1, and downward if -1."""

    form: Form
    degree: int
    coefficients: Floats
    side: int

    @property
    def is_slanted(self) -> bool:
        return True

    def described(self, frame: Floats) -> str:
        return f"a limit on the next value of axis {self.axis + 1}"

    def terms(self, states: Floats) -> Floats:
        excess = self.side * (self.form.design(states, self.degree) @ self.coefficients - self.place)
        return np.maximum(excess, 0)[:, None]

    def features(self, states: Floats) -> Floats:
        return self.terms(states)

    def may_cross(self, lows: Floats, highs: Floats) -> Mask:
        """False for every box: the mean is continuous here, so no box is in doubt about its side."""
        return np.zeros(len(lows), dtype=bool)


@dataclass(frozen=True)
class _Clipped:
    """A polynomial cut off at two `limits`, which may be infinite."""

    criterion: float
    degree: int
    coefficients: Floats
    limits: Floats


def _criterion(errors: Floats, values: Floats, terms: int) -> float:
    variance = np.mean(errors**2) + EXACT_FIT * values.var() + 1e-300
    return float(len(errors) * np.log(variance) + terms * np.log(len(errors)))


def _clipped(features: Floats, degree: int, values: Floats, guess: Floats, limits: Floats) -> _Clipped:
    """A clipped fit, by turns: fit the samples within the limits, and set each limit to the mean of those beyond."""
    limits, coefficients = limits.copy(), np.zeros(features.shape[1])
    for _ in range(_MOST_CLIPPING_ROUNDS):
        beyond = np.array([guess <= limits[0], guess >= limits[1]])
        for end, rows in enumerate(beyond):
            limits[end] = values[rows].mean() if rows.sum() >= _FEWEST_BEYOND else (-np.inf, np.inf)[end]
        free = ~beyond.any(axis=0)
        coefficients = least_squares(features[free], values[free])
        guess = features @ coefficients
        if np.array_equal(beyond, [guess <= limits[0], guess >= limits[1]]):
            break
    terms = features.shape[1] + 2 * int(np.isfinite(limits).sum())
    return _Clipped(_criterion(values - guess.clip(*limits), values, terms), degree, coefficients, limits)


def saturations(states: Floats, values: Floats, axis: int, form: Form, limits: Floats) -> list[_Saturation]:
    """The knots at which the next `values` of one axis saturate.

    Where `limits` are known, the values go on beyond them, and need no search.
    """
    scaled, centre, is_known = in_unit_box(states, form.frame), values.mean(), np.isfinite(limits).any()
    values, plain = values - centre, []
    clipped: list[_Clipped] = []
    for degree in form.degrees(len(states)):
        features = form.design(scaled, degree)
        plain.append(_clipped(features, degree, values, values, np.array([-np.inf, np.inf])))
        if not is_known:
            starts = [(values, np.quantile(values, [share, 1 - share])) for share in _FIRST_SHARES]
            if clipped:
                best = min(clipped, key=lambda fit: fit.criterion)
                starts.append((form.design(scaled, best.degree) @ best.coefficients, best.limits))
            clipped += [_clipped(features, degree, values, *start) for start in starts]
        if degree > 2 * min(plain + clipped, key=lambda fit: fit.criterion).degree + 1:
            break
    best = min(plain if is_known else clipped, key=lambda fit: fit.criterion)
    if not is_known and best.criterion > min(fit.criterion for fit in plain) - _CLEAR_GAIN:
        return []
    normal = tuple(np.eye(len(form.frame))[axis])
    knot = partial(_Saturation, normal=normal, is_jump=False, low=0.0, high=0.0, form=form)
    return [
        knot(place=limit, side=side, degree=best.degree, coefficients=best.coefficients)
        for limit, side in zip(limits - centre if is_known else best.limits, (-1, 1), strict=True)
        if np.isfinite(limit)
    ]
