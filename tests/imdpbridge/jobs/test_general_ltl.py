"""Studies with LTL about the long run, against simulation and against what the noise makes certain."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import needs_prism, needs_storm

from abstraction.imdp.closed_loop import closed_loop
from abstraction.imdp.strategy import strategy_for
from checkers.logic import translation
from checkers.logic.parser import parse_properties
from checkers.prism import vectors_from
from checkers.settings import Settings
from imdpbridge import IMDP, InputError, Result, Strategy, Study, build, check, export, run, sweep
from imdpbridge._jobs.compare import _cross_check

pytestmark = pytest.mark.slow

# Runs drift away from 0, and settle at one of the two ends.
BISTABLE = {
    "state": {"x": {"range": (-1, 1), "edge": "clip"}},
    "grid": {"cells": 200},
    "starts": {"near": {"x": 0.105}},
    "system": {
        "model": {"next": {"x": "1.5 * x"}, "noise": {"x": {"distribution": "uniform", "loc": -0.2, "scale": 0.4}}}
    },
}
STEADY = {
    "state": {"x": {"range": (-4, 4), "edge": "clip"}},
    "grid": {"cells": 16},
    "system": {"model": {"A": 0.5, "covariance": 1}},
}
PATROL = {
    "state": {"x": {"range": (0, 6), "edge": "clip"}},
    "grid": {"cells": 48},
    "starts": {"middle": {"x": 3}},
    "system": {
        "inputs": {"u": [-0.4, 0.4]},
        "model": {"next": {"x": "x + u"}, "noise": {"x": {"distribution": "uniform", "loc": -0.1, "scale": 0.2}}},
    },
}
RECURS = r"HOA: v1 Start: 0 AP: 1 \"a\" Acceptance: 1 {}(0) --BODY-- State: 0 0 0 {{0}} --END--"


def automaton(kind, atom):
    return f'HOA: {{ "{RECURS.format(kind)}", "a" -> {atom} }}'


def bistable_step(x, action, rng):
    return (1.5 * x + rng.uniform(-0.2, 0.2, x.shape)).clip(-1, 1)


def settling_high(start):
    """The share of runs that end up above 0, give or take 0.01."""
    rng, x = np.random.default_rng(0), np.full(50_000, start)
    for _ in range(60):
        x = bistable_step(x, None, rng)
    return np.mean(x > 0)


def patrolled(strategy):
    """A run of the real system from the middle."""
    rng, controller, path = np.random.default_rng(0), strategy.start(), [3.0]
    for _ in range(300):
        path.append(np.clip(path[-1] + float(*controller([path[-1]])) + rng.uniform(-0.1, 0.1), 0, 6))
    return path


def parts(result):
    return [result, *result.further]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"state": {"x": (-1, 1)}, "outside": "absorbing"},
        {"abstraction": {"form": "staged", "entries": 20_000, "start_runs": 0}},
    ],
    ids=["clipped", "absorbing", "staged"],
)
def test_every_form_of_settling_encloses_the_simulated_share(keys):
    """The threshold cuts a cell. A run settles high if and only if it passes 0.6."""
    paths = ["F G x>0.333", "G F x>0.333", "!(G F x<=0.333)", automaton("Inf", "x>0.333"), automaton("Fin", "x<0.333")]
    study = Study(
        **BISTABLE | {"abstraction": {"start_runs": 0}} | keys,
        property=[f"P=? [ {one} ]" for one in ["F x>0.6", *paths]],
    )
    reach, truth = run(study, sharpen=False), settling_high(0.105)
    for part in reach.further:
        start = part.starts["near"]
        assert start["lower"] - 0.01 <= truth <= start["upper"] + 0.01
        assert part.guarantee == "sound" and part.lower[-1] == 1 and part.upper[0] == 0
        for column in ("lower", "upper", "imdp_lower", "imdp_upper"):
            np.testing.assert_allclose(getattr(part, column), getattr(reach, column), atol=1e-5, err_msg=part.property)


def test_a_run_that_leaves_for_the_unknown_may_do_anything():
    paths = ["F G x>0.333", automaton("Inf", "x>0.333"), "(G x>-0.5) & (G F x>0)"]
    result = run(Study(**BISTABLE | {"state": {"x": (-1, 1)}}, property=[f"P=? [ {one} ]" for one in paths]))
    assert all((part.lower == 0).all() for part in parts(result))
    assert (result.upper > 1 - 1e-6).all() and (result.further[0].upper > 1 - 1e-6).all()
    assert result.further[1].upper[0] == 0 and "simulated" not in result.starts["near"]
    assert any("Every run leaves" in warning for warning in result.warnings) and "clip" in result.width["leaving"]


@pytest.mark.parametrize("cells", [16, 600])
def test_gaussian_noise_between_clipped_edges_visits_every_place_for_ever(cells):
    """With many cells the rows leave out their tails."""
    keys = STEADY | {"grid": {"cells": cells}, "system": {"model": {"A": 0.5, "covariance": 0.04 if cells > 16 else 1}}}
    paths = ["G F x>0.1", "F G x<0.1", "G (x>0.1 => (F x<0))", automaton("Inf", "x>0.1"), automaton("Fin", "x>0.1")]
    result = run(Study(**keys, property=[*(f"P=? [ {one} ]" for one in paths), "P>=1 [ G F x>0.1 ]"]))
    for part, truth in zip(parts(result), [1, 0, 1, 1, 0], strict=False):
        assert (part.lower == truth).all() and (part.upper == truth).all(), part.property
    assert set(result.further[-1].verdict) == {"yes"}


def test_modes_and_a_wrapped_axis():
    """The machine goes round until it breaks, which it does for good where the angle is below 1."""
    study = Study(
        property=["P=? [ G F angle>5 ]", "P=? [ G F broken=0 ]", "P=? [ F P>=1 [ F G broken=1 ] ]"],
        state={"angle": {"range": (0, 6), "edge": "wrap"}, "broken": {"values": [0, 1]}},
        grid={"cells": 24},
        system={
            "model": {
                "next": {"angle": "angle + 0.5", "broken": "broken=1 | angle<1 ? 1 : 0"},
                "noise": {"angle": {"distribution": "uniform", "loc": 0, "scale": 0.2}},
            }
        },
    )
    for part, truth in zip(parts(run(study)), [1, 0, 1], strict=True):
        np.testing.assert_allclose([part.lower, part.upper], truth, atol=1e-6)


@pytest.mark.parametrize(
    ("abstraction", "lipschitz"),
    [
        ({"method": "additive", "samples": 20_000}, {"slope": 0.5, "curvature": 0}),
        ({"method": "npe", "samples": 2000, "bootstrap": 20, "mean": "linear"}, {}),
        ({"method": "empirical", "samples": 100_000}, {"variation": 0.2}),
    ],
    ids=["additive", "npe", "empirical"],
)
def test_from_samples_a_place_that_runs_keep_crossing_recurs(abstraction, lipschitz):
    def step(x, action, rng):
        return (0.5 * x + rng.normal(size=x.shape)).clip(-1, 1)

    study = Study(
        property=["P=? [ G F x>0 ]", "P=? [ F G x>0 ]", "P=? [ X x>0 ]"],
        state={"x": {"range": (-1, 1), "edge": "clip"}},
        grid={"cells": 4},
        system={"simulator": step},
        abstraction=abstraction | {"budget": 0.01},
        lipschitz=lipschitz,
    )
    recurs, persists, plain = parts(run(study, workers=1))
    assert (recurs.lower == 1).all() and (persists.upper == 0).all() and recurs.guarantee != "estimate"
    assert "reason" in recurs.sharpening and "by" in plain.sharpening
    assert "exactly 1" in str(recurs) and "Proven" not in str(recurs)


def test_samples_cannot_show_that_a_run_stays_for_ever_and_the_advice_says_so():
    keys = {"grid": {"cells": 20}, "system": {"simulator": bistable_step}}
    study = Study(**BISTABLE | keys, property="P=? [ F G x>0 ]", abstraction={"method": "empirical", "samples": 20_000})
    result = run(study, workers=1)
    assert result.width["mean"] == 1 and result.width["advice"].startswith("Samples never show")


def test_a_patrol_keeps_coming_back_to_both_ends(tmp_path):
    task = "(G F x<1.1) & (G F x>4.9) & (G x>0.25)"
    run(Study(**PATROL, property=[f"Pmax=? [ {task} ]", f"Pmin=? [ !({task}) ]"]), out=tmp_path / "out")
    result = Result.load(tmp_path / "out")
    assert result.starts["middle"]["lower"] == 1 and result.further[0].starts["middle"]["upper"] == 0
    assert result.ask("Pmin=? [ G F x<1.1 ]").upper.max() == 0
    for strategy in (Strategy.load(tmp_path / "out" / "strategy.json"), result.further[0].strategy):
        path = patrolled(strategy)
        assert min(path) > 0.25 and min(path[-100:]) < 1.1 and max(path[-100:]) > 4.9
        strategy.export(tmp_path / "table.csv", force=True)
        assert len((tmp_path / "table.csv").read_text().splitlines()) >= 2 + 48 * strategy.memories


def test_an_automaton_patrols_between_regions_that_cut_cells():
    """Steps of at least 0.3 either way reach both ends, though an adversary can make each pass a cut cell first."""
    both = r"HOA: v1 Start: 0 AP: 2 \"a\" \"b\" Acceptance: 2 Inf(0) & Inf(1) --BODY-- State: 0 0 0 {0} 0 {1} 0 {0 1}"
    task = f'HOA: {{ "{both} --END--", "a" -> x<1.03, "b" -> x>4.93 }}'
    either = task.replace("Inf(0) & Inf(1)", "Fin(0) | Fin(1)")
    result = run(Study(**PATROL, property=[f"Pmax=? [ {task} ]", f"Pmin=? [ {either} ]"]))
    assert (result.lower == 1).all() and (result.further[0].upper == 0).all()
    for part in parts(result):
        path = patrolled(part.strategy)
        assert min(path[-100:]) < 1.03 and max(path[-100:]) > 4.93


def test_a_task_that_the_grid_settles_at_once_still_has_a_controller(tmp_path):
    paths = {"(G F x<1) | (F G x>0)": 1, "G F (x>0.1 & x<0.2)": 0, "(x>4 | x>5) U (x>5 | x>6)": 0}
    system = {"inputs": {"u": [-1, 1]}, "model": {"A": 0.5, "B": 1, "covariance": 1}}
    study = Study(**STEADY | {"system": system}, property=[f"Pmax=? [ {one} ]" for one in paths])
    for part, lower in zip(parts(run(study, sharpen=False)), paths.values(), strict=True):
        controller = part.strategy.start()
        assert (part.lower == lower).all() and all(controller([x])[0] in (-1, 1) for x in (0, 3, -2))
        part.strategy.export(tmp_path / "controller.c", force=True)


def test_in_a_closed_loop_a_run_returns_from_unknown_to_a_later_step():
    """After step 0 the strategy stays. A run that `unknown` takes to the last cell then never goes home again."""
    system = {"model": {"A": 0, "b": {"home": 0, "stay": 0}, "covariance": 1}}
    model = build(Study(property="P=? [ X true ]", state={"x": (0, 2)}, grid={"cells": 2}, system=system))
    outside, unknown, sure = 2, 3, (1, 1)
    rows = [
        {"home": {0: sure}, "stay": {0: (0.5, 0.5), unknown: (0.5, 0.5)}},
        {"home": {0: sure}, "stay": {1: sure}},
        {"": {outside: sure}},
        {"": {unknown: sure}},
    ]
    model = replace(model, _transitions=IMDP.from_rows(rows)._transitions, _open_exits=())
    strategy = strategy_for(model, np.array([[0, 0, 0, 0], [1, 1, 0, 0]]), np.zeros(4, bool), stationary=False)
    for text in ("P=? [ F G x>=1 ]", "S=? [ x>=1 ]"):
        bounds = check(closed_loop(model, strategy), text)
        np.testing.assert_allclose([bounds.lower[:2], bounds.upper[:2]], [[0, 0], [1, 1]], atol=1e-5, err_msg=text)


@needs_storm
def test_compare_does_not_claim_that_another_tool_agrees():
    text = "P=? [ G F x>0 ]"
    checkers = _cross_check(run(Study(**STEADY, property=text)), parse_properties(text, variables="x")[0], Settings())
    assert checkers and all("skipped" in one for one in checkers.values())


def test_a_sweep_narrows_the_bounds_with_the_grid():
    frame = sweep(Study(**BISTABLE, property="P=? [ F G x>0 ]"), {"grid.cells": [50, 200]}, workers=1)
    assert frame["width"][1] < frame["width"][0] / 2


def test_a_formula_that_needs_spot_is_refused_before_any_sample_is_drawn(monkeypatch):
    monkeypatch.setattr(translation, "_SPOT", "no-such-program")
    study = Study(**STEADY | {"system": {"simulator": lambda x, action, rng: 1 / 0}}, property="P=? [ x>0 U (G x<1) ]")
    with pytest.raises(InputError, match="ltl2tgba"):
        run(study)


@needs_prism
def test_prism_gets_the_formula_of_a_flat_model_and_agrees(tmp_path):
    paths = ["(x<1.1 U x<-1) & (G F x>0)", "(F G x>0) | (x<1.1 U x<-1)", automaton("Inf", "x>0")]
    result = run(Study(**STEADY, property=[f"Pmax=? [ {one} ]" for one in paths]))
    export(result.model, tmp_path / "m.umb")
    texts = [(tmp_path / name).read_text() for name in ("m.props", "m.storm.props")]
    assert [text.count("// Left out: ") for text in texts] == [1, 3]
    vectors = vectors_from(["-importmodel", "m.umb", "m.props"], result.model, tmp_path, 4, Settings())
    ours = [end for part in parts(result)[:2] for end in (part.lower, part.upper)]
    np.testing.assert_allclose(np.array(vectors)[:, :16], ours, atol=1e-4)
