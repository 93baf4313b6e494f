"""PRISM's arithmetic on single values: whole numbers of 32 bits that may not overflow, and doubles."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

SMALLEST, LARGEST = -(2**31), 2**31 - 1


class Undefined(ArithmeticError):
    """An operation that has no value in PRISM."""


def whole(value: float) -> int:
    if not SMALLEST <= value <= LARGEST:
        raise Undefined(f"{value} is not a whole number of 32 bits")
    return int(value)


def _quietly(function: Callable[..., Any], *values: float) -> float:
    """With the infinities and NaN of IEEE arithmetic, where Python raises."""
    with np.errstate(all="ignore"):
        return float(function(*map(np.float64, values)))


def _divided(first: float, second: float) -> float:
    return first / second if second else _quietly(np.divide, first, second)


def _power(base: float, exponent: float) -> float:
    if math.isnan(exponent) or (abs(base) == 1 and math.isinf(exponent)):
        return math.nan
    try:
        return math.pow(base, exponent)
    except (ValueError, OverflowError):
        return _quietly(np.power, base, exponent)


def _whole_power(base: int, exponent: int) -> int:
    if exponent < 0:
        raise Undefined(f"the whole number {base} has the negative exponent {exponent}. Write it as {base}.0")
    return whole(_power(base, exponent))


def _remainder(value: int, divisor: int) -> int:
    if divisor <= 0:
        raise Undefined(f"mod needs a positive divisor, and has {divisor}")
    return value % divisor


def _logarithm(value: float, base: float) -> float:
    if not 0 < base < math.inf or base == 1:
        return math.nan
    return (math.log(value) if value > 0 else _quietly(np.log, value)) / math.log(base)


def _rounding(function: Callable[[float], int]) -> Callable[[float], int]:
    return lambda value: whole(function(value) if math.isfinite(value) else value)


def _nearest(value: float) -> int:
    """Halves go up."""
    return math.floor(value) + (value - math.floor(value) >= 0.5)


def _equal(first: float, second: float) -> bool:
    opposite_zeros = first == second == 0 and math.copysign(1, first) != math.copysign(1, second)
    if opposite_zeros or (math.isnan(first) and math.isnan(second)):
        raise Undefined(f"PRISM's engines disagree on whether {first} equals {second}. Compare with <= and >=")
    return first == second


def _extreme(function: Callable[[float, float], float]) -> Callable[[float, float], float]:
    return lambda first, second: math.nan if math.isnan(second) else function(first, second)


ORDERINGS: dict[str, Callable[..., bool]] = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
ROUNDINGS = {"floor": _rounding(math.floor), "ceil": _rounding(math.ceil), "round": _rounding(_nearest)}
ON_WHOLE_NUMBERS: dict[str, Callable[..., Any]] = {
    "+": lambda first, second: whole(first + second),
    "-": lambda first, second: whole(first - second),
    "*": lambda first, second: whole(first * second),
    "pow": _whole_power,
    "mod": _remainder,
    "min": min,
    "max": max,
    "=": operator.eq,
    "!=": operator.ne,
}
ON_DOUBLES: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": _divided,
    "pow": _power,
    "log": _logarithm,
    "min": _extreme(min),
    "max": _extreme(max),
    "=": _equal,
    "!=": lambda first, second: not _equal(first, second),
}
