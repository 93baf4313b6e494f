"""Expressions as trees of functions, with their values, enclosures and derivatives. None is ever run as code."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import ClassVar, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike

from abstraction.expressions import intervals
from abstraction.expressions.intervals import Elementwise, Interval
from abstraction.runtime.arrays import Column, Floats

# A network takes this variable last. At 0 its arithmetic is exact, and at 1 it has the round-off of float32.
ROUNDING = "float32 rounding"
_LONGEST_TEXT = 2000  # Shared parts can make a spelling exponentially long.

Result = TypeVar("Result")


@dataclass(frozen=True)
class Value:
    value: float | bool


@dataclass(frozen=True)
class Variable:
    name: str


class Apply:
    """An operator or a function by its name in `_OPERATIONS`, or else a `function` that the name stands for alone.

    Equal expressions are one object, so that a part that stands in many places is compared and computed once.
    """

    __match_args__ = ("operation", "operands")
    _made: ClassVar["WeakValueDictionary[object, Apply]"] = WeakValueDictionary()
    operation: str
    operands: tuple["Expression", ...]
    function: "Function | None"
    variables: frozenset[str]
    depth: int

    def __new__(cls, operation: str, operands: tuple["Expression", ...], function: "Function | None" = None) -> "Apply":
        self = super().__new__(cls)
        self.operation, self.operands, self.function = operation, operands, function
        self.variables = frozenset().union(*map(_all_variables, operands))
        self.depth = 1 + max(part.depth if isinstance(part, Apply) else 0 for part in operands)
        # To Python, true equals 1.
        key = operation, *(repr(part.value) if isinstance(part, Value) else part for part in operands)
        return cls._made.setdefault(key, self)

    def __reduce__(self) -> tuple[object, ...]:
        return Apply, (self.operation, self.operands, self.function)

    def __repr__(self) -> str:
        return f"<{text_of(self)}>"


Expression = Value | Variable | Apply

COMPARISONS = ("<", "<=", ">", ">=", "=", "!=")
ZERO, ONE, UNDEFINED = Value(0.0), Value(1.0), Value(float("nan"))


@dataclass(frozen=True)
class Function:
    """Its `value` at points, its `enclosure` over intervals, and its `derivative`.

    The last is the chain rule: it takes the whole expression, and the derivative of each operand.
    A function that is called by name has an `arity`, which is its fewest and most operands.
    """

    value: Elementwise
    enclosure: Callable[..., Interval]
    derivative: Callable[..., Expression]
    arity: tuple[int, int] | None = None


def applied(operation: str, *operands: Expression) -> Expression:
    return Apply(operation, operands)


def times(first: Expression, second: Expression) -> Expression:
    if ZERO in (first, second):
        return ZERO
    return second if first == ONE else first if second == ONE else applied("*", first, second)


def plus(first: Expression, second: Expression) -> Expression:
    return second if first == ZERO else first if second == ZERO else applied("+", first, second)


def _minus(first: Expression, second: Expression) -> Expression:
    return first if second == ZERO else applied("-", first, second)


def _over(first: Expression, second: Expression) -> Expression:
    return ZERO if first == ZERO else applied("/", first, second)


def _square(operand: Expression) -> Expression:
    return applied("pow", operand, Value(2.0))


def _unless_it_jumps(piecewise_constant: Expression, slope: Expression) -> Expression:
    """The slope, but undefined over a box where the first has several values, and so may differ from itself."""
    return applied("?", applied("=", piecewise_constant, piecewise_constant), slope, UNDEFINED)


def _step_rule(whole: Apply, *_: Expression) -> Expression:
    return _unless_it_jumps(whole, ZERO)


def _product_rule(whole: Apply, first: Expression, second: Expression) -> Expression:
    return plus(times(first, whole.operands[1]), times(whole.operands[0], second))


def _quotient_rule(whole: Apply, of_numerator: Expression, of_divisor: Expression) -> Expression:
    numerator, divisor = whole.operands
    return _minus(_over(of_numerator, divisor), _over(times(numerator, of_divisor), _square(divisor)))


def _power_rule(whole: Apply, of_base: Expression, of_exponent: Expression) -> Expression:
    base, exponent = whole.operands
    less = Value(exponent.value - 1.0) if isinstance(exponent, Value) else applied("-", exponent, ONE)
    by_base = times(times(exponent, applied("pow", base, less)), of_base)
    return plus(by_base, times(times(whole, applied("ln", base)), of_exponent))


def _logarithm_rule(whole: Apply, of_number: Expression, of_base: Expression) -> Expression:
    number, base = whole.operands
    return _over(_minus(_over(of_number, number), times(whole, _over(of_base, base))), applied("ln", base))


def _modulo_rule(whole: Apply, of_number: Expression, of_divisor: Expression) -> Expression:
    turns = applied("floor", applied("/", *whole.operands))
    return _minus(of_number, plus(times(of_divisor, turns), times(whole.operands[1], _unless_it_jumps(turns, ZERO))))


def _extreme_rule(whole: Apply, *slopes: Expression) -> Expression:
    first, *others = whole.operands
    if len(others) == 1:
        rest, of_rest = others[0], slopes[1]
    else:
        rest = Apply(whole.operation, tuple(others))
        of_rest = ZERO if set(slopes[1:]) == {ZERO} else _extreme_rule(rest, *slopes[1:])
    return applied("?", applied("<" if whole.operation == "min" else ">", first, rest), slopes[0], of_rest)


def _conditional_rule(whole: Apply, of_condition: Expression, *slopes: Expression) -> Expression:
    slope = applied("?", whole.operands[0], *slopes)
    return slope if of_condition == ZERO else _unless_it_jumps(whole.operands[0], slope)


def _unary(
    value: Elementwise, enclosure: Callable[[Interval], Interval], slope: Callable[[Expression], Expression]
) -> Function:
    return Function(value, enclosure, lambda whole, inner: times(slope(*whole.operands), inner), (1, 1))


def _increasing(value: Elementwise, slope: Callable[[Expression], Expression], least: float = -np.inf) -> Function:
    return _unary(value, partial(intervals.increasing, value, least=least), slope)


def _exact(value: Elementwise, rule: Callable[..., Expression], arity: tuple[int, int] | None = None) -> Function:
    """A function that has no round-off, and increases with each operand."""
    return Function(value, partial(intervals.end_by_end, value), rule, arity)


_OPERATIONS = {
    "+": Function(np.add, partial(intervals.monotone, np.add), lambda _, *slopes: plus(*slopes)),
    "-": Function(np.subtract, partial(intervals.monotone, np.subtract), lambda _, *slopes: _minus(*slopes)),
    "*": Function(np.multiply, partial(intervals.monotone, np.multiply), _product_rule),
    "/": Function(np.true_divide, intervals.quotient, _quotient_rule),
    "min": _exact(lambda *values: reduce(np.minimum, values), _extreme_rule, (2, 100)),
    "max": _exact(lambda *values: reduce(np.maximum, values), _extreme_rule, (2, 100)),
    "floor": _exact(np.floor, _step_rule, (1, 1)),
    "ceil": _exact(np.ceil, _step_rule, (1, 1)),
    "round": _exact(lambda value: np.floor(value + 0.5), _step_rule, (1, 1)),
    "pow": Function(np.float_power, intervals.power, _power_rule, (2, 2)),
    "mod": Function(np.mod, intervals.modulo, _modulo_rule, (2, 2)),
    "log": Function(lambda value, base: np.log(value) / np.log(base), intervals.logarithm, _logarithm_rule, (2, 2)),
    # PRISM has none of these functions.
    "abs": _unary(np.abs, intervals.absolute, lambda x: applied("?", applied("<", x, ZERO), Value(-1.0), ONE)),
    "sqrt": _increasing(np.sqrt, lambda x: _over(Value(0.5), applied("sqrt", x)), least=0),
    "exp": _increasing(np.exp, lambda x: applied("exp", x)),
    "ln": _increasing(np.log, lambda x: _over(ONE, x), least=0),
    "sin": _unary(np.sin, partial(intervals.sinusoid, np.sin, np.pi / 2), lambda x: applied("cos", x)),
    "cos": _unary(np.cos, partial(intervals.sinusoid, np.cos, 0), lambda x: _minus(ZERO, applied("sin", x))),
    "tan": _unary(np.tan, intervals.tangent, lambda x: plus(ONE, _square(applied("tan", x)))),
    "atan": _increasing(np.arctan, lambda x: _over(ONE, plus(ONE, _square(x)))),
    "tanh": _increasing(np.tanh, lambda x: _minus(ONE, _square(applied("tanh", x)))),
    "<": Function(np.less, intervals.less, _step_rule),
    "<=": Function(np.less_equal, intervals.less_or_equal, _step_rule),
    ">": Function(np.greater, lambda a, b: intervals.less(b, a), _step_rule),
    ">=": Function(np.greater_equal, lambda a, b: intervals.less_or_equal(b, a), _step_rule),
    "=": Function(np.equal, intervals.equal, _step_rule),
    "!=": Function(np.not_equal, lambda a, b: intervals.negation(intervals.equal(a, b)), _step_rule),
    "!": Function(np.logical_not, intervals.negation, _step_rule),
    "&": _exact(lambda *values: reduce(np.logical_and, values), _step_rule),
    "|": _exact(lambda *values: reduce(np.logical_or, values), _step_rule),
    "?": Function(np.where, intervals.conditional, _conditional_rule),
}
# The arity of each function that is called by name.
FUNCTIONS = {name: function.arity for name, function in _OPERATIONS.items() if function.arity}


def _function_of(whole: Apply) -> Function:
    return whole.function or _OPERATIONS[whole.operation]


def _operands_first(expressions: Sequence[Expression]) -> list[Apply]:
    """Each distinct part that has operands, after those."""
    done: dict[Expression, Apply] = {}
    stack = [(whole, False) for whole in reversed(expressions)]
    while stack:
        part, has_operands_done = stack.pop()
        if isinstance(part, Apply) and has_operands_done:
            done[part] = part
        elif isinstance(part, Apply) and part not in done:
            stack += [(part, True), *((operand, False) for operand in reversed(part.operands))]
    return list(done.values())


def _folded(
    expressions: Sequence[Expression],
    of_leaf: Callable[[Value | Variable], Result],
    of_whole: Callable[[Apply, list[Result]], Result],
) -> list[Result]:
    """A result for each expression, from those of its operands. A part's is made once, and kept only while needed."""
    order, results = _operands_first(expressions), dict[Expression, Result]()
    last_users = {operand: whole for whole in order for operand in whole.operands} | dict.fromkeys(expressions)

    def result_of(part: Expression) -> Result:
        return results[part] if isinstance(part, Apply) else of_leaf(part)

    with np.errstate(all="ignore"):
        for whole in order:
            results[whole] = of_whole(whole, list(map(result_of, whole.operands)))
            for operand in (operand for operand in whole.operands if last_users[operand] is whole):
                results.pop(operand, None)
    return list(map(result_of, expressions))


