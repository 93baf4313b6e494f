"""How often the bounds hold the truth when `abstraction.width` decides where sampling stops.

python benchmarks/coverage_rates/width_coverage.py [SEEDS [METHOD ...]]
"""

import logging
import sys
from collections import Counter
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import imdpbridge
from imdpbridge._study.study import spec_of

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import truth

CASES = {"skewed noise": truth.SKEWED, "saturation": truth.SATURATION}
# The size at which each width is asked for. It is the median width there, so that chance decides whether a run stops.
METHODS = {"additive": (18_000, 2000 * 3**4), "npe": (1500, 500 * 3**2)}
PILOT_SEEDS = range(1000, 1003)


def one_run(study, seed, least, most):
    logging.disable(logging.WARNING)
    result = imdpbridge.run(study, seed=seed, workers=1)
    holds = ((result.lower <= least) & (most <= result.upper))[result.upper > result.lower]
    return holds.all(), result.details["sample_sizes"]["tried"]


def row(name, case, method, seeds):
    plain = imdpbridge.Study(**case.keys([50]))
    grid, (middle, most) = spec_of(plain).grid, METHODS[method]
    ends = truth.true_range(case, grid)
    centres = grid.centres[:, 0]
    is_settled = np.any([(low <= centres) & (centres <= high) for low, high in (*case.goal, *case.obstacle)], axis=0)
    start = {"x1": float(centres[np.argmin(abs(ends[0] - 0.5) + is_settled)])}
    given = {"method": method, "samples": middle, "budget": 0.2, "start_runs": 0}
    study = plain.updated(starts={"start": start}, abstraction=given)
    sizes = 1 + round(np.log(most / (2000 if method == "additive" else 500)) / np.log(3))
    pilot = study.updated(abstraction={"confidence": 1 - 0.05 / sizes})
    found = [imdpbridge.run(pilot, seed=seed).starts["start"] for seed in PILOT_SEEDS]
    width = float(np.median([one["upper"] - one["lower"] for one in found]))
    study = study.updated(abstraction={"width": width, "samples": most})
    right, tried = zip(*Parallel(-1)(delayed(one_run)(study, seed, *ends) for seed in range(seeds)), strict=True)
    stops = ", ".join(
        f"{count} at {size:,}" for size, count in sorted(Counter(own[-1]["samples"] for own in tried).items())
    )
    reached = np.mean([own[-1]["width"] <= width for own in tried])
    print(f"| {name} | {method} | {width:.3f} | {stops} | {reached:.0%} | {np.mean(right):.1%} |", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| System | Method | Width | Runs that stopped | Reached it | Runs right in all cells |\n" + "|---" * 6 + "|")
    for chosen in sys.argv[2:] or METHODS:
        for title, system in CASES.items():
            row(title, system, chosen, int(sys.argv[1]) if sys.argv[1:] else 40)
