"""PRISM's arithmetic as a compiled stack machine: whole numbers of 32 bits that may not overflow, and doubles.

A double holds each of those exactly, and a truth value as 0 or 1.
"""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from abstraction.runtime.arrays import Floats, Ints, offsets_of
from abstraction.runtime.compiled import PLAIN, njit

SMALLEST, LARGEST = -(2**31), 2**31 - 1

# Each takes an argument: a value, a variable's position, or how many instructions to skip.
PUSH, LOAD, SKIP, SKIP_UNLESS, AND, OR = range(6)
# On the top of the stack.
NOT, NEGATE, WHOLE, FLOOR, CEIL, ROUND = range(6, 12)
# On the top two.
SAME, LESS, AT_MOST, GREATER, AT_LEAST, ADD, SUBTRACT, MULTIPLY = range(12, 20)
DIVIDE, MIN, MAX, EQUAL, MOD, POWER, WHOLE_POWER, LOG = range(20, 28)

Instructions = tuple[tuple[int, float], ...]


class Undefined(ArithmeticError):
    """An operation that has no value in PRISM."""


class Machine(NamedTuple):
    """A stack machine. Expression i starts at `offsets[i]`. `failure` gets an undefined operation and its operands."""

    offsets: Ints
    operations: Ints
    arguments: Floats
    stack: Floats
    failure: Floats

    @classmethod
    def of(cls, expressions: Sequence[Instructions]) -> "Machine":
        lengths = list(map(len, expressions))
        code = np.fromiter(chain.from_iterable(chain.from_iterable(expressions)), np.float64).reshape(-1, 2)
        stack = np.empty(max(lengths, default=0) + 1)
        return cls(offsets_of(lengths), code[:, 0].astype(np.int32), code[:, 1].copy(), stack, np.zeros(3))

    @property
    def problem(self) -> str:
        operation, first, second = self.failure.tolist()
        if operation == EQUAL:
            return f"PRISM's engines disagree on whether {first} equals {second}. Compare with <= and >="
        if operation == MOD:
            return f"mod needs a positive divisor, and has {second:.0f}"
        if operation == WHOLE_POWER:
            return f"the whole number {first:.0f} has the negative exponent {second:.0f}. Write it as {first:.0f}.0"
        return f"{first:.17g} is not a whole number of 32 bits"


@njit(**PLAIN, error_model="numpy")
def _rare(operation: int, first: float, second: float) -> tuple[float, bool]:
    """The value of a rare operation, and whether there is one."""
    if operation == MOD:
        return (float(int(first) % int(second)), True) if second > 0 else (0.0, False)
    if operation == EQUAL:
        opposite_zeros = first == second == 0 and math.copysign(1, first) != math.copysign(1, second)
        return np.float64(first == second), not (opposite_zeros or (math.isnan(first) and math.isnan(second)))
    if operation == LOG:
        return math.log(first) / math.log(second) if 0 < second < math.inf and second != 1 else math.nan, True
    if math.isnan(second) or (abs(first) == 1 and math.isinf(second)):
        return math.nan, True
    return math.pow(first, second), operation == POWER or second >= 0


@njit(**PLAIN, error_model="numpy")
def evaluate(machine: Machine, expression: int, state: Ints) -> float:
    """The value of an expression in a state, or NaN after a failure."""
    at, stop = np.uint64(machine.offsets[expression]), np.uint64(machine.offsets[expression + 1])
    stack, one, depth, top = machine.stack, np.uint64(1), np.uint64(0), 0.0
    while at < stop:
        operation, argument = machine.operations[at], machine.arguments[at]
        at += one
        if operation <= LOAD:
            stack[depth] = top
            depth += one
            top = argument if operation == PUSH else float(state[np.uint32(argument)])
        elif operation >= SAME:
            depth -= one
            first = stack[depth]
            if operation == SAME:
                top = np.float64(first == top)
            elif operation == LESS:
                top = np.float64(first < top)
            elif operation == AT_MOST:
                top = np.float64(first <= top)
            elif operation == GREATER:
                top = np.float64(first > top)
            elif operation == AT_LEAST:
                top = np.float64(first >= top)
            elif operation == ADD:
                top = first + top
            elif operation == SUBTRACT:
                top = first - top
            elif operation == MULTIPLY:
                top = first * top
            elif operation == DIVIDE:
                top = first / top
            elif operation == MIN:
                top = top if top < first or math.isnan(top) else first
            elif operation == MAX:
                top = top if top > first or math.isnan(top) else first
            else:
                value, is_defined = _rare(operation, first, top)
                if not is_defined:
                    machine.failure[0], machine.failure[1], machine.failure[2] = operation, first, top
                    return math.nan
                top = value
        elif operation <= OR:
            if operation == SKIP or (top != 0) == (operation == OR):
                at += np.uint64(argument)
                if operation != SKIP_UNLESS:
                    continue
            depth -= one
            top = stack[depth]
        elif operation == NOT:
            top = np.float64(top == 0)
        elif operation == NEGATE:
            top = -top
        else:
            if operation == CEIL:
                top = np.ceil(top)
            elif operation != WHOLE:  # Halves go up.
                top = np.floor(top) + (operation == ROUND and top - np.floor(top) >= 0.5)
            if not SMALLEST <= top <= LARGEST:
                machine.failure[0], machine.failure[1] = WHOLE, top
                return math.nan
            top += 0.0  # A whole number has no negative zero.
    return top


@njit(**PLAIN)
def evaluate_all(machine: Machine, table: Ints, rows: Ints, values: Floats) -> int:
    """How many of some rows of states the first expression has a value in, up to a failure. Those go to `values`."""
    for at in range(len(rows)):
        values[at] = evaluate(machine, 0, table[rows[at]])
        if machine.failure[0]:
            return at
    return len(rows)
