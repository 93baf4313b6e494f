"""Whole runs for `empirical`: the widths that they reach, what they cost, and the estimate of the variation.

python benchmarks/whole_runs.py [widths | cost | variation]
"""

import logging
import sys
import time

import numpy as np
from common import in_new_process, report
from coverage_rates.truth_coverage import ABRUPT, CASES, UNTIDY, truth
from joblib import Parallel, delayed

import imdpbridge
from abstraction.lipschitz import variation
from abstraction.runtime.parallel import Workers
from checkers.verifiers import runs as whole_runs
from imdpbridge._study.study import spec_of


def shipped(name, **abstraction):
    return imdpbridge.Study.load(imdpbridge.example(name)).updated(abstraction=abstraction)


def empirical(study, **options):
    return imdpbridge.run(study, method="empirical", checker="bundled", **options)


def widths():
    report("bimodal, 1e8 steps: mean width", empirical(shipped("bimodal", run_steps=1e8)).width["mean"], at_most=0.25)
    linear = imdpbridge.Study(
        **truth.LINEAR.keys([10, 10]),
        abstraction={"samples": 1e7},
        lipschitz={"bound": 0.0722, "variation": [0.16, 0.204]},
    )
    report("linear on 10 x 10, 1e7 samples: mean width", empirical(linear).width["mean"], at_most=0.03)
    parking = shipped("car-parking", run_steps=1e8)
    counted, sound = empirical(parking), imdpbridge.run(parking, method="model", checker="bundled")
    points = np.random.default_rng(0).uniform(-10, 10, (100_000, 2))
    is_open = (counted.upper > counted.lower)[counted.grid.locate(points)]
    optimum, lower = sound.at(points[is_open])[1].mean(), counted.lower[counted.upper > counted.lower].mean()
    report("car-parking, 1e8 steps: the optimum's mean, at most", optimum)
    report("Less the cells' mean lower bound", optimum - lower, at_most=0.2)


def _cost_of(name, study):
    """The simulator's time is taken within the same runs."""
    simulator, inside, ratios = spec_of(study).system().simulator(0).step, [0.0], []

    def metered(x, action, rng):
        start = time.perf_counter()
        following = simulator(x, action, rng)
        inside[0] += time.perf_counter() - start
        return following

    plain = whole_runs.counted

    def counted(*arguments):
        inside[0], start = 0.0, time.perf_counter()
        counts = plain(*arguments)
        ratios.append((time.perf_counter() - start) / inside[0])
        return counts

    whole_runs.counted = counted
    empirical(study.updated(system={"simulator": metered}), workers=1)
    whole_runs.counted = plain
    report(f"{name}: whole runs over the simulator alone", ratios[0], at_most=2)


def cost():
    for name in ("linear", "bimodal", "car-parking", "van-der-pol"):
        _cost_of(name, shipped(name, samples=1e6, run_steps=5e7))
    program = (
        "import imdpbridge as i; s = i.Study.load(i.example('linear'));"
        "i.run(s.updated(abstraction=dict(samples=1e6, run_steps={})), method='empirical', workers=1)"
    )
    few, many = (in_new_process("-c", program.format(steps))[1] for steps in (1e7, 3e8))
    report("Memory for 3e8 steps over that for 1e7", many / few, at_most=1.1)


def _upper_end(case, seed):
    logging.disable(logging.WARNING)
    system = spec_of(imdpbridge.Study(**case.keys(4))).system()
    return variation.ranges(variation.estimated(system, system.domain, 60_000, seed, Workers(1)))[:, 2]


def estimates(seeds=range(100, 120)):
    print("| System | True variation | Upper end over it |\n|---|---|---|")
    for name, (case, *_) in (CASES | UNTIDY).items():
        ends = np.array(Parallel(-1)(delayed(_upper_end)(case, seed) for seed in seeds))
        if name in ABRUPT:
            print(f"| {name} | infinite | infinite in {np.isinf(ends).any(axis=1).sum()} of {len(ends)} |", flush=True)
            continue
        true = truth.variation(case, 21) / 1.02
        listed = ", ".join(f"{value:.3g}" for value in true)
        print(f"| {name} | {listed} | {(ends / true).min():.2f} to {(ends / true).max():.2f} |", flush=True)


if __name__ == "__main__":
    parts = {"widths": widths, "cost": cost, "variation": estimates}
    for part in sys.argv[1:] or parts:
        parts[part]()
