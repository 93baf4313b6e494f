"""The kernel estimator of a conditional density, evaluated exactly."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from abstraction.estimation.smoothing import Rule, SmoothingKernel, choose_bandwidths
from abstraction.runtime.arrays import Floats, as_points
from abstraction.runtime.errors import InputError

_BLOCK_PAIRS = 200_000  # The arrays of a block then take 1.6 MB for each axis.


def _finite_points(values: ArrayLike, dimension: int | None, what: str) -> Floats:
    points = as_points(values, dimension or (np.shape(values)[1] if np.ndim(values) == 2 else 1), what)
    if not np.isfinite(points).all():
        raise InputError(f"Row {np.argmin(np.isfinite(points).all(axis=1))} of {what} is NaN or infinite.")
    return points


class ConditionalDensity(BaseEstimator):
    """A kernel estimate of the density t(y|x), as a scikit-learn estimator.

    t(y|x) = sum_i w_i(x) K_hy(y - Y_i), where w_i(x) is K_hx(x - X_i) divided by its sum over i.

    Args:
        bandwidth: "scott", "rate-optimal", "cv", a number, or a pair (hx, hy) of numbers or arrays. Bandwidths are
            always stated for the Gaussian kernel, and converted by the canonical ratio.
        kernel: "gaussian", "uniform", "triangle", "epanechnikov", "quartic" or "triweight".

    Attributes:
        bandwidth_x_: After `fit`, the bandwidths hx, shape (inputs,).
        bandwidth_y_: After `fit`, the bandwidths hy, shape (outputs,).
    """

    def __init__(self, bandwidth: Rule = "scott", kernel: str = "gaussian") -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel

    def fit(self, X: ArrayLike, y: ArrayLike) -> "ConditionalDensity":
        """Keep the samples, and choose the bandwidths.

        Args:
            X: States, shape (n, inputs), or (n,) for one column.
            y: Next states, shape (n, outputs), or (n,) for one column.
        """
        inputs, outputs = _finite_points(X, None, "X"), _finite_points(y, None, "y")
        if len(inputs) != len(outputs) or len(inputs) < 2:
            raise InputError(
                f"X and y need the same number of rows, at least 2, and have {len(inputs)} and {len(outputs)}."
            )
        self.kernel_ = SmoothingKernel(self.kernel)
        self.bandwidth_x_, self.bandwidth_y_ = choose_bandwidths(self.bandwidth, inputs, outputs)
        self.X_, self.y_, self.n_features_in_ = inputs.copy(), outputs.copy(), inputs.shape[1]
        return self

    def _terms(self, X: ArrayLike, y: ArrayLike) -> Iterator[tuple[Floats, Floats, Floats]]:
        """The scaled offsets X_i - x, the weights and the kernels in y, for one block of points at a time."""
        check_is_fitted(self)
        x, y = _finite_points(X, self.X_.shape[1], "X"), _finite_points(y, self.y_.shape[1], "y")
        if len(x) != len(y) or not len(x):
            raise InputError(f"X and y need the same number of rows, and have {len(x)} and {len(y)}.")
        step = max(_BLOCK_PAIRS // len(self.X_), 1)
        for start in range(0, len(x), step):
            offsets = (self.X_ - x[start : start + step, None]) / self.bandwidth_x_
            if self.kernel_.is_gaussian:  # Far from the data every weight would underflow.
                exponents = -0.5 * (offsets**2).sum(axis=2)
                weights = np.exp(exponents - exponents.max(axis=1, keepdims=True))
            else:
                weights = self.kernel_.density(offsets).prod(axis=2)
            with np.errstate(invalid="ignore"):
                weights /= weights.sum(axis=1, keepdims=True)
            heights = self.kernel_.density((self.y_ - y[start : start + step, None]) / self.bandwidth_y_)
            yield offsets, weights, heights.prod(axis=2) / self.bandwidth_y_.prod()

    def density(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """t(y|x) for each row.

        Args:
            X: States, shape (n, inputs), or (n,) for one column.
            y: Next states, shape (n, outputs), or (n,) for one column.

        Returns:
            Shape (n,). It is NaN where a bounded kernel reaches no sample.
        """
        return np.concatenate([(weights * heights).sum(axis=1) for _, weights, heights in self._terms(X, y)])

    def gradient(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """dt/dx for each row. It needs the Gaussian kernel.

        Args:
            X: States, shape (n, inputs), or (n,) for one column.
            y: Next states, shape (n, outputs), or (n,) for one column.

        Returns:
            Shape (n, inputs).
        """
        if self.kernel != "gaussian":
            raise InputError(f"The derivative needs the Gaussian kernel, and this one is {self.kernel!r}.")
        slopes = []
        for offsets, weights, heights in self._terms(X, y):
            centred = heights - (weights * heights).sum(axis=1, keepdims=True)
            slopes.append(np.einsum("kn,knj->kj", weights * centred, offsets) / self.bandwidth_x_)
        return np.concatenate(slopes)

    def score_samples(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """The log density of each row.

        Args:
            X: States, shape (n, inputs), or (n,) for one column.
            y: Next states, shape (n, outputs), or (n,) for one column.

        Returns:
            Shape (n,). It stays finite where the density underflows.
        """
        return np.log(np.maximum(self.density(X, y), np.finfo(np.float64).tiny))

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The mean log density, for scikit-learn's model selection.

        Args:
            X: States, shape (n, inputs), or (n,) for one column.
            y: Next states, shape (n, outputs), or (n,) for one column.
        """
        return float(self.score_samples(X, y).mean())