def values_of(expressions: Sequence[Expression], variables: Mapping[str, Column]) -> list[Column]:
    """Each expression's values at points. As in PRISM, a comparison with a value that is undefined is false."""

    def of_leaf(leaf: Value | Variable) -> Column:
        if isinstance(leaf, Value):
            return np.asarray(leaf.value)
        return np.zeros(()) if leaf.name == ROUNDING else variables[leaf.name]

    return _folded(expressions, of_leaf, lambda whole, operands: np.asarray(_function_of(whole).value(*operands)))


def evaluate(expression: Expression, variables: Mapping[str, Column]) -> Column:
    return values_of([expression], variables)[0]


def ranges_of(expressions: Sequence[Expression], variables: Mapping[str, Interval]) -> list[Interval]:
    """An enclosure of each expression's values, for variables within those intervals."""
    every = {ROUNDING: (np.zeros(()), np.ones(())), **variables}

    def of_leaf(leaf: Value | Variable) -> Interval:
        return (np.asarray(leaf.value),) * 2 if isinstance(leaf, Value) else every[leaf.name]

    return _folded(expressions, of_leaf, lambda whole, operands: _function_of(whole).enclosure(*operands))


def range_of(expression: Expression, variables: Mapping[str, Interval]) -> Interval:
    return ranges_of([expression], variables)[0]


