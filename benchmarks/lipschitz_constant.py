"""The binned Lipschitz estimate beside direct evaluation and at 1e8 samples, and how often its range holds."""

import sys
from pathlib import Path

import numpy as np
from common import in_new_process, report, timed
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

import imdpbridge
from abstraction.lipschitz.error_bound import PADDING
from abstraction.lipschitz.estimate import plan
from abstraction.lipschitz.factor import SlopeMesh
from abstraction.runtime.calls import CHUNK_ROWS
from abstraction.runtime.parallel import Workers
from imdpbridge._jobs.lipschitz import constant_of
from imdpbridge._study.study import spec_of

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from truth import NO_HELP, PAPER_CONSTANTS


def direct(x, y, points, bandwidths):
    """The greatest |derivative| by matrix products over all samples."""
    offsets = (x - points[0][:, None]) / bandwidths[0]
    weights = np.exp(-0.5 * offsets**2)
    weights /= weights.sum(axis=1, keepdims=True)
    slopes = weights * (offsets - (weights * offsets).sum(axis=1, keepdims=True)) / bandwidths[0]
    heights = np.exp(-0.5 * ((y[:, None] - points[1]) / bandwidths[1]) ** 2) / (np.sqrt(2 * np.pi) * bandwidths[1])
    return np.abs(slopes @ heights).max()


def example_one(count=60_000):
    study = imdpbridge.Study.load(imdpbridge.example("lipschitz-1"))
    system = spec_of(study).system()
    factor = plan(system, spec_of(study).lipschitz_options(), 0)[0]
    bandwidths = factor.bound.bandwidths(count)
    box = system.domain + PADDING * bandwidths[0] * np.array([-1, 1])
    samples = np.hstack(system.simulator(0).draw(box, count, np.random.default_rng(0)))
    lattice = SlopeMesh.plan(box, factor.read, bandwidths)

    def binned():
        counts = lattice.empty_counts()
        lattice.add(counts, samples)
        return lattice.surface(counts, bandwidths, factor.bound, count).steepness.max()

    (fast, value), (slow, exact) = timed(binned, 10), timed(lambda: direct(*samples.T, lattice.points, bandwidths))
    report("Example 1: direct / binned, time", slow / fast, at_least=30)
    report("Example 1: relative difference", abs(value / exact - 1), at_most=0.01)
    theirs = KDEMultivariateConditional(samples[:, 1], samples[:, 0], "c", "c", bw=bandwidths[::-1])
    x, y = (grid.ravel() for grid in np.meshgrid(*lattice.points))
    report(
        "Example 1: statsmodels, the density alone at the same points / binned, time",
        timed(lambda: theirs.pdf(y, x), 1)[0] / fast,
    )


def example_three(count=10**8):
    study = imdpbridge.Study.load(imdpbridge.example("lipschitz-3-case-2")).updated(
        lipschitz={"samples": count, "repeats": 1}
    )
    simulator, rng = spec_of(study).system().simulator(0), np.random.default_rng(0)

    def drawing():
        for _ in range(count // CHUNK_ROWS):
            simulator.step(rng.random((CHUNK_ROWS, 2)), None, rng)

    drawn = timed(drawing, 1)[0]
    report("Example 3 at 1e8: drawing the samples, s", drawn)
    report(
        "Example 3 at 1e8: estimate on one core / drawing",
        timed(lambda: imdpbridge.lipschitz(study, workers=1), 1)[0] / drawn,
        at_most=4,
    )
    report("Example 3 at 1e8: peak memory with all workers, GB", in_new_process(__file__, "alone")[1] / 1e9, at_most=1)


def coverage(seeds=20):
    for name, true in PAPER_CONSTANTS.items():
        for setting, keys in (("as in the paper", {}), ("with no help", NO_HELP)):
            spec = spec_of(imdpbridge.Study.load(imdpbridge.example(name)).updated(lipschitz={"repeats": 1, **keys}))
            ranges = [constant_of(spec, seed, Workers()).range for seed in range(seeds)]
            held = sum(low <= true <= high for low, high in ranges)
            report(f"{name}, {setting}: ranges that hold the truth", held, at_least=seeds)


if __name__ == "__main__":
    if sys.argv[1:]:
        keys = {"samples": 10**8, "repeats": 1}
        imdpbridge.lipschitz(imdpbridge.Study.load(imdpbridge.example("lipschitz-3-case-2")).updated(lipschitz=keys))
    else:
        example_one()
        example_three()
        coverage()
