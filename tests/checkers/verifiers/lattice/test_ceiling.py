"""The range of a reward until a goal, which scales the bets of `additive`."""

import numpy as np

from abstraction.runtime.limits import CEILINGS_PER_OCTAVE
from checkers.verifiers.lattice import value_iteration
from imdpbridge import Study, run


def test_the_draws_only_pick_among_fixed_ceilings(monkeypatch):
    tops, solve = set(), value_iteration.solve
    monkeypatch.setattr(value_iteration, "solve", lambda bellman, *rest: tops.add(bellman.top) or solve(bellman, *rest))
    study = Study(
        property='R{"steps"}=? [ F x>=0.5 ]',
        state={"x": {"range": [-1, 1], "edge": "clip"}},
        grid={"cells": 4},
        system={"simulator": lambda x, action, rng: rng.uniform(-1, 1, x.shape)},
        abstraction={"method": "additive", "samples": 20_000, "budget": 0.02},
    )
    result = run(study, checker="bundled", workers=1)
    assert result.lower[0] <= 4 <= result.upper[0] <= max(tops)
    places = CEILINGS_PER_OCTAVE * np.log2([top for top in tops if top > 0])
    assert np.allclose(places, places.round(), rtol=0, atol=1e-9)
