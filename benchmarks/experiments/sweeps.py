"""What a sweep over twenty horizons of car-parking costs, and how wide its bounds are, beside one run of the longest.

python benchmarks/experiments/sweeps.py [METHOD ...]
"""

import logging
import sys
from pathlib import Path

import imdpbridge

sys.path.insert(0, str(Path(__file__).parents[1]))
from common import report, timed


def horizons(method):
    study = imdpbridge.Study.load(imdpbridge.example("car-parking")).updated(
        property='Pmax=? [ !"obstacle" U<=k "goal" ]', constants={"k": 20}, abstraction={"method": method}
    )
    alone, result = timed(lambda: imdpbridge.run(study), 2 if method == "model" else 1)
    together, frame = timed(lambda: imdpbridge.sweep(study, {"constants.k": range(1, 21)}), 1)
    report(f"{method}: twenty horizons over the longest alone, which takes {alone:.0f} s", together / alone, at_most=2)
    own = sum(start["upper"] - start["lower"] for start in result.starts.values())
    report("The same: the width at the longest", frame["width"][frame["constants.k"] == 20].sum() / own)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or ("model", "npe", "additive"):
        horizons(name)
