"""A rule between modes that a tree can only follow in steps. Its true edge may pass between the samples."""

from dataclasses import dataclass

import numpy as np

from abstraction.modes.logistic import Leaf
from abstraction.modes.probability import Split, Tree
from abstraction.runtime.arrays import Floats, lattice

# Half of a box with this many samples on average is all but never empty, wherever along the edge it lies.
_SAMPLES_AROUND = 32


@dataclass(frozen=True, eq=False)
class _Blurred(Leaf):
    """At each point it allows all that the `tree` allows within that `reach`."""

    tree: Tree
    reach: float

    def __call__(self, points: Floats) -> Floats:
        return self.tree(points)

    def over(self, corners: Floats) -> Floats:
        lows, highs = corners.min(axis=1, keepdims=True) - self.reach, corners.max(axis=1, keepdims=True) + self.reach
        fractions = np.vstack([lattice([[0, 1]] * corners.shape[2]), np.full(corners.shape[2], 0.5)])
        return self.tree.over(lows + (highs - lows) * fractions)


def _splits(tree: Tree) -> int:
    return 1 + _splits(tree.below) + _splits(tree.above) if isinstance(tree, Split) else 0


def blurred_if_rough(tree: Tree, samples: int, axes: int) -> Tree:
    """The tree, or if it has more splits than a box has faces, one that is unsure around each of them."""
    if axes == 1 or _splits(tree) <= 2 * axes:
        return tree
    return _Blurred(0.5, 0.0, 1.0, tree, (_SAMPLES_AROUND / samples) ** (1 / axes))
