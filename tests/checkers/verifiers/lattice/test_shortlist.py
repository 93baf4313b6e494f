"""Many actions that are first compared on a sample of each cell, against dynamic programming on points."""

import numpy as np

import imdpbridge
from checkers.verifiers.lattice.bellman import BellmanOperator

STUDY = """property = 'Pmax=? [ F<=3 "goal" ]'
outside = "absorbing"
state.x = [-2, 2]
grid.cells = 10
regions.goal = { x = [0.8, 1.2] }
abstraction = { budget = 0.01, start_runs = 0 }
system.inputs.u = { range = [-0.6, 0.6], levels = 13 }
system.model = { next.x = "x + u", noise.x = { distribution = "uniform", loc = -0.4, scale = 0.8 } }"""
POINTS = (np.arange(4000) + 0.5) / 1000 - 2


def value(choose):
    is_goal = np.abs(POINTS - 1) < 0.2
    values = is_goal * 1.0
    for step in (2, 1, 0):
        below, means = np.append(0, values.cumsum()), POINTS + np.linspace(-0.6, 0.6, 13)[:, None]
        low, high = (np.interp(means + end, np.linspace(-2, 2, 4001), below) for end in (-0.4, 0.4))
        values = np.where(is_goal, 1, choose(step, (high - low) / 800))
    return values


def test_the_strategy_achieves_its_bound_and_is_as_good_as_with_all_actions(tmp_path, monkeypatch):
    (tmp_path / "study.toml").write_text(STUDY)
    shortlist, shares = BellmanOperator._shortlist, []

    def watched(*arguments):
        shares.append((listed := shortlist(*arguments)).mean())
        return listed

    monkeypatch.setattr(BellmanOperator, "_shortlist", watched)
    result = imdpbridge.run(tmp_path / "study.toml")
    monkeypatch.setattr(BellmanOperator, "_shortlist", lambda *arguments: None)
    with_all = imdpbridge.run(tmp_path / "study.toml")
    (lower, upper), cells = result.at(POINTS[:, None]), result.grid.locate(POINTS[:, None])
    achieved = value(lambda step, by_action: by_action[result.strategy.choices[step][cells], np.arange(4000)])
    assert 0 < max(shares) <= 4 / 13
    assert (lower <= achieved + 1e-5).all() and (value(lambda step, by_action: by_action.max(0)) <= upper + 1e-5).all()
    assert lower.mean() >= with_all.at(POINTS[:, None])[0].mean() - 1e-3
