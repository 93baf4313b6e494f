"""Whether bounds on random studies with narrow domains hold the value that the system has on all of its space.

python benchmarks/coverage_rates/narrow_coverage.py [STUDIES]
"""

import logging
import sys
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
import narrow


def one_study(seed):
    """Whether it holds the simulated value, and its width."""
    logging.disable(logging.WARNING)
    keys, (lower, upper), (least, most) = narrow.trial(seed)
    if not (holds := lower <= most and least <= upper):
        print(f"Seed {seed} gives [{lower:.4g}, {upper:.4g}], and simulation [{least:.4g}, {most:.4g}]: {keys}")
    return holds, upper - lower


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    holds, widths = np.transpose(Parallel(-1)(map(delayed(one_study), range(count))))
    print(f"{int(holds.sum())} of {count} studies hold the simulated value.")
    print(f"{np.sum(widths < 0.1)} are under 0.1 wide, and {np.isinf(widths).sum()} have an infinite end.")
    sys.exit(not holds.all())
