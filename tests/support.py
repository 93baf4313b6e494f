"""Small inputs and helpers that several test files use."""

import csv
import shlex
import subprocess

import numpy as np
from conftest import PRISM

from imdpbridge import IMDP

MODEL = IMDP.from_rows(
    [
        {"a": {0: (0, 0.5), 1: (0.25, 1), 2: (0.125, 0.75)}, "b": {1: (1, 1)}},
        {"a": {1: (1, 1)}},
        {"a": {1: (0, 1), 2: (0, 1)}},
    ],
    {"goal": [1]},
)


# The model on which the output of PRISM and Storm in tests/data was recorded.
RECORDED_ROWS = [
    {"go left": {0: (0.1, 0.5), 1: (0.25, 0.5), 2: (0.125, 0.75)}, "max": {2: (1, 1)}},
    {"": {1: (1, 1)}},
    {"": {2: (1, 1)}},
]
RECORDED = IMDP.from_rows(RECORDED_ROWS, {"goal": [1]})

CLEAN = "time,x,température,action\n0,1.5,-2.25,heat\n1,1000.5,3,cool\n2,0.125,4e-3,heat\n3,7,8.5,cool\n"
AXES, ACTIONS = ["x", "température"], ["heat", "cool"]


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def run_prism(line, folder):
    words = shlex.split(line)
    (folder / "log.txt").write_text(
        subprocess.run([PRISM, *words[1:]], capture_output=True, text=True, check=True).stdout
    )
    return folder / "log.txt"


def trajectory(steps, seed):
    values = np.random.default_rng(seed).standard_normal(steps)
    for step in range(1, steps):
        values[step] += 0.5 * values[step - 1]
    return values