def intervals_of(
    axes: Sequence[str], lows: Floats, highs: Floats, others: Mapping[str, ArrayLike]
) -> dict[str, Interval]:
    """The interval of each axis in each box, and the fixed ranges of the `others`."""
    variables: dict[str, Interval] = dict(zip(axes, zip(lows.T, highs.T, strict=True), strict=True))
    return variables | {name: (np.min(ends), np.max(ends)) for name, ends in others.items()}


def range_over(
    expression: Expression,
    axes: Sequence[str],
    lows: Floats,
    highs: Floats,
    others: Mapping[str, ArrayLike] | None = None,
) -> Floats:
    """An enclosure over closed boxes, of shape (2, boxes), or (2, 1) if all are alike. `others` have fixed ranges."""
    ends = range_of(expression, intervals_of(axes, lows, highs, others or {}))
    return np.array(np.broadcast_arrays(*ends), np.float64).reshape(2, -1)


@cache
def derivative(expression: Expression, name: str) -> Expression:
    """An expression whose range over a box holds every slope along that variable there, at kinks too."""

    def of_whole(whole: Apply, slopes: list[Expression]) -> Expression:
        return _function_of(whole).derivative(whole, *slopes) if name in whole.variables else ZERO

    return _folded([expression], lambda leaf: ONE if leaf == Variable(name) else ZERO, of_whole)[0]


