"""The range of an expression over boxes, rounded outward, and its derivative."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions.tree import OPERATIONS, Apply, Expression, Value, Variable, variables_in
from abstraction.runtime.arrays import Column, Floats

Range = tuple[Column, Column]

# The library's powers, logarithms and sines are within a few units of the last digit.
_ROUND_OFF = 8 * float(np.finfo(np.float64).eps)

_ZERO, _ONE, _UNDEFINED = Value(0.0), Value(1.0), Value(float("nan"))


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


def _applied(operation: str, *operands: Expression) -> Expression:
    return Apply(operation, operands)


def _times(first: Expression, second: Expression) -> Expression:
    if _ZERO in (first, second):
        return _ZERO
    return second if first == _ONE else first if second == _ONE else _applied("*", first, second)


def _plus(first: Expression, second: Expression) -> Expression:
    return second if first == _ZERO else first if second == _ZERO else _applied("+", first, second)


def _minus(first: Expression, second: Expression) -> Expression:
    return first if second == _ZERO else _applied("-", first, second)


def _over(first: Expression, second: Expression) -> Expression:
    return _ZERO if first == _ZERO else _applied("/", first, second)


def _natural_log(operand: Expression) -> Expression:
    return _applied("ln", operand)


def _unless_it_switches(condition: Expression, slope: Expression) -> Expression:
    """Over a box in which a condition is both true and false, it is neither surely equal to itself nor surely not."""
    return _applied("?", _applied("=", condition, condition), slope, _UNDEFINED)


def _of_power(base: Expression, exponent: Expression, name: str) -> Expression:
    less = Value(exponent.value - 1.0) if isinstance(exponent, Value) else _applied("-", exponent, _ONE)
    by_base = _times(_times(exponent, _applied("pow", base, less)), derivative(base, name))
    return _plus(
        by_base, _times(_times(_applied("pow", base, exponent), _natural_log(base)), derivative(exponent, name))
    )


def _of_extreme(operation: str, operands: tuple[Expression, ...], name: str) -> Expression:
    first, rest = operands[0], operands[1] if len(operands) == 2 else Apply(operation, operands[1:])
    is_first = _applied("<" if operation == "min" else ">", first, rest)
    return _applied("?", is_first, derivative(first, name), derivative(rest, name))


@cache
def derivative(expression: Expression, name: str) -> Expression:
    """An expression whose range over a box holds every slope along that variable there, at corners too."""
    if name not in variables_in(expression):
        return _ZERO
    if isinstance(expression, Variable):
        return _ONE
    assert isinstance(expression, Apply)
    operation, operands = expression.operation, expression.operands
    first, last = operands[0], operands[-1]
    match operation:
        case "?":
            slope = _applied("?", first, derivative(operands[1], name), derivative(last, name))
            return _unless_it_switches(first, slope) if name in variables_in(first) else slope
        case "floor" | "ceil" | "round":
            return _unless_it_switches(expression, _ZERO)
        case "mod":
            turns = _applied("floor", _applied("/", first, last))
            return derivative(_applied("-", first, _applied("*", last, turns)), name)
        case "min" | "max":
            return _of_extreme(operation, operands, name)
        case "pow":
            return _of_power(first, last, name)
    own, other = derivative(first, name), derivative(last, name)
    match operation:
        case "+":
            return _plus(own, other)
        case "-":
            return _minus(own, other)
        case "*":
            return _plus(_times(own, last), _times(first, other))
        case "/":
            return _minus(_over(own, last), _over(_times(first, other), _applied("pow", last, Value(2.0))))
        case "log":
            return _over(_minus(_over(own, first), _times(expression, _over(other, last))), _natural_log(last))
    outer = {
        "abs": _applied("?", _applied("<", first, _ZERO), Value(-1.0), _ONE),
        "sqrt": _applied("/", Value(0.5), expression),
        "exp": expression,
        "ln": _applied("/", _ONE, first),
        "tan": _applied("+", _ONE, _applied("pow", expression, Value(2.0))),
        "atan": _applied("/", _ONE, _applied("+", _ONE, _applied("pow", first, Value(2.0)))),
        "tanh": _applied("-", _ONE, _applied("pow", expression, Value(2.0))),
        "sin": _applied("cos", first),
        "cos": _applied("-", _ZERO, _applied("sin", first)),
    }
    return _times(outer[operation], own)
