"""The case studies as the command runs them: each by its own method, and some by the others too.

python benchmarks/studies.py [METHOD ...] [--beside COMMIT]    with a commit, also width and time as ratios to its own
python benchmarks/studies.py compare                           `compare` on each
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path

from common import in_new_process
from structure.many_axes import STUDIES as WITH_MANY_AXES

import imdpbridge
from abstraction.methods.table import METHODS
from imdpbridge._study.study import spec_of

ROOT = Path(__file__).resolve().parent.parent
# Other scripts run these.
ELSEWHERE = (*WITH_MANY_AXES, "dubins", "mountain-car", "pendulum", "rare-room", "van-der-pol-ltl")
NAMES = [name for name in imdpbridge.examples() if not name.startswith("lipschitz") and name not in ELSEWHERE]
COMPARED = ("bimodal", "building", "car-parking", "frost", "linear", "robot", "switched", "van-der-pol")
SECONDS_WORTH_REPEATING = 10


def once(checkout, name, method):
    with tempfile.TemporaryDirectory() as out:
        command = "-m", "imdpbridge", "run", checkout / "models" / name, "--method", method, "--out", out
        seconds, peak = in_new_process(*command, cwd=out, env=os.environ | {"PYTHONPATH": str(checkout)})
        return seconds, peak, imdpbridge.Result.load(out)


def side_by_side(checkouts, name, method):
    """They take turns. A short run is the best of three, which also leaves compiling out."""
    rounds = [[once(checkout, name, method) for checkout in checkouts]]
    if rounds[0][0][0] < SECONDS_WORTH_REPEATING:
        rounds += [[once(checkout, name, method) for checkout in checkouts] for _ in range(2)]
    return [min(runs, key=lambda run: run[0]) for runs in zip(*rounds, strict=True)]


def widths_of(result):
    return [result.width["mean"], *(start["upper"] - start["lower"] for start in result.starts.values())]


def row(checkouts, name, method, is_own):
    (seconds, peak, result), *others = side_by_side(checkouts, name, method)
    grid = f"{' x '.join(map(str, result.grid.shape))}, {len(spec_of(imdpbridge.example(name)).system().actions)}"
    mean, *at_starts = (f"{width:.2g}" for width in widths_of(result))
    cells = [name, grid, f"**{method}**" if is_own else method, result.guarantee, mean, ", ".join(at_starts)]
    cells += [f"{seconds:.0f}", f"{peak / 1e9:.1f}"]
    for its_seconds, _, other in others:
        ratios = (ours / max(its, 1e-300) for ours, its in zip(widths_of(result), widths_of(other), strict=True))
        cells += [other.guarantee, ", ".join(f"{ratio:.3f}" for ratio in ratios), f"{seconds / its_seconds:.2f}"]
    return cells


def table(methods, checkouts):
    columns = ["Study", "Cells, actions", "Method", "Guarantee", "Mean width", "At a start", "Time, s", "Memory, GB"]
    columns += ["Its guarantee", "Widths over its own", "Time over its own"] * (len(checkouts) - 1)
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    for checkout in checkouts:  # Compiles the kernels.
        once(checkout, "frost", "npe")
    for name in (name for name in NAMES if (checkouts[-1] / "models" / name).exists()):
        keys = spec_of(imdpbridge.example(name)).table
        own = keys.abstraction.method
        usual = ["model", "empirical", "npe"] if name.removesuffix("-paper") in COMPARED else [own]
        for method in dict.fromkeys(own if method == "own" else method for method in methods or usual):
            if METHODS[method].takes_samples or not (keys.system.model is None or name.endswith("-paper")):
                print(f"| {' | '.join(row(checkouts, name, method, method == own))} |", flush=True)


def beside(methods, commit):
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x"], cwd=other, input=archive.stdout, check=True)
        table(methods, [ROOT, Path(other)])


def comparisons():
    for name in NAMES:
        print(name, imdpbridge.compare(imdpbridge.example(name)), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="*", help="for all studies, where 'own' is each one's own")
    parser.add_argument("--beside")
    arguments = parser.parse_args()
    if arguments.methods == ["compare"]:
        comparisons()
    elif arguments.beside:
        beside(arguments.methods, arguments.beside)
    else:
        table(arguments.methods, [ROOT])
