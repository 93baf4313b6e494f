"""The first release's case studies with each method, as the command runs it, beside the first release.

python benchmarks/studies.py [METHOD ...]    or, to run `compare` on each:    python benchmarks/studies.py compare
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import in_new_process

import imdpbridge
from abstraction.methods.table import METHODS
from imdpbridge._study.study import spec_of

ROOT = Path(__file__).resolve().parent.parent
FIRST_RELEASE = "92f0565"
NAMES = [name for name in imdpbridge.examples() if not name.startswith("lipschitz")]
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


def table(methods, release):
    columns = (
        "Study | Cells, actions | Method | Guarantee | Mean width | At a start | First release | Time, s | Over it"
    )
    print(f"| {columns} | Memory, GB |\n" + "|---" * 10 + "|")
    for checkout in (release, ROOT):  # Compiles the kernels.
        once(checkout, "frost", "npe")
    for name in (name for name in NAMES if (release / "models" / name).exists()):
        table = spec_of(imdpbridge.example(name)).table
        for method in methods:
            if not METHODS[method].takes_samples and (table.system.model is None or name.endswith("-paper")):
                continue
            (old_seconds, _, old), (seconds, peak, result) = side_by_side((release, ROOT), name, method)
            grid = f"{' x '.join(map(str, result.grid.shape))}, {len(result.model.actions_of(0))}"
            shown = f"**{method}**" if method == table.abstraction.method else method
            at_starts = ", ".join(f"{start['upper'] - start['lower']:.2g}" for start in result.starts.values())
            widths = f"{result.width['mean']:.2g} | {at_starts} | {old.width['mean']:.2g}"
            costs = f"{seconds:.0f} | {seconds / old_seconds:.2f} | {peak / 1e9:.1f}"
            print(f"| {name} | {grid} | {shown} | {result.guarantee} | {widths} | {costs} |", flush=True)


def main(methods):
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(["git", "archive", FIRST_RELEASE], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "-x"], cwd=release, input=archive.stdout, check=True)
        table(methods, Path(release))


def comparisons():
    for name in NAMES:
        print(name, imdpbridge.compare(imdpbridge.example(name)), flush=True)


if __name__ == "__main__":
    comparisons() if sys.argv[1:] == ["compare"] else main(sys.argv[1:] or list(METHODS))
