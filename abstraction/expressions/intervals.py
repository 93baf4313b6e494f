"""The range of an expression over boxes, rounded outward. For a condition it is whether it must, and may, hold."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions.tree import OPERATIONS, Expression, Value, Variable
from abstraction.runtime.arrays import Column, Floats

Range = tuple[Column, Column]

# The library's powers, logarithms and sines are within a few units of the last digit.
_ROUND_OFF = 8 * float(np.finfo(np.float64).eps)


def _outward(low: Column, high: Column, is_undefined: Column | bool = False) -> Range:
    """Where a value may be undefined, its range is NaN, and stays so. Rounding never changes a sign."""
    low, high = low * (1 - _ROUND_OFF * np.sign(low)), high * (1 + _ROUND_OFF * np.sign(high))
    is_undefined = is_undefined | np.isnan(low) | np.isnan(high)
    return np.where(is_undefined, np.nan, low), np.where(is_undefined, np.nan, high)


def _at_corners(operation: str, first: Range, second: Range) -> Range:
    """For an operation that rises or falls with each operand."""
    corners = [OPERATIONS[operation](one, other) for one in first for other in second]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    if not np.isnan(low).any():
        return low, high
    # An infinite end is never reached. So a corner such as 0 * inf has no say, and the others span the range.
    are_ranges = (first[0] < np.inf) & (first[1] > -np.inf) & (second[0] < np.inf) & (second[1] > -np.inf)
    return np.where(are_ranges, reduce(np.fmin, corners), low), np.where(are_ranges, reduce(np.fmax, corners), high)


def _rounded(operation: str, first: Range, second: Range) -> Range:
    return _outward(*_at_corners(operation, first, second))


def _holds_zero(values: Range) -> Column:
    return (values[0] <= 0) & (values[1] >= 0)


def _divided(first: Range, second: Range) -> Range:
    return _outward(*_at_corners("/", first, second), _holds_zero(second))


def _absolute(values: Range) -> Range:
    low, high = values
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def _power(base: Range, exponent: Range) -> Range:
    is_whole = (exponent[0] == exponent[1]) & (exponent[0] % 1 == 0)
    is_even = is_whole & (exponent[0] % 2 == 0)
    low, high = (np.where(is_even, even, plain) for even, plain in zip(_absolute(base), base, strict=True))
    has_no_value = ((base[0] < 0) & ~is_whole) | (_holds_zero(base) & (exponent[0] < 0))
    return _outward(*_at_corners("pow", (low, high), exponent), has_no_value | np.isnan(base[0] + exponent[0]))


def _rising(operation: str, least: float, values: Range) -> Range:
    """For a function that is defined from `least` up."""
    function = OPERATIONS[operation]
    return _outward(function(values[0]), function(values[1]), values[0] < least)


def _wave(operation: str, crest: float, values: Range) -> Range:
    low, high = _outward(values[0] - 1e-14, values[1] + 1e-14)
    has_crest, has_trough = (
        ~(np.ceil((low - place) / (2 * np.pi)) > (high - place) / (2 * np.pi)) for place in (crest, crest + np.pi)
    )
    ends = OPERATIONS[operation](low), OPERATIONS[operation](high)
    least, most = np.where(has_trough, -1, np.minimum(*ends)), np.where(has_crest, 1, np.maximum(*ends))
    return _outward(least, most, ~((low < np.inf) & (high > -np.inf)))


def _tangent(values: Range) -> Range:
    return _outward(np.tan(values[0]), np.tan(values[1]), _holds_zero(_wave("cos", 0, values)))


def _remainder(values: Range, divisor: Range) -> Range:
    low, high = _divided(values, divisor)
    is_one_turn = (np.floor(low) == np.floor(high)) & (divisor[0] == divisor[1])
    least, most = (np.mod(end, divisor[0]) for end in values)
    is_undefined = (divisor[0] <= 0) | ~np.isfinite(low + high)
    return _outward(np.where(is_one_turn, least, 0), np.where(is_one_turn, most, divisor[1]), is_undefined)


def _below(operation: str, first: Range, second: Range) -> Range:
    cannot = np.greater_equal if operation == "<" else np.greater
    return OPERATIONS[operation](first[1], second[0]), ~cannot(first[0], second[1])


def _equal(first: Range, second: Range) -> Range:
    return (first[1] <= second[0]) & (second[1] <= first[0]), ~((first[0] > second[1]) | (second[0] > first[1]))


def _negated(truth: Range) -> Range:
    return ~truth[1], ~truth[0]


def _end_by_end(operation: str, *operands: Range) -> Range:
    """For an exact operation that rises with each operand."""
    lows, highs = zip(*operands, strict=True)
    return OPERATIONS[operation](*lows), OPERATIONS[operation](*highs)


def _chosen(condition: Range, first: Range, second: Range) -> Range:
    low, high = (
        np.where(condition[0], one, np.where(condition[1], extreme(one, other), other))
        for extreme, one, other in zip((np.minimum, np.maximum), first, second, strict=True)
    )
    return low, high


_RULES: dict[str, Callable[..., Range]] = {
    **{operation: partial(_rounded, operation) for operation in "+-*"},
    **{operation: partial(_end_by_end, operation) for operation in ("min", "max", "floor", "ceil", "round", "&", "|")},
    "/": _divided,
    "pow": _power,
    "mod": _remainder,
    "log": lambda value, base: _divided(_rising("ln", 0, value), _rising("ln", 0, base)),
    "abs": _absolute,
    "sqrt": partial(_rising, "sqrt", 0),
    "ln": partial(_rising, "ln", 0),
    **{operation: partial(_rising, operation, -np.inf) for operation in ("exp", "atan", "tanh")},
    "tan": _tangent,
    "sin": partial(_wave, "sin", np.pi / 2),
    "cos": partial(_wave, "cos", 0),
    "<": partial(_below, "<"),
    "<=": partial(_below, "<="),
    ">": lambda a, b: _below("<", b, a),
    ">=": lambda a, b: _below("<=", b, a),
    "=": _equal,
    "!=": lambda a, b: _negated(_equal(a, b)),
    "!": _negated,
    "?": _chosen,
}


def range_over(
    expression: Expression,
    axes: Sequence[str],
    lows: Floats,
    highs: Floats,
    others: Mapping[str, ArrayLike] | None = None,
) -> Floats:
    """Of a number over closed boxes, shape (2, boxes), or (2, 1) if all are alike. `others` have fixed ranges."""
    variables: dict[str, Range] = dict(zip(axes, zip(lows.T, highs.T, strict=True), strict=True))
    variables |= {name: (np.min(ends), np.max(ends)) for name, ends in (others or {}).items()}
    return np.array(np.broadcast_arrays(*range_of(expression, variables)), np.float64).reshape(2, -1)


def range_of(expression: Expression, variables: Mapping[str, Range]) -> Range:
    match expression:
        case Value(value):
            return np.asarray(value), np.asarray(value)
        case Variable(name):
            return variables[name]
    with np.errstate(all="ignore"):
        return _RULES[expression.operation](*(range_of(part, variables) for part in expression.operands))
