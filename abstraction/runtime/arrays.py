"""Array types, and small helpers for ragged arrays and users' points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from abstraction.runtime.errors import CrossedBounds, InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Mask = NDArray[np.bool_]
Texts = NDArray[np.str_]
Column = NDArray[Any]  # Numbers or names.
Bounds = tuple[Floats, Floats]


def next_above(values: ArrayLike) -> Floats:
    return np.nextafter(values, np.inf)


def next_below(values: ArrayLike) -> Floats:
    return np.nextafter(values, -np.inf)


def widths(lower: Floats, upper: Floats) -> Floats:
    """Upper less lower, and 0 where both are infinite."""
    return np.subtract(upper, lower, out=np.zeros(np.shape(lower)), where=lower != upper)


def require_ordered(lower: Floats, upper: Floats, what: str) -> None:
    """Raise unless each lower bound is at most its upper one. NaN is in no order."""
    if not (is_ordered := lower <= upper).all():
        low, high = (float(end.flat[is_ordered.argmin()]) for end in (lower, upper))
        raise CrossedBounds(f"{what} came out with the lower bound {low} and the upper bound {high}")


def offsets_of(lengths: ArrayLike) -> Ints:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def owners(offsets: Ints) -> Ints:
    """The index of the group of each item of a ragged array."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of arange(start, start + length)."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def cartesian_product(coordinates: Sequence[ArrayLike]) -> Floats:
    """All combinations of the coordinates in C order, a row each."""
    return np.stack(np.meshgrid(*coordinates, indexing="ij"), axis=-1).reshape(-1, len(coordinates))


def as_points(values: ArrayLike, dimension: int, what: str) -> Floats:
    """Points of shape (n, dimension), from that shape, from its transpose, or from a flat array."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        points = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a rectangular array of real numbers.") from None
    if points.ndim <= 1 and (dimension == 1 or points.size == dimension):
        return points.reshape(-1, dimension)
    if points.ndim == 2 and points.shape[1] == dimension:
        return points
    if points.ndim == 2 and points.shape[0] == dimension:
        return points.T
    raise InputError(f"{what} has shape {points.shape}, and (n, {dimension}) was expected: a column an axis.")


def spread_over(count: int, most: int) -> Ints:
    """Up to `most` distinct indices below `count`, evenly spaced from the first to the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(np.int64))
