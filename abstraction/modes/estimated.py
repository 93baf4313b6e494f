"""Switching from samples: the probability of each next mode, with its sampling error."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from abstraction.estimation.polynomial import in_unit_box
from abstraction.modes.logistic import Leaf, constant
from abstraction.modes.probability import Split, Tree, grown
from abstraction.modes.switching import Switch, Weight
from abstraction.runtime.arrays import Bounds, Floats, Ints, lattice, spread_over

_MOST_SAMPLES = 100_000  # For one fit. Its band is then about 0.01 wide, and it takes a few seconds.
_BOXES_PER_BLOCK = 8192
_ROUND_OFF = 1e-12  # Of the frame. A box whose edge is the end of a doubt does not reach into it.
ASSUMPTION = (
    "The probability of the next mode is smooth but for the thresholds that were found. Its intervals are exact "
    "binomial ones, or the bands of logistic fits."
)

Inputs = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class FittedWeight(Weight):
    """The `tree` takes a point and its `inputs`, within their `frame`. It may be of the opposite event."""

    tree: Tree
    frame: Floats
    inputs: Inputs
    is_opposite: bool = False

    def _arguments(self, points: Floats) -> Floats:
        return in_unit_box(np.hstack([points, self.inputs(points)]), self.frame)

    def __call__(self, points: Floats) -> Floats:
        chances = self.tree(self._arguments(points))
        return 1 - chances if self.is_opposite else chances

    def over(self, lows: Floats, highs: Floats) -> Bounds:
        """By the corners and the centre of each box."""
        axes, found = lows.shape[1], np.empty((2, len(lows)))
        fractions = np.vstack([lattice([[0, 1]] * axes), np.full(axes, 0.5)])
        for block in (slice(start, start + _BOXES_PER_BLOCK) for start in range(0, len(lows), _BOXES_PER_BLOCK)):
            corners = lows[block, None] + (highs - lows)[block, None] * fractions
            found[:, block] = self.tree.over(self._arguments(corners.reshape(-1, axes)).reshape(*corners.shape[:2], -1))
        least, most = 1 - found[::-1] if self.is_opposite else found
        return least, most

    def jumps(self, axis: int) -> Floats:
        """Just outside each doubt."""
        ends = self.tree.thresholds() if isinstance(self.tree, Split) else ()
        places = np.array(
            [end + _ROUND_OFF * (-1, 1)[number % 2] for number, (own, end) in enumerate(ends) if own == axis]
        )
        return self.frame[axis].mean() + places * np.ptp(self.frame[axis]) / 2


@dataclass(frozen=True)
class NextMode:
    """From one mode: a tree for each of the `targets` that were seen, or one for two, and the chance of any other."""

    frame: Floats
    targets: list[int]
    trees: list[Tree]
    unseen: Leaf | None

    @classmethod
    def of(cls, domain: Floats, arguments: Floats, following: Ints, modes: int, risk: float) -> "NextMode":
        """The `arguments` are the continuous axes, and then any inputs. `following` are the next modes."""
        if not len(following):
            return cls(domain, [], [], None)
        ends = np.column_stack([arguments.min(axis=0), arguments.max(axis=0)])[len(domain) :]
        frame = np.vstack([domain, ends + np.outer(np.ptp(ends, axis=1) == 0, [-1, 1])])
        targets, rows = np.unique(following).tolist(), spread_over(len(following), _MOST_SAMPLES)
        fitted, points = targets[: 1 if len(targets) == 2 else None], in_unit_box(arguments[rows], frame)
        share = risk / (len(fitted) + (len(targets) < modes))
        trees = [grown(points, following[rows] == target, share) for target in fitted]
        unseen = constant(np.zeros(len(following), bool), share) if len(targets) < modes else None
        return cls(frame, targets, trees, unseen)

    def switches(self, inputs: Inputs, steps: Mapping[int, int]) -> Iterator[Switch]:
        """`steps` has the continuous step to each target that has one."""
        weight = partial(FittedWeight, frame=self.frame, inputs=inputs)
        for number, target in enumerate(self.targets):
            own = weight(self.trees[number % len(self.trees)], is_opposite=number >= len(self.trees))
            yield Switch(own, target, steps.get(target))
        if self.unseen:
            yield Switch(weight(self.unseen), 0, None)
