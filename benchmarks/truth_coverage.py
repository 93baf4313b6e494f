"""How often each method's bounds hold the true probability, which comes from quadrature.

python benchmarks/truth_coverage.py [SEEDS]
"""

import logging
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import imdpbridge
from imdpbridge._study.study import spec_of

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import truth

# The case, the cells for npe and for empirical, and its Lipschitz bound if the paper gives one.
CASES = {
    "linear": (truth.LINEAR, [20, 20], [10, 10], 0.0722),
    "switched": (truth.SWITCHED, [20, 20], [10, 10], 0.0918),
    "two modes": (truth.TWO_MODES, [100], [500], None),
    "nonlinear": (truth.NONLINEAR, [20, 20], [20, 20], None),
    "growing noise": (truth.GROWING_NOISE, [100], [500], None),
}
VARIANTS = {
    "empirical": {"method": "empirical", "samples": 10**7},
    "empirical, paper's rule": {"method": "empirical", "samples": 10**7, "rule": "chebyshev"},
    "npe": {"method": "npe", "samples": 2000},
    "npe, as printed": {"method": "npe", "samples": 2000, "mean": "none", "bootstrap": 0},
}


def one_run(study, seed, least, most):
    logging.disable(logging.WARNING)
    result = imdpbridge.run(study, seed=seed, checker="bundled", workers=1)
    undecided = result.upper > result.lower
    holds = ((result.lower <= least) & (most <= result.upper))[undecided]
    return holds.all(), holds.mean(), result.width["mean"]


def main(seeds):
    print("| System | Method | Grid | Runs right in all cells | (run, cell) pairs right | Mean width |")
    print("|---|---|---|---|---|---|")
    for name, (case, npe_cells, empirical_cells, bound) in CASES.items():
        lipschitz = {"bound": bound or truth.lipschitz_constant(case)}
        for variant, keys in VARIANTS.items():
            cells = npe_cells if keys["method"] == "npe" else empirical_cells
            study = imdpbridge.Study(**case.keys(cells), abstraction=keys, lipschitz=lipschitz)
            ends = truth.true_range(case, spec_of(study).grid)
            runs, pairs, width = np.mean(
                Parallel(-1)(delayed(one_run)(study, seed, *ends) for seed in range(seeds)), axis=0
            )
            print(
                f"| {name} | {variant} | {' x '.join(map(str, cells))} | {runs:.1%} | {pairs:.2%} | {width:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 40)
