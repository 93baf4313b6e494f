"""Smoothing kernels, and their bandwidths by rule or by leave-one-out likelihood."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betainc, ndtr

from abstraction.runtime.arrays import Floats, Ints
from abstraction.runtime.errors import InputError, suggest

# Canonical bandwidths, (R(K) / mu_2(K)^2)^(1/5). The paper has 1.8890 for the triangle, where 24^(1/5) is 1.8882.
_CANONICAL_BANDWIDTHS = {
    "gaussian": 0.7764,
    "uniform": 1.3510,
    "triangle": 1.8882,
    "epanechnikov": 1.7188,
    "quartic": 2.0362,
    "triweight": 2.3122,
}
# These are c * (1 - u^2)^power on [-1, 1].
_POLYNOMIAL = {"uniform": (0, 1 / 2), "epanechnikov": (1, 3 / 4), "quartic": (2, 15 / 16), "triweight": (3, 35 / 32)}
KERNEL_NAMES = tuple(_CANONICAL_BANDWIDTHS)

Rule = str | float | Sequence[ArrayLike]
"""The name of a rule, one bandwidth, or a pair (for x, for y)."""

_RULES = ("scott", "rate-optimal", "cv")
ROUNDING_BANDWIDTH = 0.6  # In steps of the rounding. A Gaussian kernel this wide leaves a ripple under 0.2%.
_LADDER_LEVELS = 13  # At a ratio of sqrt 2 they span a factor of 64.
_HELD_OUT, _MOST_PAIRS = 2000, 16_000_000  # The work is quadratic, so larger samples are thinned and rescaled.
_BLOCK_PAIRS = 20_000  # Both ladders of a block then take about 2 MB, and can stay in the cache.


def resolution(values: Floats) -> Floats:
    """The step that each column's readings are rounded to, or 0 if ties are rare."""
    steps = np.zeros(values.shape[1])
    for axis, column in enumerate(values.T):
        distinct = np.unique(column)
        if 1 < len(distinct) < len(column) / 2:
            steps[axis] = np.median(np.diff(distinct))
    return steps


@dataclass(frozen=True)
class SmoothingKernel:
    """A smoothing kernel, stretched so that its bandwidths are those of the equivalent Gaussian."""

    name: str = "gaussian"

    def __post_init__(self) -> None:
        if self.name not in KERNEL_NAMES:
            raise InputError(f"No kernel is called {self.name!r}. {suggest(str(self.name), KERNEL_NAMES)}")

    @property
    def is_gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def stretch(self) -> float:
        return _CANONICAL_BANDWIDTHS[self.name] / _CANONICAL_BANDWIDTHS["gaussian"]

    @property
    def variance(self) -> float:
        if self.is_gaussian:
            return 1.0
        return self.stretch**2 / (6 if self.name == "triangle" else 2 * _POLYNOMIAL[self.name][0] + 3)

    def density(self, offsets: Floats) -> Floats:
        if self.is_gaussian:
            return np.exp(-0.5 * offsets * offsets) / np.sqrt(2 * np.pi)
        distance = np.abs(offsets) / self.stretch
        if self.name == "triangle":
            return np.maximum(1 - distance, 0) / self.stretch
        power, height = _POLYNOMIAL[self.name]
        return np.where(distance <= 1, height * (1 - distance**2) ** power, 0) / self.stretch

    def cdf(self, offsets: Floats) -> Floats:
        if self.is_gaussian:
            return ndtr(offsets)
        u = np.clip(offsets / self.stretch, -1, 1)
        if self.name == "triangle":
            return 0.5 + u - u * np.abs(u) / 2
        shape = _POLYNOMIAL[self.name][0] + 1
        return betainc(shape, shape, (u + 1) / 2)


def robust_scale(values: Floats) -> Floats:
    """Each column's standard deviation, unless outliers have blown it up."""
    quartiles, deviations = np.ptp(np.quantile(values, [0.25, 0.75], axis=0), axis=0), values.std(axis=0)
    return np.where(quartiles > 0, np.minimum(deviations, 1.5 * quartiles), deviations)


@dataclass(frozen=True)
class CrossValidation:
    """The best bandwidths, and the log density that they give each held-out sample. An infinite one ignores x."""

    inputs: Floats
    outputs: Floats
    scores: Floats
    held_out: Ints


def clearly_better(scores: Floats, than: Floats, errors: float) -> bool:
    """Whether paired scores are higher by more than that many standard errors."""
    gain = scores - than
    return bool(gain.mean() > errors * gain.std() / np.sqrt(len(gain)))