def simplified(expression: Expression, known: Mapping[Expression, Value]) -> Expression:
    """The expression with the `known` parts put in, and all that they decide worked out."""

    def of_whole(before: Apply, operands: list[Expression]) -> Expression:
        if before in known:
            return known[before]
        operation = before.operation
        if operation == "?" and isinstance(operands[0], Value):
            return operands[1 if operands[0].value else 2]
        if operation == "?" and operands[1] == operands[2]:
            return operands[1]
        if operation in ("&", "|") and Value(operation == "|") in operands:
            return Value(operation == "|")
        whole = Apply(operation, tuple(operands), before.function)
        return known.get(whole, whole) if whole.variables else Value(evaluate(whole, {}).item())

    return _folded([expression], lambda leaf: known.get(leaf, leaf), of_whole)[0]


def is_condition(expression: Expression) -> bool:
    """Whether the expression is true or false, and not a number."""
    match expression:
        case Apply("?", operands):
            return is_condition(operands[1])
        case Apply(operation):
            return operation in (*COMPARISONS, "!", "&", "|")
    return isinstance(expression, Value) and isinstance(expression.value, bool)


def parts_of(expression: Expression) -> Iterator[Expression]:
    """Each distinct part once, from the outside in."""
    seen, stack = set(), [expression]
    while stack:
        if (part := stack.pop()) not in seen:
            seen.add(part)
            yield part
            stack += reversed(part.operands) if isinstance(part, Apply) else ()


def _all_variables(expression: Expression) -> frozenset[str]:
    if isinstance(expression, Apply):
        return expression.variables
    return frozenset([expression.name] if isinstance(expression, Variable) else [])


def variables_in(expression: Expression) -> set[str]:
    return {*_all_variables(expression)} - {ROUNDING}


def text_of(expression: Expression) -> str:
    """The expression in one fixed spelling, whatever spaces and constants it was written with."""

    def is_infix(part: Expression) -> bool:
        return isinstance(part, Apply) and not (part.function or part.operation in (*FUNCTIONS, "!", "?"))

    def of_leaf(leaf: Value | Variable) -> str:
        return str(leaf.value).lower().removesuffix(".0") if isinstance(leaf, Value) else leaf.name

    def of_whole(whole: Apply, texts: list[str]) -> str:
        if is_infix(whole):
            inner = (f"({text})" if is_infix(part) else text for part, text in zip(whole.operands, texts, strict=True))
            text = whole.operation.join(inner)
        else:
            text = f"{whole.operation}({','.join(text for text in texts if text != ROUNDING)})"
        return text if len(text) <= _LONGEST_TEXT else f"long_{hashlib.sha256(text.encode()).hexdigest()}"

    return _folded([expression], of_leaf, of_whole)[0]
