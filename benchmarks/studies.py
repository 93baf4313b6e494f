"""Each case study with each method that it allows, as the command runs it. `compare` also runs that on each."""

import sys
import tempfile

from common import in_new_process

import imdpbridge
from imdpbridge._study.study import spec_of

NAMES = [name for name in imdpbridge.examples() if not name.startswith("lipschitz")]


def table():
    print(
        "| Study | Cells, actions | Method | Guarantee | Entries | Mean width | Time, s | Memory, GB |\n"
        + "|---" * 8
        + "|"
    )
    for name in NAMES:
        study = imdpbridge.Study.load(imdpbridge.example(name))
        for method in ["model", "npe", "empirical"][spec_of(study).table.system.model is None :]:
            if method == "model" and name.endswith("-paper"):
                continue
            with tempfile.TemporaryDirectory() as out:
                seconds, peak = in_new_process(
                    "-m", "imdpbridge", "run", spec_of(study).file, "--method", method, "--out", out
                )
                result = imdpbridge.Result.load(out)
            grid = f"{' x '.join(map(str, result.grid.shape))}, {len(result.model.actions_of(0))}"
            shown = f"**{method}**" if method == spec_of(study).table.abstraction.method else method
            figures = f"{result.model.entries:,} | {result.width['mean']:.2g} | {seconds:.0f} | {peak / 1e9:.1f}"
            print(f"| {name} | {grid} | {shown} | {result.guarantee} | {figures} |", flush=True)


def comparisons():
    for name in NAMES:
        print(name, imdpbridge.compare(imdpbridge.example(name)), flush=True)


if __name__ == "__main__":
    comparisons() if sys.argv[1:] == ["compare"] else table()
