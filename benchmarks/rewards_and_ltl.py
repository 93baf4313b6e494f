"""Rewards beside Storm, and automata beside one until, on the interval MDPs of car-parking.

python benchmarks/rewards_and_ltl.py
python benchmarks/rewards_and_ltl.py van-der-pol-ltl    that case study, as the command runs it
"""

import logging
import os
import sys
import tempfile
import time

import numpy as np
from common import in_new_process, report

import imdpbridge

# Storm refuses a reward until a goal where a lower bound is 0, so every entry is given a little.
LEAST = 1e-9
STEPS = 30
UNTIL = '!"a" U "goal"'
AUTOMATA = [
    'F ("a" & (F "goal"))',
    'F ("a" & (!"b" U "goal"))',
    '(F "a") & (F "b") & (F "goal")',
    'F ("a" & (F<=8 "goal"))',
]


def timed(model, formula, checker):
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        bounds = imdpbridge.check(model, formula, checker=checker)
        seconds.append(time.perf_counter() - start)
    return min(seconds), bounds


def with_every_entry(model):
    def row(state, choice):
        lower, upper = model.row(state, choice)
        ends = np.maximum(lower * (1 - 1e-6), LEAST), np.maximum(upper, LEAST)
        return {int(target): (ends[0][target], ends[1][target]) for target in np.flatnonzero(upper[:cells])}

    cells = model.grid.size
    rows = [{name: row(state, at) for at, name in enumerate(model.actions_of(state))} for state in range(cells)]
    return imdpbridge.IMDP.from_rows(rows, {"goal": model.labels["goal"][:cells]})


def rewards(model):
    model = with_every_entry(model).with_reward("time", 1)
    for formula in ('Rminmax=? [ F "goal" ]', 'Rminmin=? [ F "goal" ]', f"Rminmax=? [ C<={STEPS} ]"):
        (ours, own), (theirs, other) = (timed(model, formula, checker) for checker in ("bundled", "storm"))
        apart = np.abs(own.lower - other.lower).max() / own.lower.max()
        print(f"{formula}: {ours:.3f} s, Storm {theirs:.2f} s, {theirs / ours:.1f} times; apart by {apart:.0e}")


def automata(model):
    until = timed(model, f"Pmax=? [ {UNTIL} ]", "bundled")[0]
    for path in AUTOMATA:
        seconds, bounds = timed(model, f"Pmax=? [ {path} ]", "bundled")
        print(f"{path}: {bounds.strategy.memories} open states, {seconds / until:.1f} times an until of {until:.2f} s")


def almost_sure(name):
    with tempfile.TemporaryDirectory() as out:
        seconds, peak = in_new_process("-m", "imdpbridge", "run", imdpbridge.example(name), "--out", out)
        result = imdpbridge.Result.load(out)
    report("Share of the domain with probability 1", result.width["almost_sure"], at_least=0.8)
    for end in ("lower", "upper"):
        report(f"Mean {end} bound", np.average(getattr(result, end), weights=result.grid.volumes))
    report("Seconds", seconds, at_most=120)
    report("Seconds of process time", os.times().children_user + os.times().children_system)
    report("Memory, GB", peak / 1e9, at_most=4)


if __name__ == "__main__" and sys.argv[1:]:
    almost_sure(sys.argv[1])
elif __name__ == "__main__":
    logging.getLogger("imdpbridge").setLevel(logging.ERROR)
    rewards(imdpbridge.build(imdpbridge.example("car-parking-time")))
    regions = {
        "a": {"x1": [4, 10], "x2": [0, 4]},
        "b": {"x1": [-6, -2], "x2": [-2, 2]},
        "goal": {"x1": [4, 10], "x2": [-4, 0]},
    }
    study = imdpbridge.Study.load(imdpbridge.example("car-parking"))
    automata(imdpbridge.build(study.updated(regions=regions, property=f"Pmax=? [ {UNTIL} ]")))
