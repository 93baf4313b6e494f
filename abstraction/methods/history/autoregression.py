"""The next reading as the present one, plus a mean change, plus a size times a residual; and its resamples."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from abstraction.estimation.ties import Ties, spread_out
from abstraction.logs.log import BLOCKS
from abstraction.methods.history.terms import Design, Summary, Terms, relative_sizes
from abstraction.runtime.arrays import Floats, Ints, offsets_of
from abstraction.runtime.calls import stream
from abstraction.space.edges import Edges

if TYPE_CHECKING:
    from sklearn.tree import DecisionTreeRegressor

# A leaf holds enough residuals to show a tail of 1%, and there are few enough for a tree to be quick.
_LEAST_LEAF, _MOST_LEAVES = 100, 32
_TAILS = (0.05, 0.25, 0.75, 0.95)  # A split may change the share of the residuals beyond these quantiles.
# Or it may part steps whose noise differs in size, since an outlier of a calm step must not be scaled up to a wild one.
# At this weight, a few hundred steps are parted if their sizes differ by a factor of two.
_SIZE_WEIGHT = 1.5

LEAST_WEIGHT = 0.01  # Of a block, so that there is something to draw where no other block has been.

_NEGLIGIBLE_ROUNDING = 0.01  # Rounding to this share of a usual step moves no probability.

_SCORING_STEPS = 8  # Each gains about a digit.
# The noise is never taken for less than this share of its mean size, since steps with none would pull without end.
_LEAST_SIZE = 0.05
# Noise that feeds its own size could grow without end. The chance of a larger one than any seen is counted apart.
_BEYOND_THE_LARGEST = 1.25
_ROWS_FOR_A_SIZE = 300  # Fewer cannot tell how the size changes.


@dataclass(frozen=True, kw_only=True)
class _Donors:
    """The logged residuals that a run draws its noise from, sorted into groups of like transitions.

    `residuals` are in units of the noise's size. `atoms` has the atom that each transition ended on, or NaN.

    A regression `tree` on features, less their `centre` and over their `spread`, sorts transitions into `leaves`. The
    `pool` lists the transitions to draw from, leaf by leaf, as `offsets` says.
    """

    residuals: Floats
    atoms: Floats
    tree: "DecisionTreeRegressor"
    centre: Floats
    spread: Floats
    leaves: Ints
    pool: Ints
    offsets: Ints

    @classmethod
    def of(cls, features: Floats, residuals: Floats, atoms: Floats, price: float) -> "_Donors":
        """The donors, grouped by features that end in the log sizes. A split must gain `price`; chance gains 1."""
        from sklearn.tree import DecisionTreeRegressor

        below = [residuals < level for level in np.quantile(residuals, _TAILS, axis=0)]
        targets = np.hstack([*below, np.isfinite(atoms)]).astype(np.float64)
        targets = targets[:, targets.std(axis=0) > 0]
        targets = np.hstack([targets / targets.std(axis=0), _SIZE_WEIGHT * features[:, -residuals.shape[1] :]])
        centre, spread = features.mean(axis=0), features.std(axis=0) + 1e-300
        tree = DecisionTreeRegressor(
            min_samples_leaf=_LEAST_LEAF,
            max_leaf_nodes=_MOST_LEAVES,
            min_impurity_decrease=price / len(features),
            random_state=0,
        ).fit((features - centre) / spread, targets - targets.mean(axis=0))
        leaves = tree.apply((features - centre) / spread)
        return cls(
            residuals=residuals,
            atoms=atoms,
            tree=tree,
            centre=centre,
            spread=spread,
            leaves=leaves,
            pool=np.lexsort((residuals[:, 0], leaves)),
            offsets=offsets_of(np.bincount(leaves)),
        )

    def reweighted(self, weights: Floats, rng: np.random.Generator) -> "_Donors":
        """A resample, in which each transition is drawn in proportion to its weight.

        The residuals keep their mean and their size, whose errors are those of the fit's coefficients.
        """
        ends, counts = np.append(0, np.cumsum(weights[self.pool])), np.diff(self.offsets)
        leaf = self.leaves[self.pool]
        shares = (np.arange(len(leaf)) - self.offsets[leaf] + rng.random()) / counts[leaf]
        first, last = ends[self.offsets[leaf]], ends[self.offsets[leaf + 1]]
        pool = self.pool[np.searchsorted(ends, first + shares * (last - first), "right").clip(1, len(leaf)) - 1]
        original = self.residuals
        moved = original - original[pool].mean(axis=0) + original.mean(axis=0)
        sizes = [(relative_sizes(part, np.ones(1)) + 1).mean(axis=0) + 1e-300 for part in (original, moved[pool])]
        return replace(self, residuals=moved * sizes[0] / sizes[1], pool=pool)

    def drawn(self, features: Floats, uniform: Floats) -> Ints:
        """A transition for each row of features."""
        leaves = np.zeros(len(features), dtype=np.int64)
        if len(self.offsets) > 2:
            scaled = ((features - self.centre) / self.spread).clip(-1e6, 1e6).astype(np.float32, order="C")
            leaves = self.tree.apply(scaled, check_input=False)
        return self.pool[self.offsets[leaves] + (uniform * np.diff(self.offsets)[leaves]).astype(np.int64)]


@dataclass(frozen=True)
class _Rounding:
    """A sensor's rounding: a value between two `cuts` is read as one of the `readings`, if that is within a `step`."""

    readings: Floats
    cuts: Floats
    step: float

    @classmethod
    def of(cls, column: Floats, step: float) -> "_Rounding":
        """The rounding that a column shows. A reading that many are heaped on takes a wider share."""
        warp = spread_out(column, step, {}, stream(0, "rounding"))[1]
        return cls(warp.readings, (warp.highest[:-1] + warp.lowest[1:]) / 2, step)

    def __call__(self, values: Floats) -> Floats:
        nearest = self.readings[np.searchsorted(self.cuts, values)]
        return np.where(np.abs(nearest - values) <= self.step, nearest, values)


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """The limits, atoms and rounding of a log's readings.

    No reading passes the `limits`, shape (2, axes). Each axis in `copies` repeats another, one step later.
    """

    edges: Edges
    copies: Mapping[int, int]
    ties: list[Ties]
    limits: Floats
    roundings: Mapping[int, _Rounding]

    @classmethod
    def of(cls, states: Floats, following: Floats, edges: Edges, copies: Mapping[int, int]) -> "Sensor":
        ties, limits = [Ties.of(column) for column in following.T], np.tile([[-np.inf], [np.inf]], following.shape[1])
        roundings = {}
        for axis, (tied, column) in enumerate(zip(ties, following.T, strict=True)):
            ends = np.array([column.min(), column.max()])
            limits[:, axis] = np.where(np.isin(ends, tied.atoms), ends, limits[:, axis])
            if tied.step > _NEGLIGIBLE_ROUNDING * np.abs(column - states[:, axis]).mean():
                roundings[axis] = _Rounding.of(column[~np.isin(column, tied.atoms)], tied.step)
        return cls(edges=edges, copies=copies, ties=ties, limits=limits, roundings=roundings)

    @property
    def steps(self) -> Floats:
        return np.array([tied.step for tied in self.ties])

    def atoms_among(self, readings: Floats) -> Floats:
        """The readings that are atoms, with NaN for the others."""
        is_atom = [np.isin(column, tied.atoms) for column, tied in zip(readings.T, self.ties, strict=True)]
        return np.where(np.column_stack(is_atom), readings, np.nan)

    def within_limits(self, present: Floats, following: Floats) -> Floats:
        following = self.edges.applied(following.clip(*self.limits))
        for axis, source in self.copies.items():
            following[:, axis] = present[:, source]
        return following

    def shown(self, values: Floats) -> Floats:
        """The values as the log would show them. A run goes on unrounded, as its residuals hold the rounding."""
        shown = values.copy() if self.roundings else values
        for axis, rounding in self.roundings.items():
            column = values[:, axis]
            shown[:, axis] = np.where(np.isin(column, self.ties[axis].atoms), column, rounding(column))
        return shown


