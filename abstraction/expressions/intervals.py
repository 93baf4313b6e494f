"""Interval arithmetic, rounded outward. An interval is NaN where its value may be undefined.

The interval of a condition is whether it surely holds, and whether it possibly does.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from abstraction.runtime.arrays import Column

Interval = tuple[Column, Column]
Elementwise = Callable[..., Column]

# The library's powers, logarithms and sines are within a few units of the last digit.
_LIBRARY_RELATIVE_ERROR = 8 * float(np.finfo(np.float64).eps)
_PHASE_ERROR = 1e-14  # Of the place of a sine's crest.


def _outward(low: Column, high: Column, is_undefined: Column | bool = False) -> Interval:
    """The interval widened by the library's error, which never changes a sign, or NaN where it may be undefined."""
    low, high = low * (1 - _LIBRARY_RELATIVE_ERROR * np.sign(low)), high * (1 + _LIBRARY_RELATIVE_ERROR * np.sign(high))
    is_undefined = is_undefined | np.isnan(low) | np.isnan(high)
    return np.where(is_undefined, np.nan, low), np.where(is_undefined, np.nan, high)


def _at_corners(function: Elementwise, first: Interval, second: Interval) -> Interval:
    """The unrounded range of a function that is monotone in each of its two operands."""
    corners = [function(one, other) for one in first for other in second]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    if not np.isnan(low).any():
        return low, high
    # An infinite end is never reached. So a corner such as 0 * inf has no say, and the others span the range.
    are_ranges = (first[0] < np.inf) & (first[1] > -np.inf) & (second[0] < np.inf) & (second[1] > -np.inf)
    return np.where(are_ranges, reduce(np.fmin, corners), low), np.where(are_ranges, reduce(np.fmax, corners), high)


def _holds_zero(values: Interval) -> Column:
    return (values[0] <= 0) & (values[1] >= 0)


def monotone(function: Elementwise, first: Interval, second: Interval) -> Interval:
    """The range of a function that is monotone in each of its two operands."""
    return _outward(*_at_corners(function, first, second))


def increasing(function: Elementwise, values: Interval, least: float = -np.inf) -> Interval:
    """The range of an increasing function that is defined from `least` up."""
    return _outward(function(values[0]), function(values[1]), values[0] < least)


def end_by_end(function: Elementwise, *operands: Interval) -> Interval:
    """The range of a function that has no round-off, and increases with each operand."""
    lows, highs = zip(*operands, strict=True)
    return function(*lows), function(*highs)


def quotient(first: Interval, second: Interval) -> Interval:
    return _outward(*_at_corners(np.true_divide, first, second), _holds_zero(second))


def absolute(values: Interval) -> Interval:
    low, high = values
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def power(base: Interval, exponent: Interval) -> Interval:
    is_whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    is_even = is_whole & (exponent[0] % 2 == 0)
    low, high = (np.where(is_even, even, plain) for even, plain in zip(absolute(base), base, strict=True))
    has_no_value = ((base[0] < 0) & ~is_whole) | (_holds_zero(base) & (exponent[0] < 0))
    ends = _at_corners(np.float_power, (low, high), exponent)
    return _outward(*ends, has_no_value | np.isnan(base[0] + exponent[0]))


def logarithm(values: Interval, base: Interval) -> Interval:
    return quotient(increasing(np.log, values, 0), increasing(np.log, base, 0))


def sinusoid(function: Elementwise, crest: float, values: Interval) -> Interval:
    """The range of the sine or the cosine, which is 1 at the `crest`."""
    low, high = _outward(values[0] - _PHASE_ERROR, values[1] + _PHASE_ERROR)
    has_crest, has_trough = (
        ~(np.ceil((low - place) / (2 * np.pi)) > (high - place) / (2 * np.pi)) for place in (crest, crest + np.pi)
    )
    ends = function(low), function(high)
    least, most = np.where(has_trough, -1, np.minimum(*ends)), np.where(has_crest, 1, np.maximum(*ends))
    return _outward(least, most, ~((low < np.inf) & (high > -np.inf)))


def tangent(values: Interval) -> Interval:
    return _outward(np.tan(values[0]), np.tan(values[1]), _holds_zero(sinusoid(np.cos, 0, values)))


def modulo(values: Interval, divisor: Interval) -> Interval:
    low, high = quotient(values, divisor)
    is_one_turn = (np.floor(low) == np.floor(high)) & (divisor[0] == divisor[1])
    least, most = (np.mod(end, divisor[0]) for end in values)
    is_undefined = (divisor[0] <= 0) | ~np.isfinite(low + high)
    return _outward(np.where(is_one_turn, least, 0), np.where(is_one_turn, most, divisor[1]), is_undefined)


def less(first: Interval, second: Interval) -> Interval:
    return np.less(first[1], second[0]), ~np.greater_equal(first[0], second[1])


def less_or_equal(first: Interval, second: Interval) -> Interval:
    return np.less_equal(first[1], second[0]), ~np.greater(first[0], second[1])


def equal(first: Interval, second: Interval) -> Interval:
    return (first[1] <= second[0]) & (second[1] <= first[0]), ~((first[0] > second[1]) | (second[0] > first[1]))


def negation(truth: Interval) -> Interval:
    return ~truth[1], ~truth[0]


def conditional(condition: Interval, first: Interval, second: Interval) -> Interval:
    low, high = (
        np.where(condition[0], one, np.where(condition[1], extreme(one, other), other))
        for extreme, one, other in zip((np.minimum, np.maximum), first, second, strict=True)
    )
    return low, high
