"""The residuals as a few laws of noise, and the weight of each law at each state and input."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from abstraction.estimation.misfit import shapes_of, size_varies, stand_out
from abstraction.estimation.regression import NoiseScale
from abstraction.runtime.arrays import Floats, Ints, Mask

# A false find only costs width, so each test may err this often.
FALSE_FIND = 0.005
# Two sizes this close mix to nearly the law between them. Each size costs a table in every step.
_LEVEL_RATIO, _MOST_LEVELS = 1.25, 7
# A patch of this many samples has a contamination of 3 / 300, a percent a step.
_MOST_PATCHES, _FEWEST_IN_A_PATCH = 16, 300
# If the law differs for fewer of the samples than this, an allowance where it does costs less than patches.
_SHARE_WORTH_PATCHES = 0.05


def _centred_like(resample: Floats, whole: Floats) -> Floats:
    """A new mean has taken up the resample's offset, which would otherwise count twice."""
    return resample - resample.mean(axis=0) + whole.mean(axis=0)


@dataclass(frozen=True)
class Scaled:
    """One law, whose size may change. It is then a blend of that law at a few `levels`, of shape (levels, axes).

    `noise` has the residuals at the `arguments`, divided by their `scale` on the `noisy` axes.
    """

    arguments: Floats
    noise: Floats
    noisy: Mask
    scale: NoiseScale | None
    levels: Floats
    name: str

    @classmethod
    def of(cls, frame: Floats, arguments: Floats, residuals: Floats, noisy: Mask) -> "Scaled":
        if not (noisy.any() and size_varies(frame, arguments, residuals[:, noisy], FALSE_FIND)):
            return cls(arguments, residuals, noisy, None, np.ones((1, len(noisy))), "constant")
        scale, noise = NoiseScale.fit(arguments, residuals[:, noisy], frame), residuals.copy()
        noise[:, noisy] /= scale(arguments)
        found = _levels(np.log(scale(arguments)))
        levels = np.ones((len(found), len(noisy)))
        levels[:, noisy] = found
        return cls(arguments, noise, noisy, scale, levels, "fitted")

    def refitted(self, rows: Ints, is_rival: bool) -> "Scaled":
        arguments, noise, scale = self.arguments[rows], self.noise[rows], self.scale
        if scale:
            residuals = noise[:, self.noisy] * scale(arguments)
            scale = NoiseScale.fit(arguments, residuals, scale.domain, scale.degree + is_rival)
            noise[:, self.noisy] = residuals / scale(arguments)
        return replace(self, arguments=arguments, noise=_centred_like(noise, self.noise), scale=scale)

    @cached_property
    def samples(self) -> list[Floats]:
        """Those of each law."""
        return [self.noise * level for level in self.levels]

    def weights(self, arguments: Floats) -> Floats:
        """Of each law, shape (laws, arguments). The two levels around the noise's size are blended to its variance."""
        if self.scale is None or len(self.levels) == 1:
            return np.ones((1, len(arguments)))
        own, marks = (
            np.exp(2 * np.log(sizes).mean(axis=1)) for sizes in (self.scale(arguments), self.levels[:, self.noisy])
        )
        return np.array([np.interp(own, marks, heights) for heights in np.eye(len(marks))])

    def shapes(self) -> Floats:
        """Of each sample, within the law that stands for it."""
        sizes = (
            self.scale(self.arguments) / (self.weights(self.arguments).T @ self.levels[:, self.noisy])
            if self.scale
            else 1
        )
        return shapes_of(self.noise[:, self.noisy] * sizes)


@dataclass(frozen=True)
class Patches:
    """A `tree` cuts the states and inputs into patches, each with its own residuals. `own` is that of each sample."""

    arguments: Floats
    residuals: Floats
    noisy: Mask
    tree: DecisionTreeRegressor
    leaves: Ints
    own: Ints
    name = "by patch"

    @staticmethod
    def _features(arguments: Floats, reference: Floats) -> Floats:
        """The arguments, and their principal components: a state and its past differ across the diagonal."""
        centre, sizes = reference.mean(axis=0), reference.std(axis=0) + 1e-300
        scaled = (arguments - centre) / sizes
        return np.hstack([scaled, scaled @ np.linalg.eigh(np.atleast_2d(np.cov(((reference - centre) / sizes).T)))[1]])

    @classmethod
    def of(cls, arguments: Floats, residuals: Floats, noisy: Mask, fewest: int = _FEWEST_IN_A_PATCH) -> "Patches":
        most = _MOST_PATCHES * _FEWEST_IN_A_PATCH // fewest
        tree = DecisionTreeRegressor(min_samples_leaf=fewest, max_leaf_nodes=most, random_state=0)
        features = cls._features(arguments, arguments)
        leaves, own = np.unique(tree.fit(features, shapes_of(residuals[:, noisy])).apply(features), return_inverse=True)
        return cls(arguments, residuals, noisy, tree, leaves, own)

    def refitted(self, rows: Ints, is_rival: bool) -> "Patches":
        """A rival has smaller patches. A resample keeps them, and has one sample of each for sure."""
        if is_rival:
            return self.of(self.arguments, self.residuals, self.noisy, _FEWEST_IN_A_PATCH // 2)
        rows = np.append(rows, np.unique(self.own, return_index=True)[1])
        return replace(self, residuals=_centred_like(self.residuals[rows], self.residuals), own=self.own[rows])

    @cached_property
    def samples(self) -> list[Floats]:
        return [self.residuals[self.own == patch] for patch in range(len(self.leaves))]

    def weights(self, arguments: Floats) -> Floats:
        return (self.tree.apply(self._features(arguments, self.arguments)) == self.leaves[:, None]).astype(np.float64)


Noise = Scaled | Patches


def fit_noise(frame: Floats, arguments: Floats, residuals: Floats, noisy: Mask) -> Noise:
    scaled = Scaled.of(frame, arguments, residuals, noisy)
    if not noisy.any():
        return scaled
    differs = stand_out(frame, arguments, scaled.shapes()[:, noisy.sum() :], FALSE_FIND)
    if differs.mean() < _SHARE_WORTH_PATCHES or len(arguments) < 4 * _FEWEST_IN_A_PATCH:
        return scaled
    return Patches.of(arguments, residuals, noisy)


def _levels(logarithms: Floats) -> Floats:
    """Sizes of the noise on each axis, from the least to the greatest by their mean over the axes."""
    index = logarithms.mean(axis=1)
    count = min(math.ceil(np.ptp(index) / math.log(_LEVEL_RATIO)) + 1, _MOST_LEVELS)
    slopes, heights = np.polyfit(index, logarithms, 1)
    return np.exp(np.outer(np.linspace(index.min(), index.max(), count), slopes) + heights)
