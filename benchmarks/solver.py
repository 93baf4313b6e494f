"""The bundled solver beside Storm, and PRISM where it is found, on each kind of model. Loading is left out.

python benchmarks/solver.py [peers | scaling | dense | whole | cold | timeout]
"""

import logging
import os
import re
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from common import in_new_process, report, timed
from model_kinds import KINDS, acyclic, dense

import imdpbridge
from checkers.prism import find_prism, heap_argument
from checkers.settings import Settings
from exporters.storm import import_stormpy

PRISM, PRISM_SECONDS = find_prism(Settings()), 60
# Ten steps hardly leave the goal in these two.
DEEP = ("acyclic", "slowly mixing")


def until(steps):
    return f'[ !"obstacle" U{f"<={steps}" if steps else ""} "goal" ]'


def paths(model, steps):
    """What a peer must solve for the same answer. In a staged model the upper end counts `unknown` as a goal."""
    path = until(steps and steps * model.stages)
    return [path, path.replace('"goal"', '("goal" | "unknown")')] if model.unknown.any() else [path]


def ours(model, steps, operator="Pmaxmin", repeats=None, **options):
    formula = f"{operator}=? {until(steps)}"
    return timed(lambda: imdpbridge.check(model, formula, checker="bundled", **options), repeats or (9 if steps else 3))


def storms(built, path, mode="ROBUST"):
    """The best of three, unless it is slow."""
    stormpy = import_stormpy("This benchmark")
    asked, mode = stormpy.parse_property(f"Pmax=? {path}"), getattr(stormpy.UncertaintyResolutionMode, mode)

    def solve():
        return stormpy.model_checking(built, asked, uncertainty_resolution_mode=mode)

    seconds, result = timed(solve, 1)
    return min(seconds, timed(solve, 2)[0]) if seconds < 5 else seconds, np.array(result.get_value_vector())


def prisms(model, file, asked):
    options = "-javamaxmem", heap_argument(model), "-timeout", f"{PRISM_SECONDS}s", "-maxiters", "1000000"
    command = [PRISM, *options, "-importmodel", file, "-pf", "; ".join(f"Pmaxmin=? {path}" for path in asked)]
    output = subprocess.run(command, capture_output=True, text=True, check=False).stdout
    if len(found := re.findall(r"Time for model checking: ([\d.]+)", output)) == len(asked):
        return f"{sum(map(float, found)):.2g}"
    return f"over {PRISM_SECONDS}" if "Timeout" in output else "failed"


def exported(model, folder):
    file = Path(folder, "model.umb")
    imdpbridge.export(model, file, [])
    return file, import_stormpy("This benchmark").build_model_from_umb(file)


def peers():
    print("| Model | States, entries | Steps | Bundled, s | Storm, s | Times | Storm's distance | PRISM, s |")
    print("|---" * 8 + "|")
    for name, make in KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            model = make()
            file, built = exported(model, folder)
            for steps in (10, 100, None) if name in DEEP else (10, None):
                (own, bounds), calls = ours(model, steps), [storms(built, path) for path in paths(model, steps)]
                assert bounds.certified and bounds.converged
                theirs, values = sum(seconds for seconds, _ in calls), calls[0][1][: len(bounds.lower)]
                distance = np.abs(values - values.clip(bounds.lower, bounds.upper)).max()
                prism = prisms(model, file, paths(model, steps)) if PRISM else ""
                about = f"{name} | {model.states:,}, {model.entries / 1e6:.2g} million | {steps or 'any'}"
                print(
                    f"| {about} | {own:.2g} | {theirs:.2g} | {theirs / own:.0f} | {distance:.0g} | {prism} |",
                    flush=True,
                )


def scaling():
    for name, make in KINDS.items():
        small, large = (make(size) for size in ((0.3, 3) if name in ("dense", "sparse", "staged") else (1, 10)))
        for steps in (100 if name in DEEP else 10, None):
            ratio = ours(large, steps, repeats=3 if steps else 1)[0] / ours(small, steps)[0]
            report(
                f"{name}, {steps or 'any'} steps: time for {large.entries / small.entries:.1f} times the entries", ratio
            )


def on_dense():
    model = dense()
    with tempfile.TemporaryDirectory() as folder:
        _, built = exported(model, folder)
        both = sum(storms(built, until(10), mode)[0] for mode in ("ROBUST", "COOPERATIVE"))
    report("Both ends: Storm's two calls over the bundled solver", both / ours(model, 10, "Pmax")[0], at_least=80)
    tracemalloc.start()
    ours(model, 10, "Pmax", 1)
    working = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    held = sum(array.nbytes for array in model._transitions)
    report("Bytes an entry, model and solver together", (held + working) / model.entries, at_most=24)


def _command(file, path):
    arguments = "-m", "imdpbridge", "check", file, f"Pmax=? {path}", "--checker", "bundled"
    return min(in_new_process(*arguments)[0] for _ in range(4))


def whole_commands():
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.umb")
        imdpbridge.save_model(acyclic(), file)
        ratio = _command(file, until(None)) / _command(file, '[ X "goal" ]')
        report("Acyclic: the whole check with no step bound, over that of one step", ratio, at_most=2)
        imdpbridge.save_model(dense(0.001), file)
        report("A second check of a small model, s", _command(file, until(10)), at_most=1)


def cold_start():
    """The second model also needs Newton's method."""
    for name, model in (("small", dense(0.001)), ("slowly mixing", KINDS["slowly mixing"](0.1))):
        with tempfile.TemporaryDirectory() as folder:
            imdpbridge.save_model(model, file := Path(folder, "model.umb"))
            arguments = "-m", "imdpbridge", "check", file, f"Pmax=? {until(None)}"
            first, second = (in_new_process(*arguments, env=os.environ | {"NUMBA_CACHE_DIR": folder})[0] for _ in "12")
        report(f"A first unbounded check, {name}, with nothing compiled, s", first)
        report("The same, over a second one", first / second, at_most=12)


def timeouts():
    for name, size, steps in (
        ("sparse", 2, None),
        ("sparse", 1, 5000),
        ("slowly mixing", 40, None),
        ("staged", 5, None),
    ):
        model = KINDS[name](size)
        for timeout in (1, 3):
            seconds, bounds = ours(model, steps, "Pmax", 1, timeout=timeout)
            what = f"{name}, {steps or 'any'} steps, {'done' if bounds.converged else 'stopped'}"
            report(f"{what}: seconds past a timeout of {timeout}", seconds - timeout, at_most=1)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for compiled_for in (10, None):
        ours(KINDS["slowly mixing"](), compiled_for, repeats=1)
    parts = {"peers": peers, "scaling": scaling, "dense": on_dense, "whole": whole_commands}
    parts |= {"cold": cold_start, "timeout": timeouts}
    for part in sys.argv[1:] or parts:
        parts[part]()