@dataclass(frozen=True, kw_only=True)
class _Coefficients:
    """Fitted `values`, of shape (terms, axes), and the jackknife `changes` that each block of the log makes to them."""

    values: Floats
    changes: Floats

    @classmethod
    def of(cls, design: Design, values: Floats, residuals: Floats, blocks: Ints) -> "_Coefficients":
        return cls(values=values, changes=design.jackknife(residuals, blocks, BLOCKS))

    def reweighted(self, weights: Floats) -> "_Coefficients":
        return replace(self, values=self.values + np.tensordot(weights - 1, self.changes, 1))


def _fitted_size(terms: Floats, residuals: Floats, blocks: Ints) -> tuple[_Coefficients, Floats]:
    """A gamma regression of the residuals' sizes with a logarithmic link; and the range of that logarithm."""
    is_used = (np.arange(terms.shape[1]) == 0) | (len(terms) >= _ROWS_FOR_A_SIZE)
    design, values = Design.of(terms * is_used), np.zeros((terms.shape[1], residuals.shape[1]))
    values[0] = np.log(np.abs(residuals).mean(axis=0) + 1e-300)
    least = values[0] + np.log(_LEAST_SIZE)
    for _ in range(_SCORING_STEPS):
        logs = terms @ values
        # Where the size has reached its floor, smaller residuals pull no further.
        scores = relative_sizes(residuals, np.exp(np.maximum(logs, least))) - np.minimum(logs - least, 0)
        values = values + design.coefficients(scores)
    logs = np.maximum(terms @ values, least)
    size_range = np.array([logs.min(axis=0), logs.max(axis=0)])
    return _Coefficients.of(design, values, design.residuals(scores), blocks), size_range


