"""Averages and discounted rewards with default settings: on the thermostat, and on random systems against quadrature.

python benchmarks/coverage_rates/long_run_coverage.py [SEEDS]
"""

import logging
import sys
from pathlib import Path

import numpy as np

import imdpbridge

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from averages import Line
from hybrids import THERMOSTAT

METHODS = ("model", "additive", "npe")
ASKED = ['S=? [ "comfortable" ]', "R=? [ S ]", "R=? [ Cdiscount=0.95 ]"]


def thermostat(method):
    study = imdpbridge.Study.load(imdpbridge.example("thermostat-long-run")).updated(property=ASKED)
    if method != "model":
        study = study.updated(system={"model": None, "simulator": THERMOSTAT})
    result = imdpbridge.run(study, method=method, workers=1)
    for part in (result, *result.further):
        print(f"thermostat, {method}, {part.property}: [{part.starts['morning']['lower']:.6g}, ", end="")
        print(f"{part.starts['morning']['upper']:.6g}], {part.guarantee}", flush=True)


def judged(seed, method):
    line = Line(seed)
    keys, questions = line.keys(list(line.questions()), method), line.questions().values()
    result = imdpbridge.run(imdpbridge.Study(**keys | {"seed": seed, "abstraction": {"method": method}}), workers=1)
    return [line.judged(part, *asked) for part, asked in zip((result, *result.further), questions, strict=True)]


def random_systems(method, seeds):
    for formula, (holds, widths) in zip(
        Line(0).questions(), np.transpose([judged(seed, method) for seed in seeds], (1, 2, 0)), strict=True
    ):
        print(f"{method}, {formula}: {holds.sum():.0f} of {len(holds)} hold, widest {widths.max():.2%}", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in METHODS:
        thermostat(name)
        random_systems(name, range(10, 10 + int(sys.argv[1] if sys.argv[1:] else 20)))
