"""The mechanical studies as the command runs them, with simulated runs of each strategy beside its bounds.

python benchmarks/mechanical.py [STUDY ...]
"""

import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import in_new_process, timed

import imdpbridge
from imdpbridge._study.study import spec_of

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import mechanisms

RUNS = 100_000
STARTS = np.array([[0.3, 0.1], [-0.5, 0.6], [0.4, 0]])


def share_reaching(spec, result):
    """It uses the study's own model and boxes, and none of the result but the strategy."""
    system, rng, reached = spec.system(), np.random.default_rng(0), 0
    states = np.tile(next(iter(spec.starts.values()))[:, 0], (RUNS, 1))
    *avoided, goal = spec.regions.values()

    def within(boxes):
        return ((boxes[:, None, :, 0] <= states) & (states <= boxes[:, None, :, 1])).all(axis=2).any(axis=0)

    for step in range(result.strategy.steps + 1):
        reached += within(goal).sum()
        states = states[within(system.domain[None]) & ~within(np.concatenate([goal, *avoided]))]
        if step < result.strategy.steps and len(states):
            actions = system.inputs.actions_at(result.strategy.control(states, step))
            states = np.vstack([system.simulator(a)(states[actions == a], rng) for a in np.unique(actions)])
    return reached / RUNS


def study_row(name, method):
    with tempfile.TemporaryDirectory() as out:
        seconds, peak = in_new_process(
            "-m", "imdpbridge", "run", imdpbridge.example(name), "--method", method, "--out", out
        )
        result = imdpbridge.Result.load(out)
    (start,), share = result.starts.values(), share_reaching(spec_of(imdpbridge.example(name)), result)
    bounds = f"[{np.floor(1e4 * start['lower']) / 1e4:.4f}, {start['upper']:.4f}]"
    costs = f"{seconds:.0f} | {peak / 1e9:.1f}"
    print(f"| {name} | {method} | {bounds} | {share:.4f} | {result.width['mean']:.2g} | {costs} |", flush=True)


def closed_loop():
    case = mechanisms.BALANCED
    seconds, result = timed(lambda: imdpbridge.run(imdpbridge.Study(**case.keys()), checker="bundled"), 1)
    print(f"The closed loop took {seconds:.0f} s.")
    for start, lower, upper, *ends in zip(STARTS, *result.at(STARTS), *case.truth(STARTS, RUNS), strict=True):
        print(f"From {start.tolist()}: [{lower:.3f}, {upper:.3f}], simulated {np.mean(ends):.3f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("| Study | Method | From the start | Simulated | Mean width | Time, s | Memory, GB |\n" + "|---" * 7 + "|")
    for name in sys.argv[1:] or ["pendulum", "mountain-car", "dubins", "closed-loop"]:
        if name == "closed-loop":
            closed_loop()
            continue
        for method in ("model", "npe"):
            study_row(name, method)
