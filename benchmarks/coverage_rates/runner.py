"""Systems over many seeds: how often each holds its truth, and how often it gives up the guarantee."""

import argparse
import logging
import multiprocessing
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import imdpbridge

_MAY_MISS, _MAY_GIVE_UP = 0.1, 0.05
_SYSTEMS = {}  # Forked workers find them here, since a truth that is cached cannot be pickled.


class System(NamedTuple):
    """`study(rng)` gives the keys of a study. `compared(result)` gives four arrays: the lower and the upper bounds
    wherever the truth is known, and the least and the most that it can be there.
    """

    name: str
    study: Callable
    compared: Callable


def outcome(name, seed):
    """Whether it gave up the guarantee or was refused, whether it kept it and missed, and the mean width if kept."""
    logging.disable(logging.WARNING)
    system = _SYSTEMS[name]
    study = imdpbridge.Study(**system.study(np.random.default_rng(seed)))
    try:
        result = imdpbridge.run(study, seed=seed, checker="bundled", workers=1)
    except imdpbridge.InputError:
        return True, False, np.nan
    if result.guarantee == "estimate":
        return True, False, np.nan
    lower, upper, least, most = system.compared(result)
    return False, ((upper < least) | (most < lower)).any(), np.median(upper - lower)


def main(awkward, well_behaved):
    """Every other system of each list, from the first on, is for tuning. The others are held out."""
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help="only the systems whose names start so")
    parser.add_argument("--tuning", action="store_true", help="the half to tune on, in place of the held-out one")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    print("| System | Held the truth | Gave up | Missed | Median width | Target |\n" + "|---" * 6 + "|")
    for systems, may_give_up in ((awkward, 1), (well_behaved, _MAY_GIVE_UP)):
        for system in systems[not given.tuning :: 2]:
            if system.name.startswith(tuple(given.names) or ""):
                _SYSTEMS[system.name] = system
                with multiprocessing.get_context("fork").Pool(given.workers) as pool:
                    runs = np.array(pool.starmap(outcome, [(system.name, seed) for seed in range(given.seeds)]))
                (gave_up, missed), widths = runs[:, :2].sum(axis=0).astype(int), runs[runs[:, 0] == 0, 2]
                is_met = missed <= _MAY_MISS * given.seeds and gave_up <= may_give_up * given.seeds
                cells = [system.name, given.seeds - gave_up - missed, gave_up, missed]
                cells += [f"{widths.mean():.3f}" if len(widths) else "", "met" if is_met else "MISSED"]
                print(f"| {' | '.join(map(str, cells))} |", flush=True)
