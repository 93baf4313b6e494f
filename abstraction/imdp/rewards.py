"""Rewards: as numbers on a model's states and choices, and as a study's functions of the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from abstraction.expressions.tree import ROUNDING, Expression, Value, derivative, evaluate, range_over, variables_in
from abstraction.runtime.arrays import Floats, Ints, cartesian_product
from abstraction.space.edges import Edges
from abstraction.space.grid import Grid, closed_cells
from abstraction.space.lattice import Lattice, Range

# The name of the reward that counts steps. No file can give one this name.
TIME = ""
STEPS = "steps"

_PLANE_RELATIVE_ERROR = 16 * float(np.finfo(np.float64).eps)
_MOST_AXES_TO_CUT = 7  # Each has up to four pieces.


def capped(beyond: tuple[float, float], within: tuple[float, float]) -> tuple[float, float]:
    """A reward's range beyond the domain, with its range `within` in place of an infinite end.

    A value that is worked out with a cap still gives a strategy, but is no bound on that side.
    """
    least, most = np.where(np.isinf(beyond), within, beyond).tolist()
    return least, most


@dataclass(frozen=True, eq=False)
class Reward:
    """Interval rewards of states and of choices, of which a step earns both. Each has rows for least and most.

    It is NaN if its file has it in a form that we cannot take. If runs can leave a domain, `beyond` is its range over
    all states that there are. Where that has no end, the states beyond the domain have a `capped` reward.
    """

    by_state: Floats
    by_choice: Floats
    beyond: tuple[float, float] | None = None

    @classmethod
    def exact(cls, by_state: Floats, by_choice: Floats) -> "Reward":
        return cls(np.broadcast_to(by_state, (2, len(by_state))), np.broadcast_to(by_choice, (2, len(by_choice))))

    @classmethod
    def unknown(cls, states: int, choices: int) -> "Reward":
        return cls.exact(np.full(states, np.nan), np.zeros(choices))

    @cached_property
    def is_known(self) -> bool:
        return bool(np.isfinite(self.by_state).all() and np.isfinite(self.by_choice).all())

    @cached_property
    def is_exact(self) -> bool:
        return np.array_equal(*self.by_state) and np.array_equal(*self.by_choice)

    @cached_property
    def may_be_negative(self) -> bool:
        return bool(self.by_state.min() < 0 or self.by_choice.min() < 0)

    def end(self, upper: bool) -> "Reward":
        return Reward.exact(self.by_state[int(upper)], self.by_choice[int(upper)])


@dataclass(frozen=True)
class RewardFunction:
    """A study's reward: an expression over the `axes` for each action."""

    axes: tuple[str, ...]
    by_action: tuple[Expression, ...]

    @classmethod
    def of_steps(cls, axes: tuple[str, ...], actions: int) -> "RewardFunction":
        return cls(axes, (Value(1.0),) * actions)

    @property
    def depends_on_state(self) -> bool:
        return any(map(variables_in, self.by_action))

    @property
    def depends_on_action(self) -> bool:
        return len(set(self.by_action)) > 1

    def at(self, points: Floats, actions: Ints) -> Floats:
        earned = np.empty(len(points))
        for action in np.unique(actions):
            taking = actions == action
            earned[taking] = evaluate(self.by_action[action], dict(zip(self.axes, points[taking].T, strict=True)))
        return earned

    def _range(self, expression: Expression, lows: Floats, highs: Floats) -> Floats:
        return range_over(expression, self.axes, lows, highs)

    def over(self, lows: Floats, highs: Floats) -> Floats:
        """The least and the greatest reward in each closed box, shape (2, boxes, actions)."""
        bounds = {term: np.broadcast_to(self._range(term, lows, highs), (2, len(lows))) for term in set(self.by_action)}
        return np.stack([bounds[term] for term in self.by_action], axis=-1)

    def over_cells(self, grid: Grid) -> Floats:
        return self.over(*closed_cells(grid))

    def _range_over_boxes(self, lows: Floats, highs: Floats) -> Range:
        """The range over all those boxes. It is infinite if the reward may have no value somewhere."""
        ends = np.hstack([self._range(term, lows, highs) for term in set(self.by_action)])
        return Range(-np.inf, np.inf) if np.isnan(ends).any() else Range(float(ends.min()), float(ends.max()))

    def range_on(self, grid: Grid) -> Range:
        return self._range_over_boxes(*closed_cells(grid))

    def range_anywhere(self, edges: Edges) -> Range:
        """The range over all states that a step can end in, within the domain or beyond it."""
        named = [at for at, axis in enumerate(self.axes) if any(axis in variables_in(term) for term in self.by_action)]
        cuts = list(np.where(edges.is_open, [-np.inf, np.inf], edges.domain))
        # Between these cuts a factor such as x or x - 20 mostly keeps its sign, which interval arithmetic needs.
        for at in named if len(named) <= _MOST_AXES_TO_CUT else ():
            cuts[at] = np.unique([*cuts[at], *edges.domain[at], np.clip(0, *cuts[at])])
        lows = cartesian_product([along[:-1] for along in cuts])
        return self._range_over_boxes(lows, cartesian_product([along[1:] for along in cuts]))

    def _above(self, expression: Expression, lattice: Lattice, sign: float) -> Floats:
        """An upper bound on sign * expression: a plane by the mean value theorem, or a constant where that is lower."""
        lows, highs = closed_cells(lattice.boxes)
        most = (sign * self._range(expression, lows, highs)).max(axis=0)[:, None]
        if not variables_in(expression):
            return most
        centres, halves = lattice.boxes.centres, (lattice.boxes.highs - lattice.boxes.lows) / 2
        heights = (sign * self._range(expression, centres, centres)).max(axis=0)
        heights = heights + np.abs(self._range(derivative(expression, ROUNDING), lows, highs)).max(axis=0)
        places = cartesian_product([np.linspace(-1, 1, degree + 1) for degree in lattice.degrees])
        plane = np.zeros((len(centres), lattice.terms))
        for axis, name in enumerate(self.axes):
            least, greatest = (sign * self._range(derivative(expression, name), lows, highs))[:: int(sign)]
            slope = (least + greatest) / 2 * (lattice.degrees[axis] > 0)
            plane += np.outer(slope * halves[:, axis], places[:, axis])
            off = np.maximum(greatest - slope, slope - least) * halves[:, axis]
            size = np.abs(heights) + np.abs(slope) * (np.abs(centres[:, axis]) + halves[:, axis])
            heights = heights + off + _PLANE_RELATIVE_ERROR * size
        return np.where(heights[:, None] < most, plane + heights[:, None], most)

    def above(self, lattice: Lattice, sign: float) -> Sequence[Floats]:
        """An upper bound on sign * reward under each action, as a function on the lattice.

        One that is the same in all boxes, or all over a box, has a single row or column.
        """
        with np.errstate(invalid="ignore"):
            bounds = {term: self._above(term, lattice, sign) for term in set(self.by_action)}
        return [bounds[term] for term in self.by_action]
