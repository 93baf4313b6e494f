"""Record a release: its interface, a file of every kind that it stores, and a pickle of every public class.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record.py tests/data/version-N

Run it once for each release. What it wrote is never written again.
"""

import json
import pickle
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import numpy as np
import surface

import imdpbridge
from imdpbridge._cli.commands import app


def objects():
    study = imdpbridge.Study.load("study.toml")
    result, rng = imdpbridge.run(study), np.random.default_rng(0)
    states = rng.uniform(0, 1, (200, 1))
    following = 0.5 * states + 0.2 * rng.standard_normal(states.shape)
    logged = imdpbridge.Study(state={"x": [0, 1]}, system={"data": (states, following)})
    Path("plant.py").write_text("def step(x, action, rng):\n    return x / 2 + rng.standard_normal(x.shape)\n")
    simulated = imdpbridge.Study(
        state={"x": [0, 1]}, system={"simulator": "plant.py:step"}, lipschitz={"samples": 500, "repeats": 1}
    )
    return {
        "study": study,
        "result": result,
        "model": result.model,
        "grid": result.grid,
        "strategy": result.strategy,
        "bounds": imdpbridge.check(result.model, 'Pmax=? [ X "goal" ]'),
        "mapped": imdpbridge.map_values(result.model, np.full(9, 0.5)),
        "comparison": imdpbridge.compare(study, runs=50),
        "lipschitz from a log": imdpbridge.lipschitz(logged),
        "lipschitz from a simulator": imdpbridge.lipschitz(simulated),
        "density": imdpbridge.ConditionalDensity(0.2).fit(states, following),
        "errors": [imdpbridge.InputError("bad"), imdpbridge.ToolError("failed")],
    }


def main(target):
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        interface = {"python": surface.python_names(), "commands": surface.commands(app)}
        interface |= surface.outputs(Path(scratch))
        (target / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")
        for name in ("run", "umb", "tra", "drn", "prism"):
            shutil.copytree(name, target / name)
        shutil.copy("study.toml", target / "run")
        with patch.object(Path, "absolute", lambda path: path):  # Keeps the scratch folder's name out of the pickle.
            (target / "objects.pickle").write_bytes(pickle.dumps(objects()))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
