"""The errors of an estimate at the cells of a grid, and the interval MDP that holds them."""

from functools import cache, reduce

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from abstraction.discretise.abstraction import Bootstrap
from abstraction.estimation.confidence import END_OF_LOG, LATEST_FACTOR
from abstraction.estimation.predictive import Excess, PredictiveCheck
from abstraction.imdp.model import IMDP
from abstraction.imdp.partition import Partition
from abstraction.imdp.rows import Rows, model_of
from abstraction.kernel.transition import TransitionKernel
from abstraction.runtime.arrays import Floats, spread_over
from abstraction.runtime.parallel import Workers
from abstraction.space.grid import usual_widths

_CUT_QUANTILES, _MOST_REGION_EDGES = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98], 8
# Each is a whole model. Student's quantile allows for a spread that is measured on so few.
_MOST_RESAMPLES = 20


def misfits(partition: Partition, kernel: TransitionKernel) -> Floats:
    """By cell and action, the probability that the samples show the fit to misplace.

    A model serves any property. So the functions compared are indicators of half-spaces: at the edges of the domain
    and of the regions, and at the edges of cells next to some quantiles of the step.
    """
    grid, resamples = partition.grid, kernel.resamples
    assert resamples

    @cache
    def excess(check: PredictiveCheck) -> Excess:
        cuts = []
        for axis, (edges, of_regions) in enumerate(zip(grid.edges, partition.region_edges, strict=True)):
            fixed = np.union1d(edges[[0, -1]], of_regions[spread_over(len(of_regions), _MOST_REGION_EDGES)])
            if warp := kernel.borders.warps.get(axis):
                edges, fixed = warp(edges), warp(fixed)
            points, means = check.points[..., axis], check.means[:, axis]
            places = means + np.quantile(points[0] - means, _CUT_QUANTILES)[:, None]
            cuts += [(points, cut) for cut in (*fixed, *edges.take(np.searchsorted(edges, places), mode="clip"))]
        found = (check.excess(way * (points < cut), 2 * len(cuts)) for points, cut in cuts for way in (-1.0, 1.0))
        return Excess([table for one in found for table in one.tables])

    return np.column_stack(
        [
            excess(resamples.check(action)).near(resamples.arguments(action, grid.centres), usual_widths(grid) / 2)
            for action in range(len(kernel.branches))
        ]
    )


def _bounds(partition: Partition, model: IMDP) -> list[sparse.csr_array]:
    """A model's lower and upper bounds, with a row for each cell and action. The last column is `unknown`."""
    count = partition.grid.size * len(partition.actions)
    offsets, targets, *ends = model._transitions.rows(np.arange(count))
    return [sparse.csr_array((end, targets, offsets), shape=(count, partition.known_states + 1)) for end in ends]


def is_unreached(partition: Partition, bootstrap: Bootstrap, masses: sparse.csr_array) -> Floats:
    """For each entry, 1 if it leads into a region or an exit that no sample of its action reached."""
    grid, states = partition.grid, partition.known_states
    labels, cut = partition.labels_on(grid, states)
    sets = [own | cut.get(name, False) for name, own in labels.items()] + [~own for own in labels.values()]
    by_log = np.zeros((len(bootstrap.samples), states + 1))
    for own, data in zip(by_log, bootstrap.samples, strict=True):
        landed = partition.borders.states_at(grid, partition.borders.edges.applied(data.following))
        is_reached = np.bincount(landed, minlength=states) > 0
        own[grid.size : states] = ~is_reached[grid.size :]
        own[:states][np.any([one & (not is_reached[one].any()) for one in sets], axis=0)] = 1
    return by_log[np.repeat(np.arange(masses.shape[0]) % len(by_log), np.diff(masses.indptr)), masses.indices]


def misplaced(partition: Partition, bootstrap: Bootstrap, model: IMDP) -> Floats:
    """By cell and action, the probability that the samples deny: the misfit, and the mass where none of them went."""
    _, masses = _bounds(partition, model)
    entries = masses.data * is_unreached(partition, bootstrap, masses)
    unreached = sparse.csr_array((entries, masses.indices, masses.indptr), shape=masses.shape).sum(axis=1)
    return bootstrap.misfits + unreached.reshape(partition.grid.size, -1)


def with_errors(partition: Partition, model: IMDP, bootstrap: Bootstrap, workers: Workers) -> IMDP:
    """A flat model of an estimate, widened by its sampling error and its bias. See docs/theory/npe.md."""
    central, count = _bounds(partition, bootstrap.replicate(0))[1], min(bootstrap.count, _MOST_RESAMPLES)

    def deviations(other: IMDP) -> sparse.csr_array:
        return abs(_bounds(partition, other)[1] - central)

    squares = workers.compute(lambda at: deviations(bootstrap.replicate(at)).power(2), range(1, count + 1), "Bootstrap")
    quantile = -stdtrit(count, (1 - bootstrap.confidence) / 2 / central.shape[0])
    margins = quantile * (reduce(sparse.csr_array.__add__, squares) / count).sqrt()
    margins += reduce(sparse.csr_array.maximum, map(deviations, bootstrap.alternative_fits()))
    margins += LATEST_FACTOR * deviations(bootstrap.replicate(END_OF_LOG))
    (lower, upper), unseen, misfit = _bounds(partition, model), bootstrap.unseen.ravel(), bootstrap.misfits.ravel()
    denied = misplaced(partition, bootstrap, model).ravel()
    unknown = np.full(len(unseen), partition.known_states), np.arange(len(unseen) + 1)
    upper = upper + margins + sparse.csr_array((unseen + denied, *unknown), shape=upper.shape)
    # As real and imaginary parts, both ends get the same entries.
    both = (lower - margins) + 1j * upper
    both.sort_indices()
    lengths = np.diff(both.indptr)
    least = (both.data.real * np.repeat(1 - unseen, lengths) - np.repeat(misfit, lengths)).clip(0)
    least *= 1 - is_unreached(partition, bootstrap, both)
    return model_of(partition, [Rows(lengths, both.indices, least, both.data.imag.clip(max=1))])
