"""A dense neural network as a function of the expression language.

Over a box each neuron's slope lies in an interval. Their middles give a Jacobian, and the true one differs from it by a
sum with a term for each neuron: its slope's radius, times its own gradient, times the output's gradient in it. The
round-off of float32 is such a sum too, and the value follows by the mean value theorem.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import cached_property, partial, reduce
from typing import cast

import numpy as np

from abstraction.expressions.intervals import Interval
from abstraction.expressions.tree import ROUNDING, UNDEFINED, Apply, Expression, Function, Variable, plus, times
from abstraction.runtime.arrays import Column, Floats
from abstraction.runtime.errors import InputError
from abstraction.runtime.parallel import Workers

# Each is 1 - s + s tanh(s z), for this s.
SIGMOID_SCALES = {"Tanh": 1.0, "Sigmoid": 0.5}

_FLOAT64_ERROR_PER_TERM = 2.0**-50
_LARGEST = 1e15  # Of a weight or a neuron. No sum of their products then overflows in float32.
_BOXES_PER_CHUNK, _POINTS_PER_CHUNK = 256, 2048  # A layer's arrays then stay in the cache.
_OUTWARD, _LIMIT_ERROR = 1 + 1e-9, 2e-6


@dataclass(frozen=True, eq=False)
class Layer:
    """The map from x to f(x @ weights + bias).

    With a `scale`, f is that of `SIGMOID_SCALES`. Else it has the slope 1 from `low` to `high`, and `leak` beyond.
    """

    weights: Floats
    bias: Floats
    low: Floats
    high: Floats
    leak: float = 0.0
    scale: float = 0.0

    @classmethod
    def affine(cls, weights: Floats, bias: Floats | float = 0.0) -> "Layer":
        zeros = np.zeros(weights.shape[1])
        return cls(np.ascontiguousarray(weights), zeros + bias, zeros - np.inf, zeros + np.inf)

    def __post_init__(self) -> None:
        if not (
            self.weights.ndim == 2 and self.weights.shape[1:] == self.bias.shape == self.low.shape == self.high.shape
        ):
            raise InputError("the parts of a layer differ in size.")
        if not all((np.abs(part) <= _LARGEST).all() for part in (self.weights, self.bias)):
            raise InputError(f"a weight is not a number, or is above {_LARGEST:g}.")
        if not ((self.low <= self.high).all() and 0 <= self.leak <= 1):
            raise InputError("an activation has a lower limit above its upper one, or a slope that is not in [0, 1].")

    @property
    def is_affine(self) -> bool:
        return not self.scale and bool(np.isneginf([self.low, -self.high]).all())

    @property
    def limits(self) -> Interval:
        """The range of the activation, with room for a runtime's round-off."""
        if self.scale:
            return np.asarray(1 - 2 * self.scale - _LIMIT_ERROR), np.asarray(1 + _LIMIT_ERROR)
        low, high = (np.asarray(-np.inf), np.asarray(np.inf)) if self.leak else (self.low, self.high)
        return low - _LIMIT_ERROR * np.abs(low), high + _LIMIT_ERROR * np.abs(high)

    @cached_property
    def sizes(self) -> Floats:
        return np.abs(self.weights)

    @cached_property
    def for_jit(self) -> tuple[Floats, Floats, Floats, Floats, float, float]:
        counts = np.count_nonzero(self.weights, axis=0).astype(np.float64)
        return self.bias, counts, self.low, self.high, self.leak, self.scale

    def __call__(self, inputs: Floats) -> Floats:
        sums = inputs @ self.weights + self.bias
        if self.scale:
            return 1 - self.scale + self.scale * np.tanh(self.scale * sums)
        within = sums.clip(self.low, self.high)
        return within + self.leak * (sums - within) if self.leak else within


def _by_chunk(work: Callable[..., Floats], size: int, shape: tuple[int, ...], *tables: Floats) -> Floats:
    """The result of the work on the rows of the tables, which has that `shape` for each row."""
    results = np.empty((len(tables[0]), *shape))

    def fill(rows: slice) -> None:
        with np.errstate(all="ignore"):
            results[rows] = work(*(table[rows] for table in tables))

    with Workers.current().threads() as spread:
        spread(fill, [slice(start, start + size) for start in range(0, len(results), size)])
    return results


def _as_rows(columns: Sequence[Column]) -> tuple[Floats, tuple[int, ...]]:
    """A row for each point, and the shape that the points had."""
    table = np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=np.float64)
    return table.reshape(-1, len(columns)), table.shape[:-1]


