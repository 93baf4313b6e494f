"""The probability of an event as a function of the state: a tree of rules, with logistic fits for leaves.

docs/theory/modes.md has the method. All points are in units in which their frame is [-1, 1].
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri, expit, xlogy

from abstraction.estimation.confidence import clopper_pearson
from abstraction.estimation.regression import monomials
from abstraction.runtime.arrays import Floats, Ints, Mask, cartesian_product

# Each term needs that many of the rarer outcome. More terms than that take long, and seldom fit better.
_EVENTS_PER_TERM, _MOST_TERMS, _HIGHEST_DEGREE = 4, 36, 7
# Ridges. With the first, a sharp rule costs more than a split. The second only keeps the weights finite.
_RIDGE_TO_CHOOSE, _RIDGE_TO_FIT = 1e-2, 1e-6
_NEWTON_STEPS, _SETTLED_LOSS = 60, 1e-3
# Far out in a tail a logit's error is large, though the samples there leave little doubt of the probability.
_WIDEST_LOGIT_ERROR = 2.0

# A side of a split has at least this many samples, and no more than that many splits lie above a leaf.
_FEWEST_ON_A_SIDE, _GREATEST_DEPTH = 8, 8
# A rule that is no threshold on one axis is placed less well. This many samples for each of its terms are in doubt.
# If chance plays a part too, its direction errs as the root of the samples, and so many times that are added.
_DOUBTED_PER_TERM, _DOUBTED_PER_ROOT = 10, 3
# A side that has one outcome alone is split off at once, if that is less likely than this by chance.
_LOG_CHANCE_OF_A_RULE = -25
_NEARLY_PERFECT = 0.02  # The share of the loss that an oblique rule may leave, as its fit is not exact.
# In standard errors: neighbouring residuals that agree more than this show a rule that the fit lacks.
_CLUSTERED_ERRORS = 4.5
# Below such a fit, a leaf with both outcomes and fewer samples is taken to know nothing, as that test would miss it.
_FEWEST_TO_TRUST = 400

# Half of a box with this many samples on average is all but never empty, wherever along the edge it lies.
_SAMPLES_AROUND = 32


def _loss(logits: Floats, events: Mask) -> float:
    return float(np.logaddexp(0, np.where(events, -logits, logits)).sum())


def _newton(features: Floats, events: Mask, ridge: float) -> tuple[Floats, Floats, float]:
    """The weights, their information matrix, and the penalised loss."""
    weights, loss = np.zeros(features.shape[1]), len(events) * math.log(2)
    for _ in range(_NEWTON_STEPS):
        chances = expit(features @ weights)
        information = features.T @ (features * (chances * (1 - chances))[:, None]) + ridge * np.eye(len(weights))
        move, before = np.linalg.lstsq(information, features.T @ (events - chances) - ridge * weights)[0], loss
        for trial in (weights + move / 2**halvings for halvings in range(20)):
            if (trial_loss := _loss(features @ trial, events) + ridge * float(trial @ trial) / 2) < loss:
                weights, loss = trial, trial_loss
                break
        if before - loss < _SETTLED_LOSS:
            break
    return weights, information, loss


@dataclass(frozen=True, eq=False)
class _Logistic:
    """A logistic model whose logit is a polynomial in (x - `centre`) / `size`, or else the coordinate `axis`."""

    degree: int
    weights: Floats
    centre: Floats | float = 0.0
    size: Floats | float = 1.0
    information: Floats | None = None
    loss: float = 0.0
    axis: int | None = None

    @classmethod
    def along(cls, axis: int, axes: int) -> "_Logistic":
        return cls(1, np.eye(axes + 1)[axis + 1], axis=axis)

    @classmethod
    def fitted(cls, points: Floats, events: Mask, degree: int, is_sharp: bool = False) -> "_Logistic":
        centre, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0) / 2
        size[size == 0] = np.inf
        ridge = _RIDGE_TO_FIT if is_sharp else _RIDGE_TO_CHOOSE
        weights, information, loss = _newton(monomials((points - centre) / size, degree), events, ridge)
        return cls(degree, weights, centre, size, information, loss)

    def features(self, points: Floats) -> Floats:
        return monomials((points - self.centre) / self.size, self.degree)

    def logits(self, points: Floats) -> Floats:
        return self.features(points) @ self.weights

    def __call__(self, points: Floats) -> Floats:
        return expit(self.logits(points))


def _can_fit(points: Floats, events: Mask, degree: int) -> bool:
    terms, rarer = math.comb(points.shape[1] + degree, degree), min(events.sum(), (~events).sum())
    return degree <= _HIGHEST_DEGREE and terms <= min(rarer / _EVENTS_PER_TERM, _MOST_TERMS)


def _best_fit(points: Floats, events: Mask) -> tuple[_Logistic, float]:
    """The fit with the least Bayesian information criterion, and that value. Two degrees past it are tried."""

    def scored(degree: int) -> tuple[_Logistic, float]:
        fit = _Logistic.fitted(points, events, degree)
        return fit, fit.loss + len(fit.weights) * math.log(len(events)) / 2

    best, degree = scored(0), 1
    while degree <= best[0].degree + 2 and _can_fit(points, events, degree):
        best, degree = min(best, scored(degree), key=lambda pair: pair[1]), degree + 1
    return best


@dataclass(frozen=True, eq=False)
class Leaf:
    """A probability of about `share`, from `least` to `most`."""

    share: float
    least: float
    most: float

    def __call__(self, points: Floats) -> Floats:
        return np.full(len(points), self.share)

    def over(self, corners: Floats) -> Floats:
        """Bounds of shape (2, boxes), from points that span each box, of shape (boxes, points, axes)."""
        return np.repeat([[self.least], [self.most]], len(corners), axis=1)


@dataclass(frozen=True, eq=False)
class _Band(Leaf):
    """A logistic `fit` with a confidence band. `spread` turns a point's features into the error of its logit.

    The probability `unseen` is allowed beside that.
    """

    fit: _Logistic
    spread: Floats
    unseen: float

    def __call__(self, points: Floats) -> Floats:
        return self.fit(points)

    def over(self, corners: Floats) -> Floats:
        features = self.fit.features(corners.reshape(-1, corners.shape[2]))
        logits, errors = features @ self.fit.weights, np.linalg.norm(features @ self.spread, axis=1)
        errors = np.where(np.abs(logits) > _WIDEST_LOGIT_ERROR * 2, errors.clip(max=_WIDEST_LOGIT_ERROR), errors)
        least, most = (expit(logits + way * errors).reshape(corners.shape[:2]) for way in (-1, 1))
        return np.array([least.min(axis=1) - self.unseen, most.max(axis=1) + self.unseen]).clip(0, 1)


def constant_leaf(events: Mask, risk: float) -> Leaf:
    """A constant leaf with the exact binomial interval, which misses with that `risk`."""
    if not len(events):
        return Leaf(0.5, 0.0, 1.0)
    least, most = clopper_pearson(np.array(events.sum()), np.array(len(events)), risk / 2)
    return Leaf(float(events.mean()), float(least), float(most))


def _leaf_with_band(chosen: _Logistic, points: Floats, events: Mask, risk: float) -> Leaf:
    """Scheffé's band around a fit of a higher degree, which stands for the bias of the `chosen` one.

    One that is curved already is no true logistic, so it gets two degrees more.
    """
    extra_degrees = (1, 2)[: 1 + (chosen.degree > 1)]
    degree = chosen.degree + sum(_can_fit(points, events, chosen.degree + more) for more in extra_degrees)
    if degree == 0:
        return constant_leaf(events, risk)
    fit = _Logistic.fitted(points, events, degree, is_sharp=True)
    assert fit.information is not None
    sizes, directions = np.linalg.eigh(fit.information)
    spread = directions * np.sqrt(chdtri(len(sizes), risk) / sizes.clip(_RIDGE_TO_FIT))
    return _Band(float(events.mean()), 0.0, 1.0, fit, spread, -math.log(risk) / len(events))


@dataclass(frozen=True)
class Split:
    """A split by whether the `score` is below `at`. The true threshold is from `low` to `high`."""

    score: _Logistic
    low: float
    at: float
    high: float
    below: "Tree"
    above: "Tree"

    def __call__(self, points: Floats) -> Floats:
        is_below, chances = self.score.logits(points) < self.at, np.empty(len(points))
        chances[is_below], chances[~is_below] = self.below(points[is_below]), self.above(points[~is_below])
        return chances

    def over(self, corners: Floats) -> Floats:
        """Bounds of shape (2, boxes), from points that span each box, of shape (boxes, points, axes)."""
        scores = self.score.logits(corners.reshape(-1, corners.shape[2])).reshape(corners.shape[:2])
        least, most = np.ones(len(corners)), np.zeros(len(corners))
        for side, may_hold in (
            (self.below, scores.min(axis=1) < self.high),
            (self.above, scores.max(axis=1) > self.low),
        ):
            low, high = side.over(corners[may_hold])
            least[may_hold], most[may_hold] = np.minimum(least[may_hold], low), np.maximum(most[may_hold], high)
        return np.array([least, most])

    def thresholds(self) -> Iterator[tuple[int, float]]:
        """The ends of the range of each threshold that lies across one axis, with that axis."""
        if (axis := self.score.axis) is not None:
            yield from ((axis, self.low), (axis, self.high))
        for side in (self.below, self.above):
            yield from side.thresholds() if isinstance(side, Split) else ()


Tree = Leaf | Split


class _Cut(NamedTuple):
    """A candidate split where the `score` passes `at`.

    `loss` is that of a constant on each side. `pure` counts the samples of a side that has one outcome.
    """

    score: _Logistic
    at: float
    loss: float
    pure: int
    is_perfect: bool


def _entropy(hits: Ints, trials: Ints) -> Floats:
    return xlogy(trials, trials) - xlogy(hits, hits) - xlogy(trials - hits, trials - hits)


def _cuts(score: _Logistic, points: Floats, events: Mask, residuals: Floats) -> list[_Cut]:
    """Three cuts: the best for two constants, that with the largest pure side, and where a smooth fit errs most."""
    values = score.logits(points)
    order = np.argsort(values)
    values, count = values[order], len(values)
    before = np.flatnonzero(np.diff(values) > 0) + 1
    if not len(before := before[(before >= _FEWEST_ON_A_SIDE) & (before <= count - _FEWEST_ON_A_SIDE)]):
        return []
    hits, total = np.cumsum(events[order], dtype=np.int64)[before - 1], events.sum()
    losses = _entropy(hits, before) + _entropy(total - hits, count - before)
    pure = np.array([before * (hits % before == 0), (count - before) * ((total - hits) % (count - before) == 0)])
    sums, reach = np.append(0, np.cumsum(residuals[order])), count // 16 + 1
    steps = sums[np.minimum(before + reach, count)] - 2 * sums[before] + sums[np.maximum(before - reach, 0)]
    return [
        _Cut(score, values[before[k] - 1 : before[k] + 1].mean(), losses[k], pure[:, k].max(), bool(pure[:, k].all()))
        for k in (np.argmin(losses), np.argmax(pure.sum(axis=0)), np.argmax(np.abs(steps)))
    ]


def _is_nearly_perfect(cut: _Cut, events: Mask) -> bool:
    return bool(cut.loss < _NEARLY_PERFECT * _entropy(np.array(events.sum()), np.array(len(events))))


def _is_clustered(points: Floats, residuals: Floats) -> bool:
    nearest = KDTree(points).query(points, 2)[1]
    products = residuals * residuals[np.where(nearest[:, 0] == np.arange(len(points)), nearest[:, 1], nearest[:, 0])]
    return bool(products.sum() > _CLUSTERED_ERRORS * math.sqrt(2 * np.sum(products**2)))


def _cost(cut: _Cut, points: Floats, events: Mask) -> float:
    """The information criterion of a cut, with a smooth fit on each side. A threshold counts as two terms."""
    is_below, terms = cut.score.logits(points) < cut.at, 2 if cut.score.axis is not None else 2 + len(cut.score.weights)
    sides = sum(_best_fit(points[side], events[side])[1] for side in (is_below, ~is_below))
    return sides + terms * math.log(len(points)) / 2


def _best_cut(points: Floats, events: Mask, residuals: Floats, smooth_cost: float, must_split: bool) -> _Cut | None:
    axes = points.shape[1]
    cuts = [cut for axis in range(axes) for cut in _cuts(_Logistic.along(axis, axes), points, events, residuals)]
    if perfect := [cut for cut in cuts if cut.is_perfect]:
        return perfect[0]
    for degree in (1, 2) if axes > 1 else ():
        oblique = _cuts(_Logistic.fitted(points, events, degree, is_sharp=True), points, events, residuals)[:1]
        if oblique and _is_nearly_perfect(oblique[0], events):
            return oblique[0]
        cuts += oblique
    if not cuts:
        return None
    across = [cut for cut in cuts if cut.score.axis is not None] or cuts
    purest, by_loss = max(across, key=lambda cut: cut.pure), min(cuts, key=lambda cut: cut.loss)
    rarer = min(events.mean(), 1 - events.mean())
    is_rule = purest.pure * math.log1p(-rarer) < _LOG_CHANCE_OF_A_RULE
    if must_split:
        return purest if is_rule else min(across, key=lambda cut: cut.loss)
    tried = {id(cut): cut for cut in (purest, by_loss, *across[2::3])}.values()
    cost, best = min(((_cost(cut, points, events), cut) for cut in tried), key=lambda pair: pair[0])
    return best if cost < smooth_cost else None


def _threshold_range(values: Floats, events: Mask, chances: Floats, risk: float) -> tuple[float, float, float]:
    """The likeliest threshold between the `chances` of the two sides, and the range that the samples allow.

    A likelihood ratio passes 1 / r with a chance of at most r (Ville). Each side has half of the risk.
    """
    order, floor = np.argsort(values), 1 / len(values)
    below, above = np.log(np.where(events, chances, 1 - chances).clip(floor))[:, order]
    likelihood, ends = np.append(0, np.cumsum(below - above)), np.concatenate([[-np.inf], values[order], [np.inf]])
    likelihood[ends[:-1] == ends[1:]] = -np.inf
    allowed, best = np.flatnonzero(likelihood >= likelihood.max() + math.log(risk / 2)), likelihood.argmax()
    return ends[allowed[0]], float(ends[best : best + 2].clip(values.min(), values.max()).mean()), ends[allowed[-1] + 1]


def grown_tree(points: Floats, events: Mask, risk: float, depth: int = 0, is_rough: bool = False) -> Tree:
    """The tree for some samples, in which a band or threshold fails with that `risk`.

    With `is_rough`, a split above found that they follow a rule of another shape.
    """
    if events.all() or not events.any():
        return constant_leaf(events, risk)
    smooth, cost = _best_fit(points, events)
    residuals = events - smooth(points)
    is_clustered = _is_clustered(points, residuals)
    cut = _best_cut(points, events, residuals, cost, is_clustered) if depth < _GREATEST_DEPTH else None
    if cut is None:
        is_unknown = is_clustered or (is_rough and len(events) < _FEWEST_TO_TRUST)
        return Leaf(events.mean(), 0.0, 1.0) if is_unknown else _leaf_with_band(smooth, points, events, risk)
    values, low, high = cut.score.logits(points), cut.at, cut.at
    if cut.score.axis is None:
        ranked = np.sort(values)
        place, doubted = np.searchsorted(ranked, cut.at), _DOUBTED_PER_TERM * len(cut.score.weights)
        if not _is_nearly_perfect(cut, events):
            doubted += int(_DOUBTED_PER_ROOT * math.sqrt(len(events)))
        low, high = ranked[np.clip([place - doubted, place + doubted], 0, len(ranked) - 1)]
    is_rough |= is_clustered
    share = risk / 3  # For each side, and for the threshold.
    sides = (values < low, values > high)
    below, above = (grown_tree(points[side], events[side], share, depth + 1, is_rough) for side in sides)
    first, at, last = _threshold_range(values, events, np.array([below(points), above(points)]), share)
    return Split(cut.score, min(first, low), at, max(last, high), below, above)


@dataclass(frozen=True, eq=False)
class _Blurred(Leaf):
    """A leaf that allows, at each point, all that the `tree` allows within that `reach`."""

    tree: Tree
    reach: float

    def __call__(self, points: Floats) -> Floats:
        return self.tree(points)

    def over(self, corners: Floats) -> Floats:
        lows, highs = corners.min(axis=1, keepdims=True) - self.reach, corners.max(axis=1, keepdims=True) + self.reach
        fractions = np.vstack([cartesian_product([[0, 1]] * corners.shape[2]), np.full(corners.shape[2], 0.5)])
        return self.tree.over(lows + (highs - lows) * fractions)


def _splits(tree: Tree) -> int:
    return 1 + _splits(tree.below) + _splits(tree.above) if isinstance(tree, Split) else 0


def blurred_if_rough(tree: Tree, samples: int, axes: int) -> Tree:
    """The tree, or if it has more splits than a box has faces, one that is unsure around each of them."""
    if axes == 1 or _splits(tree) <= 2 * axes:
        return tree
    return _Blurred(0.5, 0.0, 1.0, tree, (_SAMPLES_AROUND / samples) ** (1 / axes))
