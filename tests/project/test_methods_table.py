"""Each entry of the table that opens docs/methods.md is what a tiny study gives.

A new row of the table needs an item in `ROWS`, and a new column one in `COLUMNS`.
"""

import re
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pytest
from conftest import ROOT, slow_except

import imdpbridge

PULL, SPREAD = 0.5, 0.3


@dataclass(frozen=True)
class Space:
    """Each continuous axis moves to `PULL` times its value, plus Gaussian noise. The mode alternates."""

    axes: int = 1
    has_modes: bool = False
    edge: str = "leave"

    @property
    def continuous(self):
        return [f"x{axis + 1}" for axis in range(self.axes)]

    @property
    def state(self):
        along = {"range": (-1, 1), "edge": self.edge}
        return dict.fromkeys(self.continuous, along) | ({"mode": {"values": [0, 1]}} if self.has_modes else {})

    def mean(self, x, action):
        return np.column_stack([PULL * x[:, 0], 1 - x[:, 1]]) if self.has_modes else PULL * x

    def step(self, x, action, rng):
        following = self.mean(x, action)
        following[:, : self.axes] += rng.normal(0, SPREAD, (len(x), self.axes))
        return following

    @property
    def equations(self):
        means = {name: f"{PULL} * {name}" for name in self.continuous}
        return means | ({"mode": "mode = 0 ? 1 : 0"} if self.has_modes else {})

    @property
    def covariance(self):
        return SPREAD**2 * np.eye(self.axes)


def equations(space):
    return {"model": {"next": space.equations, "covariance": space.covariance}}


def python_mean(space):
    slope = PULL * np.eye(space.axes)
    return {"model": {"mean": space.mean, "slope": slope, "curvature": 0, "covariance": space.covariance}}


def recorded_noise(space):
    draws = np.random.default_rng(0).normal(0, SPREAD, (space.axes, 2000))
    return {"model": {"next": space.equations, "noise": {"data": dict(zip(space.continuous, draws, strict=True))}}}


def simulator(space):
    return {"simulator": space.step}


def log(space, echo=0.0):
    """One trajectory. With an `echo`, the reading before the present one matters too."""
    rng, rows = np.random.default_rng(0), np.zeros((1500, len(space.state)))
    for row in range(2, len(rows)):
        rows[row] = space.step(rows[[row - 1]], None, rng)[0]
        rows[row, 0] += echo * rows[row - 2, 0]
    return {"data": dict(zip(space.state, rows.T, strict=True))}


# How each method is run, with the constants that the page says are stated.
METHODS = {
    "model": ({}, {}),
    "additive": ({"samples": 2000}, {"slope": PULL, "curvature": 0}),
    "npe": ({"samples": 800, "bootstrap": 20, "mean": "linear"}, {}),
    "empirical": ({"samples": 20_000}, {"variation": 0.4 * PULL / SPREAD}),
}
ROWS = {
    "`model`, equations or matrices": equations,
    "`model`, a Python mean": python_mean,
    "`additive`, a simulator": simulator,
    "`additive`, recorded noise": recorded_noise,
    "`npe`, a simulator": simulator,
    "`npe`, a log": log,
    "`npe`, a log with memory": partial(log, echo=-0.6),
    "`empirical`, a simulator": simulator,
    "`empirical`, a log": log,
}


@cache
def run(row, property='P=? [ G<=2 !"outside" ]', space=Space(), form="auto", budget=0.01):
    method = row.split("`")[1]
    options, constants = METHODS[method]
    study = imdpbridge.Study(
        property=property,
        outside="absorbing",
        state=space.state,
        grid={"cells": 8 if space.axes == 1 else 2},
        starts={"origin": dict.fromkeys(space.state, 0)},
        system=ROWS[row](space),
        abstraction={"method": method, "form": form, "budget": budget, "start_runs": 0, **options},
        lipschitz=constants,
    )
    return imdpbridge.run(study, workers=1)


def entry_of(result):
    return f"`{result.guarantee}`" + ("" if "by" in result.sharpening else ", not sharpened")


def entry_of_long_run(row):
    result = run(row, ("S=? [ x1>=0 ]", 'R{"steps"}=? [ Cdiscount=0.5 ]'), Space(edge="clip"), budget=0.05)
    (entry,) = {entry_of(result), entry_of(*result.further)}
    return entry


def entry_of_staged(model):
    if model is None:
        return "no model"
    assert model.stages > 1
    return f"`{model.guarantee}`"


def entry_of_confirmed(row):
    pytest.importorskip("stormpy")
    confirmation = run(row).confirm(entries=50_000, workers=1)
    assert confirmation.agrees
    return f"`{confirmation.guarantee}`" + ("" if confirmation.form == "staged" else ", not staged")


COLUMNS = {
    "PCTL": lambda row: entry_of(run(row)),
    "Co-safe and safety LTL": lambda row: entry_of(run(row, "P=? [ X (x1>=0 & (X x1<0)) ]")),
    "General LTL": lambda row: entry_of(run(row, "P=? [ G F x1>=0 ]")),
    "Rewards": lambda row: entry_of(run(row, 'R{"steps"}=? [ C<=2 ]')),
    "Averages and discounting": entry_of_long_run,
    "Modes": lambda row: entry_of(run(row, "P=? [ F<=2 mode=1 & x1>=0 ]", Space(has_modes=True))),
    "Many axes": lambda row: entry_of(run(row, space=Space(axes=5))),
    "Staged model": lambda row: entry_of_staged(run(row, form="staged").model),
    "`ask`": lambda row: entry_of(run(row).ask("P=? [ X x1>=0 ]", workers=1)),
    "`confirm`": entry_of_confirmed,
}


def documented():
    """The entries of the page's first table by row and column, with each link reduced to its text."""
    table = re.search(r"(?m)(^\|.*\n)+", (ROOT / "docs" / "methods.md").read_text())[0]
    lines = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", table).splitlines()
    (_, *columns), _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return {(row, column): entry for row, *entries in rows for column, entry in zip(columns, entries, strict=True)}


ENTRIES = [(row, column) for row in ROWS for column in COLUMNS]


def test_the_table_has_the_rows_and_columns_that_are_run():
    assert list(documented()) == ENTRIES


@pytest.mark.parametrize(("row", "column"), slow_except(ENTRIES, "`model`, equations or matrices"))
def test_an_entry_is_what_a_study_gives(row, column):
    try:
        found = COLUMNS[column](row)
    except imdpbridge.InputError:
        found = "refused"
    assert found == documented()[row, column]
