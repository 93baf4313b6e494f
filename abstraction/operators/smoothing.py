"""A function on the lattice, averaged over additive noise or over a mixture whose weights lie in intervals.

Noise that is independent across the axes takes one banded matrix for each axis. Other noise is split into such a part
and the rest, which is added by FFT.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from abstraction.estimation.binning import Bins, apply_along_axes
from abstraction.kernel.gaussian import TAIL
from abstraction.operators.smoothing_jit import add_readings, add_readings_in_plane, mix
from abstraction.runtime.arrays import Floats, Ints
from abstraction.space.lattice import Lattice, bernstein_basis

Spectrum = NDArray[np.complex128]

# A block of a banded matrix is then large enough for BLAS, and has few zeros.
_ROWS_PER_BLOCK = 128
_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class AxisNoise:
    """A density on a line that is 0 beyond `low` and `high`, and close to a polynomial over any `panel`'s length."""

    density: Callable[[Floats], Floats]
    low: float
    high: float
    panel: float

    @classmethod
    def gaussian(cls, deviation: float) -> "AxisNoise":
        def density(offsets: Floats) -> Floats:
            return np.exp(-0.5 * np.minimum((offsets / deviation) ** 2, 200)) / (deviation * np.sqrt(2 * np.pi))

        return cls(density, -TAIL * deviation, TAIL * deviation, deviation / 2)


def table_over(low: Floats, high: Floats, step: Floats) -> Bins:
    """Nodes that cover a box, with the one more on each side that cubic interpolation needs."""
    return Bins.spanning(low - step, high + step, step)


def _integrals(edges: Floats, degree: int, means: Floats, noise: AxisNoise) -> tuple[slice, Floats]:
    """The basis functions within reach of the means, and their integrals against the density around each mean."""
    low, high = np.clip([means[0] + noise.low, means[-1] + noise.high], edges[0], edges[-1])
    panels = np.linspace(low, high, int((high - low) / noise.panel) + 2)
    cuts = np.union1d(edges[np.searchsorted(edges, low) : np.searchsorted(edges, high)], panels)
    if len(cuts) < 2:
        return slice(0, 1), np.zeros((len(means), 1))
    box, halves = np.searchsorted(edges, cuts[:-1], "right") - 1, np.diff(cuts)[:, None] / 2
    points = cuts[:-1, None] + halves * (1 + _GAUSS_POINTS)
    functions = bernstein_basis(degree, (points - edges[box, None]) / np.diff(edges)[box, None])
    by_panel = noise.density(points[:, None] - means[:, None]) @ ((halves * _GAUSS_WEIGHTS)[..., None] * functions)
    by_box = np.add.reduceat(by_panel, np.flatnonzero(np.diff(box, prepend=-1)))
    columns = slice(box[0] * (degree + 1), (box[-1] + 1) * (degree + 1))
    return columns, by_box.transpose(1, 0, 2).reshape(len(means), -1)


@dataclass(frozen=True)
class Table:
    """A function's values at even nodes, which is read between them by cubic interpolation."""

    bins: Bins
    values: Floats

    def add_readings(self, points: Floats, chosen: Ints, weight: float, out: Floats) -> None:
        """Add `weight` times the value at `points[chosen]`, of shape (groups, points, axes), to `out`."""
        bins, loop = self.bins, add_readings_in_plane if points.shape[2] == 2 else add_readings
        loop(self.values.reshape(-1), bins.origin, bins.step, bins.shape, points, chosen, weight, out)


class Smoother:
    """The convolution of a function with noise that is independent across the axes. Beyond its lattice it is 0."""

    def __init__(self, lattice: Lattice, bins: Bins, noises: Sequence[AxisNoise]) -> None:
        self.bins = bins
        self._blocks = []
        for axis, (edges, degree, noise) in enumerate(zip(lattice.boxes.edges, lattice.degrees, noises, strict=True)):
            groups = np.array_split(bins.nodes(axis), -(-bins.shape[axis] // _ROWS_PER_BLOCK))
            self._blocks.append([_integrals(edges, degree, means, noise) for means in groups])

    def __call__(self, tensor: Floats) -> Table:
        for axis, blocks in enumerate(self._blocks):
            before = (slice(None),) * axis
            parts = [apply_along_axes(tensor[(*before, columns)], [matrix], axis) for columns, matrix in blocks]
            tensor = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)
        return Table(self.bins, np.ascontiguousarray(tensor))


class FourierFrame:
    """The padded nodes on which a table is convolved, by FFT, with shifts of `first` to `last` nodes on each axis.

    The result is the `table` of the product of the old table's `spectrum` and the `shifts` of the steps' chances.
    """

    def __init__(self, bins: Bins, first: Ints, last: Ints) -> None:
        shape = np.array([fft.next_fast_len(int(count), real=True) for count in bins.shape + last - first])
        self._bins = Bins(bins.origin - last * bins.step, bins.step, shape)

    def spectrum(self, table: Table) -> Spectrum:
        return fft.rfftn(table.values, self._bins.shape)

    def shifts(self, chances: Floats) -> Spectrum:
        return fft.rfftn(np.flip(chances), self._bins.shape)

    def table(self, spectrum: Spectrum) -> Table:
        return Table(self._bins, fft.irfftn(spectrum, self._bins.shape))


def reading_work(axes: int) -> float:
    """About the nanoseconds that one reading of a table takes, with its share of the work on the result."""
    return 10 + 0.6 * 4**axes


def table_work(nodes: float, by_fft: bool) -> float:
    """About the nanoseconds that it takes to make a table of that many nodes."""
    return (30 if by_fft else 8) * nodes


def smoothing_work(lattice: Lattice, bins: Bins, reach: Floats) -> float:
    """About the nanoseconds of a `Smoother`'s matrix products, for noise that reaches that far."""
    shares = np.minimum((_ROWS_PER_BLOCK * bins.step + 2 * reach) / np.ptp(lattice.boxes.domain, axis=1), 1)
    columns = np.multiply(lattice.boxes.shape, np.add(lattice.degrees, 1), dtype=np.float64)
    return 0.025 * float(shares @ (np.cumprod(bins.shape, dtype=np.float64) * np.cumprod(columns[::-1])[::-1]))


class Component(NamedTuple):
    """A component of a mixture: in each of the `rows`, a weight from `least` to `most` and an upper `function`."""

    rows: Ints
    least: Floats
    most: Floats
    function: Floats


def greatest_mixture(components: Sequence[Component], shape: tuple[int, int], top: float) -> Floats:
    """An upper bound on the mixture over all weights in their intervals. Weight that is left over counts as `top`.

    The greatest mixture is convex in the components, so that of their Bernstein coefficients lies above it.
    """
    out = np.full(shape, top)
    if components:
        rows, *others = map(np.concatenate, zip(*components, strict=True))
        mix(np.argsort(rows, kind="stable"), rows, *others, top, out)
    return out
