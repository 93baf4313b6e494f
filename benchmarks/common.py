"""What the benchmarks share: timing, reporting, and the models."""

import subprocess
import sys
import time

import numpy as np

import imdpbridge
from abstraction.imdp import model_from
from abstraction.transitions import Transitions


def timed(function, repeats=3):
    """The best of some wall-clock times, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def report(what, value, at_least=None, at_most=None):
    line = f"{what:<76}{value:>10.4g}"
    if at_least is not None:
        line += f"   target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        line += f"   target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(line, flush=True)


def in_new_process(*arguments, **options):
    """Seconds, and the peak of resident bytes summed over a new Python process and its workers."""
    import psutil

    start, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            try:
                peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
            except psutil.Error:
                continue
            time.sleep(0.02)
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}")
    return time.perf_counter() - start, peak


def sparse_model(side, seed=0):
    """A drifting walk on a torus with 49 successors and 2 actions. One cell in 50 is a goal, one an obstacle."""
    rng = np.random.default_rng(seed)
    states, offsets = side * side, np.arange(-3, 4)
    row, column = np.divmod(np.arange(states), side)
    targets = [
        ((row[:, None, None] + offsets[:, None] + drift) % side) * side + (column[:, None, None] + offsets) % side
        for drift in (0, 1)
    ]
    targets = np.stack(targets, axis=1).reshape(2 * states, 49)
    centre = rng.dirichlet(np.full(49, 4.0), 2 * states).ravel()
    table = Transitions.from_sparse(
        2 * np.arange(states + 1), 49 * np.arange(2 * states + 1), targets.ravel(), 0.8 * centre, 1.2 * centre
    )
    kind = rng.integers(50, size=states)
    return model_from(table, ["a1", "a2"] * states, {"goal": kind == 0, "obstacle": kind == 1})


def dense_model(side=40):
    """The study `switched`, which is dense: 1601 states and 2 actions at the default."""
    study = imdpbridge.Study.load(imdpbridge.example("switched"))
    return imdpbridge.build(study.updated(grid={"cells": side}), method="model")
