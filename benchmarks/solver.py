"""The bundled solver beside Storm, and PRISM where it is found. Loading and solving are timed apart."""

import re
import subprocess
import tempfile
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import stormpy
from common import dense_model, in_new_process, report, sparse_model, timed
from joblib import cpu_count

import imdpbridge
from abstraction.imdp import transitions_of
from checkers.prism import find_prism, heap_argument
from checkers.settings import Settings
from exporters.storm_bridge import import_stormpy

BOUNDED, UNBOUNDED = '[ !"obstacle" U<=10 "goal" ]', '[ !"obstacle" U "goal" ]'
PRISM = find_prism(Settings())


def ours(model, path, repeats=7):
    return timed(lambda: imdpbridge.check(model, f"Pmaxmin=? {path}", checker="bundled"), repeats)


def storms(built, path):
    asked, mode = stormpy.parse_property(f"Pmax=? {path}"), stormpy.UncertaintyResolutionMode.ROBUST
    seconds, result = timed(lambda: stormpy.model_checking(built, asked, uncertainty_resolution_mode=mode), 1)
    return seconds, np.array(result.get_value_vector())


def prisms(model, file, *arguments):
    command = [PRISM, "-javamaxmem", heap_argument(model), "-importmodel", file, *arguments]
    return timed(lambda: subprocess.run(command, capture_output=True, text=True, check=True).stdout, 1)


def side_by_side(name, model, folder, target):
    print(f"\n{name}: {model}")
    file = Path(folder, f"{name}.umb")
    imdpbridge.export(model, file, [])
    report("load: bundled, s", timed(lambda: imdpbridge.load_model(file))[0])
    seconds, built = timed(lambda: stormpy.build_model_from_umb(file), 1)
    report("load: Storm, s", seconds)
    for label, path, ratio in (("U<=10", BOUNDED, target), ("U", UNBOUNDED, 1)):
        (own, bounds), (theirs, values) = ours(model, path, 7 if path is BOUNDED else 1), storms(built, path)
        report(f"{label}: bundled, s", own)
        report(f"{label}: Storm, s", theirs)
        report(f"{label}: Storm / bundled", theirs / own, at_least=ratio)
        report(
            f"{label}: Storm's greatest distance from the enclosure",
            np.abs(values - values.clip(bounds.lower, bounds.upper)).max(),
        )
    if PRISM:
        whole, output = prisms(model, file, "-pf", f"Pmaxmin=? {BOUNDED}")
        solving = float(re.search(r"Time for model checking: ([\d.]+)", output)[1])
        report("load: PRISM, with its start, s", whole - solving)
        report("U<=10: PRISM, s", solving)


def memory(model):
    tracemalloc.start()
    ours(model, BOUNDED, 1)
    working = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    held = sum(array.nbytes for array in transitions_of(model))
    report("dense: bytes an entry, model and solver together", (held + working) / model.entries, at_most=24)


def plain_pass(model):
    """The time of one plain pass over the same arrays, on all cores."""
    table, cores = transitions_of(model), cpu_count()
    pieces = list(zip(np.array_split(table.lower, cores), np.array_split(table.upper, cores), strict=True))
    with ThreadPoolExecutor(cores) as threads:
        return timed(lambda: list(threads.map(lambda pair: np.einsum("i,i", *pair), pieces)), 20)[0]


def bandwidth(model):
    plain = plain_pass(model)
    undecided = ~model.labels["goal"] & ~model.labels["obstacle"]
    rate = 10 * undecided.mean() * 16 * model.entries / ours(model, BOUNDED)[0]
    report("dense: bytes read by the solver, GB/s", rate / 1e9)
    report("dense: share of the bandwidth of a plain pass", rate / (16 * model.entries / plain))


def scaling(name, small, large):
    ratio = ours(large, BOUNDED)[0] / ours(small, BOUNDED)[0]
    report(f"{name}: time for {large.entries / small.entries:.1f} times the entries, times", ratio)
    report(f"{name}: the same for a plain pass", plain_pass(large) / plain_pass(small))


def start_up(folder):
    model, file = dense_model(5), Path(folder, "small.umb")
    imdpbridge.export(model, file, [])
    arguments = "-m", "imdpbridge", "check", file, f"Pmaxmin=? {BOUNDED}", "--checker", "bundled"
    seconds = min(in_new_process(*arguments)[0] for _ in range(4))
    report("a second check of a small model, s", seconds, at_most=1)
    if PRISM:
        report("the same in PRISM, s", min(prisms(model, file, "-pf", f"Pmaxmin=? {BOUNDED}")[0] for _ in range(3)))


def main():
    import_stormpy("This benchmark")
    dense, sparse = dense_model(), sparse_model(317)
    for path in (BOUNDED, UNBOUNDED):
        ours(sparse_model(10), path, 1)
    with tempfile.TemporaryDirectory() as folder:
        side_by_side("dense", dense, folder, 25)
        side_by_side("sparse", sparse, folder, 5)
        print()
        memory(dense)
        bandwidth(dense)
        scaling("dense", dense, dense_model(70))
        scaling("sparse", sparse_model(100), sparse)
        start_up(folder)


if __name__ == "__main__":
    main()