@dataclass(frozen=True, kw_only=True)
class Autoregression:
    """A fit x' = x + mean + size * residual, in which the mean and the size are regressions on a window.

    The logarithm of the size stays within its `size_range`, and the noise within the `largest`.

    Each transition lies in one of the `blocks`.
    """

    terms: Terms
    mean: _Coefficients
    size: _Coefficients
    size_range: Floats
    largest: Floats
    donors: _Donors
    blocks: Ints

    @classmethod
    def of(
        cls, terms: Terms, summary: Summary, changes: Floats, atoms: Floats, blocks: Ints, price: float
    ) -> "Autoregression":
        """The fit to those `changes`. `price` is that of a split among the donors."""
        # All transitions weigh the same. Weights by the noise's size would fit calm ones, and let wild ones diverge.
        design, of_size = Design.of(terms.of_mean(summary)), terms.of_size(summary)
        residuals = design.residuals(changes)
        mean = _Coefficients.of(design, design.coefficients(changes), residuals, blocks)
        size, size_range = _fitted_size(of_size, residuals, blocks)
        logs = (of_size @ size.values).clip(*size_range)
        # A fit lies closer to its own data than to new data.
        scaled = residuals / np.exp(logs) / np.sqrt(1 - design.rank / len(changes))
        donors = _Donors.of(np.hstack([summary.present, changes - residuals, logs]), scaled, atoms, price)
        largest = _BEYOND_THE_LARGEST * np.abs(residuals).max(axis=0)
        return cls(
            terms=terms, mean=mean, size=size, size_range=size_range, largest=largest, donors=donors, blocks=blocks
        )

    def reweighted(self, weights: Floats, rng: np.random.Generator) -> "Autoregression":
        """A resample, from a weight with mean and variance 1 for each block. Only coefficients take a negative one."""
        donors = self.donors.reweighted(weights.clip(LEAST_WEIGHT)[self.blocks], rng)
        return replace(self, mean=self.mean.reweighted(weights), size=self.size.reweighted(weights), donors=donors)

    def following(self, summary: Summary, uniform: Floats) -> Floats:
        """The next readings, before any edge acts. Each of the `uniform` numbers picks the noise of one."""
        change = self.terms.of_mean(summary) @ self.mean.values
        logs = (self.terms.of_size(summary) @ self.size.values).clip(*self.size_range)
        donors, sizes = self.donors.drawn(np.hstack([summary.present, change, logs]), uniform), np.exp(logs)
        noise = (sizes * self.donors.residuals[donors]).clip(-self.largest, self.largest)
        readings = summary.present[:, : change.shape[1]] + change + noise
        atoms = self.donors.atoms[donors]  # A step that ended on an atom does so again, if it ends near it.
        return np.where(np.abs(readings - atoms) < sizes, atoms, readings)
