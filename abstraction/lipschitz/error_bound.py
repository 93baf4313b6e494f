"""The asymptotic error of the estimated derivative, and the bandwidths and sample size that follow from it.

e_j = Vol * G^(p+q-1) * C_f / (n * hx_j^2 * prod(h)) + (B_j / 2)^2,    B_j = sum_k h_k^2 * C3[j, k]

The bounds C_f and C3 come from a Gaussian mixture, fitted to a pilot sample. One component is a linear mean with
Gaussian noise. More are used only where they predict held-out data better, which covers curved means, noise that
varies, and several modes.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from abstraction.estimation.predictive import size_varies
from abstraction.estimation.smoothing import clearly_better
from abstraction.runtime.arrays import Floats
from abstraction.runtime.limits import MAX_SAMPLES

PILOT_SAMPLES = 6000  # Two thirds are fitted, which leaves 200 for each component of the largest mixture.
_COMPONENT_COUNTS = (1, 2, 3, 5, 8, 12, 20)  # Each about 1.6 times the last, so that few fits cover the range.
_THIRD_DERIVATIVE = 1.3802  # The greatest |phi'''| / phi(0).
_SAMPLES_PER_COMPONENT = 100  # With fewer, a component can collapse, and its derivatives blow up.
# Each component averages over a stretch of states, and so is smoother than the worst point of it.
_MIXTURE_SAFETY = 3.0

G = 1 / (2 * np.sqrt(np.pi))  # The integral of the squared Gaussian kernel.
PADDING = 3.0  # Bandwidths. The kernel has 0.13% of its mass beyond that on each side.
# The lemma's variance is this many times what its proof gives. The room also covers taking a maximum.
LEMMA_OVER_PROOF = 2 / G
_CORNER_VARIANCE_PER_AXIS = 4.0  # An edge multiplies a slope's variance by 7 along its own axis, and 2 along another.
_BANDWIDTH_MULTIPLES = np.geomspace(1e-3, 0.6, 400)  # 1.6% apart. A wider kernel would blur the density itself.


@dataclass(frozen=True)
class Smoothness:
    """Bounds on the density and its derivatives. Index k runs over the inputs and then the outputs.

    `second[j, k]` bounds |d2 t / dx_j dx_k|, `third[j, k]` bounds |d3 t / dx_j dz_k dz_k|, and `lengths[k]` is the
    distance along z_k over which the density changes.
    """

    peak: float
    second: Floats
    third: Floats
    lengths: Floats
    third_is_fitted: bool = True


def _joint_logs(mixture: GaussianMixture, points: Floats) -> Floats:
    """Log of weight times density for each point and component, in the first columns alone if those are given."""
    size = points.shape[1]
    components = zip(mixture.means_[:, :size], mixture.covariances_[:, :size, :size], strict=True)
    logs = [multivariate_normal(*component, allow_singular=True).logpdf(points) for component in components]
    return np.log(mixture.weights_) + np.column_stack(logs)


def _best_mixture(points: Floats, inputs: int) -> GaussianMixture:
    held = np.arange(len(points)) % 3 == 0
    best, best_scores, failures = None, None, 0
    x, y = np.hsplit(points, [inputs])
    # Likelihood is slow to prefer a mixture for noise that varies, so that is tested for directly.
    varies = size_varies(np.column_stack([x.min(0), x.max(0)]), x, y - x @ np.linalg.lstsq(x, y)[0])
    for components in _COMPONENT_COUNTS[2 if varies else 0 :]:
        if best and (failures == 2 or components * _SAMPLES_PER_COMPONENT > len(points)):
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            mixture = GaussianMixture(components, reg_covar=1e-8, n_init=2, random_state=0).fit(points[~held])
        scores = logsumexp(_joint_logs(mixture, points[held]), axis=1)
        scores -= logsumexp(_joint_logs(mixture, points[held, :inputs]), axis=1)
        failures += 1
        if best_scores is None or clearly_better(scores, best_scores, 3):
            best, best_scores, failures = mixture, scores, 0
    return best


def fit_pilot(x: Floats, y: Floats, widths: Floats) -> Smoothness:
    """The smoothness of a Gaussian mixture that is fitted to the samples.

    `widths` are those of the inputs' ranges. No input is taken to be flat over more than twice its width.
    """
    points, inputs = np.hstack([x, y]), x.shape[1]
    scale = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    standard = (points - points.mean(axis=0)) / scale
    mixture = _best_mixture(standard, inputs)
    peaks, rates = [], []
    for covariance in mixture.covariances_:
        slopes = np.linalg.solve(covariance[:inputs, :inputs], covariance[:inputs, inputs:]).T
        noise = covariance[inputs:, inputs:] - slopes @ covariance[:inputs, inputs:]
        directions = np.hstack([slopes, np.eye(len(noise))])
        rate = np.sqrt(np.einsum("ak,ak->k", directions, np.linalg.solve(noise, directions))) / scale
        rates.append(np.maximum(rate, np.concatenate([0.5 / widths, np.zeros(len(noise))])))
        peaks.append(1 / np.sqrt(np.linalg.det(2 * np.pi * noise)) / scale[inputs:].prod())
    logs = _joint_logs(mixture, standard[:1000, :inputs])
    heights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True)) * peaks
    across, every = np.array(rates)[:, :inputs], np.array(rates)

    def worst(subscripts: str, *factors: Floats) -> Floats:
        return np.einsum(subscripts, heights, *factors).max(axis=0)

    peak = float(worst("nc->n"))
    third = (1 if len(peaks) == 1 else _MIXTURE_SAFETY) * _THIRD_DERIVATIVE * worst("nc,cj,ck->njk", across, every**2)
    second, lengths = worst("nc,cj,ck->njk", across, across), np.sqrt(peak / worst("nc,ck->nk", every**2))
    return Smoothness(peak=peak, second=second, third=third, lengths=lengths)


@dataclass(frozen=True)
class ErrorBound:
    """The slope's error, for inputs in a box of those `widths`. `edges` is "pad", "correct" or "printed"."""

    smoothness: Smoothness
    widths: Floats
    edges: str
    given_scale: Floats | None
    floor: Floats

    def bias(self, bandwidths: Floats) -> Floats:
        return self.smoothness.third @ bandwidths**2 / 2

    def variance(self, bandwidths: Floats, samples: float) -> Floats:
        inputs = bandwidths[: len(self.widths)]
        volume = (self.widths + (2 * PADDING * inputs if self.edges == "pad" else 0)).prod()
        return volume * G ** (len(bandwidths) - 1) * self.smoothness.peak / (samples * inputs**2 * bandwidths.prod())

    def half_width(self, bandwidths: Floats, samples: float) -> Floats:
        """The root mean square error of each slope.

        For a corrected edge it is a forecast: the estimate itself uses the weights that the data gives.
        """
        variance, bias = self.variance(bandwidths, samples), self.bias(bandwidths)
        if self.edges == "correct":
            inputs = bandwidths[: len(self.widths)]
            narrow = np.maximum(3.5 * inputs / self.widths, 1)  # A kernel wider than the box gains nothing.
            variance = variance * _CORNER_VARIANCE_PER_AXIS ** len(inputs) * narrow.prod() * narrow**2
            bias = bias + self.smoothness.second @ (0.8 * inputs)
        return np.sqrt(variance + bias**2)

    def bandwidths(self, samples: float) -> Floats:
        """The paper's rate times a given scale; or the multiple of the density's own lengths with the least error."""
        if self.given_scale is not None:
            return self.given_scale * samples ** (-1 / (6 + len(self.given_scale)))
        lengths = self.smoothness.lengths
        candidates = np.maximum(_BANDWIDTH_MULTIPLES[:, None] * lengths, self.floor)
        errors = [self.half_width(candidate, samples) @ lengths[: len(self.widths)] for candidate in candidates]
        return candidates[np.argmin(errors)]

    def samples_for(self, precision: float) -> int | None:
        """The samples that bring every axis's half-width down to `precision`, or None if the limit does not."""
        low, high = 10.0, float(MAX_SAMPLES)
        if self.half_width(self.bandwidths(high), high).max() > precision:
            return None
        while high > 1.01 * low:
            middle = np.sqrt(low * high)
            enough = self.half_width(self.bandwidths(middle), middle).max() <= precision
            low, high = (low, middle) if enough else (middle, high)
        return int(np.ceil(high))
