"""Why readings are tied: they are rounded, they heap on round numbers, or one value is an atom of their law."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from abstraction.runtime.arrays import Floats, Ints, Mask, offsets_of
from abstraction.space.edges import Warp

# A smooth density does not triple from one reading to the next, and Poisson noise seldom reaches 4 errors.
_TALLER, _TALLER_AT_AN_END, _STANDARD_ERRORS = 3, 1.5, 4
_MOST_ATOMS = 3  # Two limits and a zero. More spikes are taken for heaping.
_LEAST_ATOM, _LEAST_HEAPS = 0.002, 0.05  # Shares of the readings. Rarer ones are not worth a term or a coarser step.


@dataclass(frozen=True)
class Ties:
    """The ties of one axis. An *atom* is a value that readings hit far more often than its neighbours, as rain does 0.

    `step` is the coarsest that the other readings are rounded to, all or many of them, and 0 if there is none.
    """

    atoms: Floats
    step: float

    @classmethod
    def of(cls, column: Floats) -> "Ties":
        values, counts = np.unique(column, return_counts=True)
        spikes = np.flatnonzero(_stand_out(counts))
        has_heaps = len(spikes) > _MOST_ATOMS  # Then an atom must stand out among those too.
        atoms = spikes[_stand_out(counts[spikes], at_an_end=_TALLER)] if has_heaps else spikes
        is_end = (atoms == 0) | (atoms == len(values) - 1)
        atoms = atoms[is_end | (counts[atoms] >= _LEAST_ATOM * len(column))]
        heaps, others = np.setdiff1d(spikes, atoms), np.delete(np.arange(len(values)), atoms)
        step = 0.0
        if has_heaps and len(heaps) > 1 and counts[heaps].sum() >= _LEAST_HEAPS * counts[others].sum():
            step = _usual_gap(values[heaps], counts[heaps])
        elif 1 < len(others) < counts[others].sum() / 2:
            step = _usual_gap(values[others], counts[others])
        return cls(values[atoms], step)


def rare_atoms(column: Floats, ties: Ties) -> Floats:
    """Atoms whose probability is too small to fit. Among readings that do not repeat, a pair is one."""
    values, counts = np.unique(column[~np.isin(column, ties.atoms)], return_counts=True)
    if ties.step or not len(values):
        return np.empty(0)
    is_unrounded = np.count_nonzero(counts > 1) <= _MOST_ATOMS
    return values[counts > 1 if is_unrounded else _stand_out(counts)]


def _stand_out(counts: Ints, at_an_end: float = _TALLER_AT_AN_END) -> Mask:
    """Whether each count is far above its neighbours'.

    A density can rise to the end of its range, but there a rounded reading has only half a step to itself.
    """
    neighbours = maximum_filter(counts, footprint=[1, 0, 1], mode="constant")
    factors = np.full(len(counts), float(_TALLER))
    factors[[0, -1]] = at_an_end
    return counts > factors * neighbours + _STANDARD_ERRORS * np.sqrt(neighbours)


def _usual_gap(values: Floats, counts: Ints) -> float:
    weights = np.minimum(counts[:-1], counts[1:])
    return float(np.quantile(np.diff(values), 0.5, weights=weights, method="inverted_cdf"))


def spread_out(column: Floats, step: float, atoms: dict[float, float], rng: np.random.Generator) -> tuple[Floats, Warp]:
    """Values with no ties, in the order of the readings. Each atom is spread over its own width, the rest over `step`.

    Every reading is spread evenly, and the results are handed out again by rank. So a heap pushes its neighbours aside.
    """
    values, counts = np.unique(column, return_counts=True)
    widths, offsets = np.full(len(values), step), offsets_of(counts)
    widths[np.searchsorted(values, list(atoms))] = list(atoms.values())
    places = (np.arange(len(column)) - np.repeat(offsets[:-1], counts) + 0.5) / np.repeat(counts, counts) - 0.5
    in_order = np.sort(np.repeat(values, counts) + places * np.repeat(widths, counts))
    spread = np.empty(len(column))
    spread[np.lexsort((rng.random(len(column)), column))] = in_order
    return spread, Warp(values, counts, in_order[offsets[:-1]], in_order[offsets[1:] - 1])
