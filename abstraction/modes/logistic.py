"""Logistic regression on polynomials, with a simultaneous confidence band."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, expit

from abstraction.estimation.binomial import clopper_pearson
from abstraction.estimation.polynomial import monomials
from abstraction.runtime.arrays import Floats, Mask

# Each term needs that many of the rarer outcome. More terms than that take long, and seldom fit better.
_EVENTS_PER_TERM, _MOST_TERMS, _HIGHEST_DEGREE = 4, 36, 7
# Ridges. With the first, a sharp rule costs more than a split. The second only keeps the weights finite.
_TO_CHOOSE, _TO_FIT = 1e-2, 1e-6
_ITERATIONS, _SETTLED = 60, 1e-3
# Far out in a tail a logit's error is large, though the samples there leave little doubt of the probability.
_WIDEST_LOGIT_ERROR = 2.0


def _loss(logits: Floats, events: Mask) -> float:
    return float(np.logaddexp(0, np.where(events, -logits, logits)).sum())


def _newton(features: Floats, events: Mask, ridge: float) -> tuple[Floats, Floats, float]:
    """The weights, their information matrix, and the penalised loss."""
    weights, loss = np.zeros(features.shape[1]), len(events) * math.log(2)
    for _ in range(_ITERATIONS):
        chances = expit(features @ weights)
        information = features.T @ (features * (chances * (1 - chances))[:, None]) + ridge * np.eye(len(weights))
        move, before = np.linalg.lstsq(information, features.T @ (events - chances) - ridge * weights)[0], loss
        for trial in (weights + move / 2**halvings for halvings in range(20)):
            if (own := _loss(features @ trial, events) + ridge * float(trial @ trial) / 2) < loss:
                weights, loss = trial, own
                break
        if before - loss < _SETTLED:
            break
    return weights, information, loss


@dataclass(frozen=True, eq=False)
class Logistic:
    """A polynomial in the points less `centre`, over `size`. If it is one coordinate as it is, that is its `axis`."""

    degree: int
    weights: Floats
    centre: Floats | float = 0.0
    size: Floats | float = 1.0
    information: Floats | None = None
    loss: float = 0.0
    axis: int | None = None

    @classmethod
    def along(cls, axis: int, axes: int) -> "Logistic":
        return cls(1, np.eye(axes + 1)[axis + 1], axis=axis)

    @classmethod
    def fitted(cls, points: Floats, events: Mask, degree: int, is_sharp: bool = False) -> "Logistic":
        centre, size = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0) / 2
        size[size == 0] = np.inf
        weights, information, loss = _newton(
            monomials((points - centre) / size, degree), events, _TO_FIT if is_sharp else _TO_CHOOSE
        )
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


def best_fit(points: Floats, events: Mask) -> tuple[Logistic, float]:
    """By Schwarz's criterion, which comes with it. The search ends two degrees after the last gain."""

    def scored(degree: int) -> tuple[Logistic, float]:
        fit = Logistic.fitted(points, events, degree)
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
        """From points that span each box, of shape (boxes, points, axes), to bounds of shape (2, boxes)."""
        return np.repeat([[self.least], [self.most]], len(corners), axis=1)


@dataclass(frozen=True, eq=False)
class _Band(Leaf):
    """`spread` turns the features of a point into the error of its logit. `unseen` is allowed beside that."""

    fit: Logistic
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


def constant(events: Mask, risk: float) -> Leaf:
    """The exact binomial interval, which misses with that `risk`."""
    if not len(events):
        return Leaf(0.5, 0.0, 1.0)
    least, most = clopper_pearson(np.array(events.sum()), np.array(len(events)), risk / 2)
    return Leaf(float(events.mean()), float(least), float(most))


def with_band(chosen: Logistic, points: Floats, events: Mask, risk: float) -> Leaf:
    """Scheffé's band around a fit of a higher degree, which stands for the bias of the `chosen` one.

    One that is curved already is no true logistic, so it gets two degrees more.
    """
    degree = chosen.degree + sum(
        _can_fit(points, events, chosen.degree + more) for more in (1, 2)[: 1 + (chosen.degree > 1)]
    )
    if degree == 0:
        return constant(events, risk)
    fit = Logistic.fitted(points, events, degree, is_sharp=True)
    assert fit.information is not None
    sizes, directions = np.linalg.eigh(fit.information)
    spread = directions * np.sqrt(chdtri(len(sizes), risk) / sizes.clip(_TO_FIT))
    return _Band(float(events.mean()), 0.0, 1.0, fit, spread, -math.log(risk) / len(events))