def _times(rows: Floats, matrix: Floats) -> Floats:
    """A stack of rows times a matrix, as one product."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(*rows.shape[:-1], -1)


@dataclass(frozen=True, eq=False)
class Network:
    layers: tuple[Layer, ...]

    @property
    def inputs(self) -> int:
        return len(self.layers[0].weights)

    @property
    def outputs(self) -> int:
        return len(self.layers[-1].bias)

    @cached_property
    def digest(self) -> str:
        parts = (np.asarray(part, "<f8").tobytes() for layer in self.layers for part in astuple(layer))
        return hashlib.sha256(b"".join(parts)).hexdigest()

    def _at_points(self, points: Floats) -> Floats:
        return reduce(lambda values, layer: layer(values), self.layers, points)

    def _over_boxes(self, lows: Floats, highs: Floats) -> Floats:
        """Shape (boxes, 2, inputs + 2, outputs): both ends of each slope, of the round-off, and of the value."""
        from abstraction.expressions.network_jit import activate

        (boxes, axes), halves = lows.shape, (highs - lows) / 2
        centres, radii = np.zeros((boxes, axes + 1, axes)), np.zeros((boxes, axes + 2, axes))
        centres[:, :axes], centres[:, axes] = np.eye(axes), (lows + highs) / 2
        radii[:, -1] = np.maximum(np.abs(lows), np.abs(highs))
        terms, is_bounded, steps = np.full(boxes, float(axes)), np.ones(boxes, bool), []
        for layer in self.layers:
            is_bounded &= radii[:, -1].max(axis=1) <= _LARGEST
            centres, radii = _times(centres, layer.weights), _times(radii, layer.sizes)
            slopes, errors = np.empty((boxes, len(layer.bias))), np.empty_like(centres)
            activate(centres, radii, halves, terms, layer.for_jit, slopes, errors)
            steps.append((layer, slopes, errors))
        gradients, spreads = np.eye(self.outputs)[None], np.zeros_like(centres)
        for layer, slopes, errors in reversed(steps):
            spreads += errors @ np.abs(gradients).swapaxes(1, 2) * _OUTWARD
            if layer is not self.layers[0]:
                gradients = _times(gradients * slopes[:, None], layer.weights.T)
        reach = halves[:, None] @ (np.abs(centres[:, :axes]) + spreads[:, :axes]) + spreads[:, axes:]
        middles = np.concatenate([centres[:, :axes], np.zeros_like(reach), centres[:, axes:]], axis=1)
        spreads = np.concatenate([spreads, reach * _OUTWARD], axis=1)
        ends = np.stack([middles - spreads, middles + spreads], axis=1)
        ends[~is_bounded] = np.reshape([-np.inf, np.inf], (2, 1, 1))
        ends[:, :, -1] = ends[:, :, -1].clip(*self.layers[-1].limits)
        ends[np.isnan([lows, highs]).any(axis=(0, 2))] = np.nan
        return ends

    def _near_points(self, lows: Floats, highs: Floats) -> Floats:
        """Both ends of the value in exact arithmetic and in float64, quickly, for boxes that are all but points.

        No activation is steeper than 1, so the product of the weights' sizes bounds slopes and, with biases, all sums.
        """
        slopes, size, terms = np.eye(self.inputs), np.zeros(self.inputs), 0
        for layer in self.layers:
            at_zero = np.abs(np.clip(0, layer.low, layer.high)) + layer.scale
            slopes, size = slopes @ layer.sizes, size @ layer.sizes + np.abs(layer.bias) + at_zero
            terms += len(layer.weights) + 1
        round_off = _FLOAT64_ERROR_PER_TERM * terms * (np.maximum(np.abs(lows), np.abs(highs)) @ slopes + size)
        values, reach = self._at_points((lows + highs) / 2), (highs - lows) / 2 @ slopes + round_off
        return np.stack([values - reach, values + reach], axis=1)[:, :, None]

    def _values(self, *operands: Column) -> Column:
        points, shape = _as_rows(operands[:-1])
        return _by_chunk(self._at_points, _POINTS_PER_CHUNK, (self.outputs,), points).reshape(*shape, self.outputs)

    def _enclosures(self, *operands: Interval) -> Interval:
        *arguments, rounding = operands
        ends, shape = _as_rows([end for argument in arguments for end in argument])
        if rounding[1]:
            work, chunk, each = self._over_boxes, _BOXES_PER_CHUNK, (self.inputs + 2, self.outputs)
        else:  # Only values at points are asked for without float32's round-off.
            work, chunk, each = self._near_points, _POINTS_PER_CHUNK, (1, self.outputs)
        results = _by_chunk(work, chunk, (2, *each), ends[:, 0::2], ends[:, 1::2])
        return results[:, 0].reshape(*shape, *each), results[:, 1].reshape(*shape, *each)

    def output(self, number: int, arguments: Sequence[Expression]) -> Expression:
        """One output as an expression. All outputs and derivatives share the part that runs the network."""
        function = Function(self._values, self._enclosures, _operand_slopes)
        return _entry(Apply(f"network_{self.digest[:16]}", (*arguments, Variable(ROUNDING)), function), number)


def _operand_slopes(_: Apply, *slopes: Expression) -> Expression:
    """The derivatives of a network's operands, only for `_chain_rule` to take apart."""
    return Apply("slopes", slopes)


def _entry(call: Expression, output: int, operand: int = -1) -> Expression:
    """An output of a network's call, or its partial derivative in that `operand`."""
    rule = partial(_chain_rule, output, operand)
    function = Function(partial(np.take, indices=output, axis=-1), partial(_entry_range, output, operand), rule)
    return Apply(f"output_{output}" if operand < 0 else f"slope_{output}_{operand}", (call,), function)


def _entry_range(output: int, operand: int, ends: Interval) -> Interval:
    return ends[0][..., operand, output], ends[1][..., operand, output]


def _chain_rule(output: int, operand: int, whole: Apply, slopes: Expression) -> Expression:
    if operand >= 0:  # A network with kinks has no second derivative, and the spread of the first will do.
        return UNDEFINED
    terms = enumerate(cast(Apply, slopes).operands)
    return reduce(plus, (times(_entry(whole.operands[0], output, at), slope) for at, slope in terms))
