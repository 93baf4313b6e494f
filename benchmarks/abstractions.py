"""Building and sampling, beside direct NumPy and beside the simulator alone."""

import sys

import numpy as np
from common import in_new_process, report, timed
from scipy.special import ndtr

import imdpbridge
from abstraction.estimation.smoothing import SmoothingKernel, choose_bandwidths
from abstraction.methods.npe.as_printed import PlainEstimate, nodes_along
from abstraction.runtime.arrays import cartesian_product
from abstraction.runtime.calls import CHUNK_ROWS
from imdpbridge._study.study import spec_of

LINEAR = imdpbridge.Study.load(imdpbridge.example("linear"))
STEP = spec_of(LINEAR).system().step.target()


def draw(count):
    rng = np.random.default_rng(0)
    states = rng.uniform(0, 2, (count, 2))
    return states, STEP(states, None, rng)


def building(data, mean):
    study = LINEAR.updated(system={"data": data}, abstraction={"source": "data", "mean": mean})
    return timed(lambda: imdpbridge.build(study))[0]


def direct(grid, x, y):
    """The estimate's mass in every target, at the points that the enclosure uses, with no remainder."""
    hx, hy = choose_bandwidths("scott", x, y)
    counts = PlainEstimate(grid, x, y, (hx, hy), SmoothingKernel(), grid).nodes_per_cell()
    points = (
        cartesian_product([nodes_along(edges, count) for edges, count in zip(grid.edges, counts, strict=True)]) / hx
    )
    first, second = (np.diff(ndtr((grid.edges[k] - y[:, [k]]) / hy[k]), axis=1) for k in range(2))
    masses, scaled = (first[:, :, None] * second[:, None]).reshape(len(x), -1), x / hx
    for block in np.array_split(points, len(points) // 500):
        weights = np.exp(block @ scaled.T - (scaled**2).sum(axis=1) / 2)
        weights @ masses / weights.sum(axis=1, keepdims=True)


def narrow(method):
    """Noise of one cell's width, on 200 x 200 cells."""
    study = LINEAR.updated(
        property='P=? [ !"obstacle" U<=10 "goal" ]',
        grid={"cells": 200},
        system={"simulator": None, "model": {"A": [[0.8, 0.1], [0, 0.8]], "covariance": 1e-4 * np.eye(2)}},
        abstraction={"samples": {"npe": 20_000, "empirical": 4e7}},
        lipschitz={"bound": 78_000},
    )
    imdpbridge.run(study, method=method)


def main():
    data, more = draw(20_000), draw(200_000)
    plain = building(data, "none")
    report("plain npe, 20 x 20, n = 2e4: s", plain)
    report(
        "plain npe: direct matrix products / ours",
        timed(lambda: direct(spec_of(LINEAR).grid, *data), 2)[0] / plain,
        at_least=5,
    )
    report("plain npe: time for ten times the samples, times", building(more, "none") / plain, at_most=10)
    report(
        "default npe: time for ten times the samples, times",
        building(more, "auto") / building(data, "auto"),
        at_most=10,
    )
    states, rng, count = np.ones((CHUNK_ROWS, 2)), np.random.default_rng(0), 600 * CHUNK_ROWS
    own = timed(lambda: sum(len(STEP(states, None, rng)) for _ in range(count // CHUNK_ROWS)))[0]
    study = LINEAR.updated(grid={"cells": 10}, abstraction={"samples": count})
    whole = timed(lambda: imdpbridge.build(study, method="empirical", workers=1))[0]
    report("empirical build on one core / the simulator alone", whole / own, at_most=2)
    for method in ("model", "npe", "empirical"):
        seconds, peak = in_new_process(__file__, method)
        report(f"narrow noise on 200 x 200, {method}, in {seconds:.0f} s: GB", peak / 1e9, at_most=4)


if __name__ == "__main__":
    narrow(sys.argv[1]) if sys.argv[1:] else main()