def _kernel_ladder(first: NDArray[np.float32], others: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    """Gaussian weights at bandwidths 1, 1 / sqrt 2, 1 / 2, ...: each level is the square of the one before."""
    squared = sum((first[:, axis, None] - others[axis]) ** 2 for axis in range(len(others)))
    np.exp(np.maximum(-0.5 * squared, -20), out=out[0])
    for level in range(1, len(out)):
        np.square(out[level - 1], out=out[level])
        np.maximum(out[level], 1e-18, out=out[level])  # Denormals are slow.


def cross_validate(x: Floats, y: Floats, floors: tuple[Floats, Floats], evidence: float = 1) -> CrossValidation:
    """The best pair from two ladders of bandwidths, by leave-one-out likelihood. None is below its floor.

    x is ignored unless it helps by `evidence` standard errors.
    """
    total, outputs = len(x), y.shape[1]
    tests = min(total, max(min(_HELD_OUT, _MOST_PAIRS // total), 800))
    kept = np.linspace(0, total - 1, min(total, _MOST_PAIRS // tests)).astype(np.int64)
    positions = np.linspace(0, len(kept) - 1, tests).astype(np.int64)
    widest = [np.maximum(2 * robust_scale(x), floors[0]), np.maximum(robust_scale(y), floors[1])]
    ladders = [top * 2.0 ** (-np.arange(_LADDER_LEVELS)[:, None] / 2) for top in widest]
    ladders = [ladder[(ladder >= floor).all(axis=1)] for ladder, floor in zip(ladders, floors, strict=True)]
    pairs = zip((x, y), widest, strict=True)
    scaled = [((v[kept] - np.median(v, axis=0)) / top).clip(-1e15, 1e15).astype(np.float32) for v, top in pairs]
    columns = [np.ascontiguousarray(values.T) for values in scaled]
    joint = np.zeros((tests, len(ladders[0]) + 1, len(ladders[1]) + 1))
    rows = max(_BLOCK_PAIRS // len(kept), 1)
    # The extra level stays 1: for x it ignores the state, and for y it sums the weights.
    across, along = (np.ones((levels, rows, len(kept)), dtype=np.float32) for levels in joint.shape[1:])
    for start in range(0, tests, rows):
        tested = positions[start : start + rows]
        _kernel_ladder(scaled[0][tested], columns[0], across[:-1, : len(tested)])
        _kernel_ladder(scaled[1][tested], columns[1], along[:-1, : len(tested)])
        across[:, np.arange(len(tested)), tested] = 0
        joint[start : start + rows] = (across.transpose(1, 0, 2) @ along.transpose(1, 2, 0))[: len(tested)]
        across[-1, np.arange(len(tested)), tested] = 1
    density = joint[..., :-1] / joint[..., -1:] / ((2 * np.pi) ** (outputs / 2) * ladders[1].prod(axis=1))
    scores = np.log(density + 1 / (total * (8 * widest[1]).prod()))  # Else one outlier would set the bandwidth.
    means = scores.mean(axis=0)
    level, output_level = np.unravel_index(np.argmax(means), means.shape)
    if not clearly_better(scores[:, level, output_level], scores[:, -1, np.argmax(means[-1])], evidence):
        level, output_level = np.intp(len(ladders[0])), np.argmax(means[-1])
    ignores = level == len(ladders[0])
    shrink = (len(kept) / total) ** (1 / (4 + outputs + (0 if ignores else x.shape[1])))
    inputs = np.full(x.shape[1], np.inf) if ignores else np.maximum(shrink * ladders[0][level], floors[0])
    chosen = np.maximum(shrink * ladders[1][output_level], floors[1])
    return CrossValidation(inputs, chosen, scores[:, level, output_level], kept[positions])


def rounding_floors(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The least bandwidths. A narrower kernel would resolve the rounding, and likelihood would reward that."""
    return ROUNDING_BANDWIDTH * resolution(x), ROUNDING_BANDWIDTH * resolution(y)


def validate_bandwidths(rule: Rule, inputs: int, outputs: int) -> tuple[Floats, Floats] | None:
    """The bandwidths for x and for y if the `rule` gives numbers, or None if it names a rule.

    The numbers are one for all, or a pair (for x, for y) of numbers or of one number for each column.
    """
    if isinstance(rule, str):
        if rule not in _RULES:
            raise InputError(f"No bandwidth rule is called {rule!r}. {suggest(rule, _RULES)}")
        return None
    with suppress(TypeError, ValueError):
        for_x, for_y = (rule, rule) if isinstance(rule, Real | float) else rule
        given = np.broadcast_to(for_x, inputs).astype(float), np.broadcast_to(for_y, outputs).astype(float)
        if all(((h > 0) & (h < np.inf)).all() for h in given):
            return given
    raise InputError(f"A given bandwidth is a positive number, or a pair (for x, for y), and not {rule!r}.")


def choose_bandwidths(rule: Rule, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    count, inputs, outputs = *x.shape, y.shape[1]
    if given := validate_bandwidths(rule, inputs, outputs):
        return given
    for name, values in (("x", x), ("y", y)):
        if (np.ptp(values, axis=0) == 0).any():
            column = np.argmin(np.ptp(values, axis=0))
            raise InputError(f"Column {column} of {name} is constant, so no rule can give it a bandwidth.")
    if rule == "cv":
        best = cross_validate(x, y, rounding_floors(x, y))
        return np.minimum(best.inputs, 100 * x.std(axis=0)), best.outputs
    rates = (inputs + 4, outputs + 4) if rule == "scott" else (6 + inputs + outputs,) * 2
    return count ** (-1 / rates[0]) * x.std(axis=0, ddof=1), count ** (-1 / rates[1]) * y.std(axis=0, ddof=1)
