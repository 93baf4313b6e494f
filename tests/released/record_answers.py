"""Record results that can be asked again, what `ask` gave on them, and a finished and an interrupted sweep.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/record_answers.py tests/data/version-N

What it wrote is never written again.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir, suppress
from pathlib import Path
from unittest.mock import patch

import contents
import numpy as np
import plants

import imdpbridge
from imdpbridge._jobs.sweep_plan import Finished

# Runs leave this domain often, and no study states `outside`.
LINE = {
    "state": {"x": [0, 2]},
    "grid": {"cells": 4},
    "regions": {"goal": {"x": [0.75, 1.5]}},
    "starts": {"gate": {"x": 0.3}},
}
QUICK = {"budget": 0.03, "start_runs": 100}
REACH = 'Pmax=? [ F<=2 "goal" ]'
FURTHER = ['Pmax=? [ F<=3 "goal" ]', "Pmin=? [ G<=2 abs(x - 1) <= 0.8 ]"]
STEERED = {"A": 0.5, "b": {"left": 0, "right": 0.3}, "covariance": 0.09}
SIMULATED = {"actions": ["left", "right"], "simulator": "plants.py:drift"}
HEAT = {"rest": "0.5 * x + 0.2", "work": "status = broken ? 0.5 * x : 0.8 * x + 0.5"}

# Each study, and what is asked of its result.
STUDIES = {
    "modes": (
        {
            "property": [
                'Pmax=? [ F<=3 ("goal" & (F<=2 x<0.5)) ]',
                'R{"output"}max=? [ C<=3 ]',
                "Pmin=? [ G<=2 status=working ]",
            ],
            **LINE,
            "state": {"x": {"range": [0, 2], "edge": "clip"}, "status": {"values": ["working", "broken"]}},
            "starts": {"gate": {"x": 0.3, "status": "working"}},
            "rewards": {"output": {"rest": "0", "work": "status = working ? 1 + x : 0"}},
            "system": {
                "model": [
                    {"weight": "0.1 * x", "next": {"x": HEAT, "status": "broken"}, "covariance": 0.09},
                    {"weight": "1 - 0.1 * x", "next": {"x": HEAT, "status": "status"}, "covariance": 0.09},
                ]
            },
            "abstraction": QUICK,
        },
        ['Pmax=? [ F<=2 ("goal" & (X status=broken)) ]', 'R{"output"}max=? [ C<=2 ]'],
    ),
    "leaving": (
        {
            "property": ['R{"fuel"}min=? [ C<=4 ]', "Pmax=? [ F<=3 (x - 1)^2 <= 0.1 ]"],
            **LINE,
            "rewards": {"fuel": {"left": "1 + x", "right": "2 + x"}},
            "system": {"model": STEERED},
            "abstraction": QUICK,
        },
        ['R{"fuel"}min=? [ C<=3 ]', 'R{"steps"}min=? [ F "goal" | "outside" ]', "Pmax=? [ F<=2 x>=1 ]", *FURTHER],
    ),
    "range": (
        {
            "property": ['Pmaxmin=? [ F<=2 "goal" ]', REACH],
            **LINE,
            "constants": {"gain": [0.45, 0.55]},
            "system": {"model": {"next": {"x": {"left": "gain * x", "right": "gain * x + 0.3"}}, "covariance": 0.09}},
            "abstraction": QUICK,
        },
        FURTHER,
    ),
    "npe": (
        {"property": REACH, **LINE, "system": SIMULATED, "abstraction": QUICK | {"samples": 1000, "bootstrap": 20}},
        FURTHER,
    ),
    "additive": (
        {
            "property": REACH,
            **LINE,
            "system": SIMULATED,
            "abstraction": QUICK | {"method": "additive", "samples": 20000},
        },
        FURTHER,
    ),
}
SWEPT = {"property": REACH, **LINE, "system": {"model": STEERED}, "abstraction": QUICK}
SWEPT_VALUES = {"system.model.covariance": [0.09, 0.16]}
# Nothing reads these back, and they are most of a folder's size.
WITHOUT_VIEWS = shutil.ignore_patterns("*.png", "*.html")


def answers(result):
    return [
        {
            "property": part.property,
            "guarantee": part.guarantee,
            "cells": [part.lower.tolist(), part.upper.tolist()],
            "points": np.array(part.at(contents.inner_points(part.grid))).tolist(),
        }
        for part in (result, *result.further)
    ]


def interrupted_sweep(out):
    add = Finished.add

    def add_and_stop(self, rows):
        add(self, rows)
        raise KeyboardInterrupt

    with patch.object(Finished, "add", add_and_stop), suppress(KeyboardInterrupt):
        imdpbridge.sweep(imdpbridge.Study(**SWEPT), SWEPT_VALUES, out=out, workers=1)


def record(target):
    """Run in an empty folder."""
    shutil.copy(plants.__file__, ".")
    values = {}
    for name, (keys, asked) in STUDIES.items():
        imdpbridge.run(imdpbridge.Study(**keys), out=Path("saved", name), checker="bundled", workers=1)
        result = imdpbridge.Result.load(Path("saved", name))
        values[name] = {
            "study": keys,
            "contents": contents.of_result(result),
            "checked": contents.checked(result.model),
            "asked": answers(result.ask(asked, workers=1)),
        }
    imdpbridge.sweep(imdpbridge.Study(**SWEPT), SWEPT_VALUES, out="sweeps/finished", workers=1)
    interrupted_sweep("sweeps/interrupted")
    for name in ("saved", "sweeps"):
        shutil.copytree(name, target / name, ignore=WITHOUT_VIEWS)
    swept = {"study": SWEPT, "values": SWEPT_VALUES}
    (target / "answers.json").write_text(json.dumps({"results": values, "sweep": swept}) + "\n")


def main(target):
    target.mkdir(exist_ok=True)
    # The patch keeps the scratch folder's name out of the files.
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), patch.object(Path, "absolute", lambda path: path):
        record(target)


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
