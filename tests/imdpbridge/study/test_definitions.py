"""[definitions], against the same studies written out."""

import pickle
import re

import numpy as np
import pytest
from scipy.stats import norm

from imdpbridge import InputError, Result, Study, check, export, load_model, run
from imdpbridge._study.study import spec_of

KEYS = {
    "property": 'P=? [ F<=2 "goal" ]',
    "outside": "absorbing",
    "state": {"x": [-2, 2]},
    "grid": {"cells": 20},
    "regions": {"goal": "x >= 1"},
    "system": {"model": {"next": {"x": "0.5 * x"}, "covariance": 0.25}},
    "abstraction": {"budget": 0.2, "start_runs": 0},
}


def study(next_x="0.5 * x", **keys):
    return Study(**KEYS | {"system": {"model": {"next": {"x": next_x}, "covariance": 0.25}}} | keys)


def test_definitions_serve_everywhere_and_in_any_order():
    def keys(drift, spread, hot, cost, steps):
        model = {"next": {"x": f"x + {drift}"}, "noise": {"x": {"distribution": "norm", "scale": spread}}}
        return {
            "property": [f'Pmax=? [ !{hot} U<={steps} "goal" ]', f'R{{"cost"}}min=? [ C<={steps} ]'],
            "constants": {"gain": 0.5, "wind": [-0.01, 0.01]},
            "regions": {"goal": f"x >= 1 & !{hot}"},
            "rewards": {"cost": cost},
            "system": {"inputs": {"u": [0, 1]}, "model": model},
        }

    definitions = {
        "drift": "push - 0.1 * sin(x) + wind // drift is not defined by itself",
        "push": "gain * u",
        "spread": "0.2 + push",
        "hot": "square > 3",
        "square": "x^2",
        "steps": 3,
    }
    named = run(study(definitions=definitions, **keys("drift", "spread", "hot", "square + push", "steps")))
    written = run(study(**keys("(gain * u - 0.1 * sin(x) + wind)", "0.2 + gain * u", "(x^2 > 3)", "x^2 + gain * u", 3)))
    for one, other in ((named, written), (*named.further, *written.further)):
        assert np.array_equal([one.lower, one.upper], [other.lower, other.upper]) and one.guarantee == "sound"


@pytest.mark.parametrize("wider", ["mode = loud", "u = 1"])
def test_noise_follows_a_mode_or_an_input_that_only_a_definition_names(wider):
    noise = {"x": {"distribution": "norm", "scale": "spread"}}
    result = run(
        study(
            property="Pmax=? [ X x>=1 ]",
            definitions={"spread": f"{wider} ? 1 : 0.1"},
            state={"x": [-2, 2], "mode": {"values": ["quiet", "loud"]}},
            starts={"start": {"x": 0, "mode": "loud"}},
            system={"inputs": {"u": [0, 1]}, "model": {"next": {"x": "0", "mode": "mode"}, "noise": noise}},
        )
    )
    start = result.starts["start"]
    assert start["lower"] <= norm.sf(1) <= start["upper"] < start["lower"] + 0.01


def test_each_definition_is_worked_out_once():
    """Written out, the mean would have 2^60 terms."""
    definitions = {"a0": "0.5 * x"} | {f"a{at + 1}": f"(a{at} + a{at}) / 2" for at in range(60)}
    chained = study("a60", definitions=definitions, property="P=? [ X a60 > 0.25 ]", starts={"start": {"x": 0}})
    start = run(pickle.loads(pickle.dumps(chained))).starts["start"]
    assert start["lower"] <= norm.sf(1) <= start["upper"] < start["lower"] + 0.01


@pytest.mark.slow
def test_a_saved_result_and_its_model_answer_without_the_study(tmp_path):
    definitions = {"far": "x^2 > 1", "k": "1 + 1", "right": "x >= 1", "never": False}
    asked = "P=? [ F<=k far & !never | (right & x < 1.6) ]"
    result = run(study(definitions=definitions, property=asked), out=tmp_path / "out")
    model = load_model(tmp_path / "out" / "model.umb")
    assert check(model, model.properties).upper[:20] == pytest.approx(result.imdp_upper)
    assert export(tmp_path / "out" / "model.umb", tmp_path / "model.prism")
    again = Result.load(tmp_path / "out").ask("P=? [ X far ]")
    assert np.array_equal(again.upper, run(study(property="P=? [ X x^2 > 1 ]")).upper)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"definitions": {"a": "b", "b": "c + 1", "c": "2 * a"}}, "circle: a uses b, which uses c, which uses a."),
        ({"definitions": {"a": "a + 1"}}, "circle: a uses a."),
        ({"definitions": {"x": "1"}}, "definitions.x has the name of an axis"),
        ({"definitions": {"sin": "1"}}, "definitions.sin: that name has a meaning"),
        ({"definitions": {"a b": "1"}}, "an expression cannot name that"),
        ({"definitions": {"a": [1]}}, "definitions.a: expected a number, or an expression"),
        ({"definitions": {"a": "2 * y"}}, "definitions.a, column 5: no axis or constant is called 'y'"),
        ({"definitions": {"push": "x"}, "next_x": "psuh"}, "Did you mean 'push'?"),
        ({"definitions": {"a": "x > 0"}, "next_x": "a"}, "a number is needed here"),
        ({"definitions": {"a": "x"}, "next_x": "sin(a)[0]"}, "only a network has numbered outputs"),
        ({"definitions": {"a0": "x"} | {f"a{at + 1}": f"sin(a{at})" for at in range(300)}}, "a201: the depth"),
        (
            {"definitions": {"a": "x + d"}, "constants": {"d": [0, 1]}, "regions": {"goal": "a > 0"}, "next_x": "a"},
            "regions: the constant d has a range",
        ),
        (
            {
                "definitions": {"a": "x + u"},
                "property": "P=? [ X a > 0 ]",
                "system": {"inputs": {"u": [0, 1]}, **KEYS["system"]},
            },
            "a depends on u, which has no value here",
        ),
    ],
)
def test_bad_definitions_get_a_message(keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        study(**keys)


def test_a_changed_constant_reaches_the_definitions():
    first = study(definitions={"k": "2 * half"}, constants={"half": 1}, property='P=? [ F<=k "goal" ]')
    changed, plain = first.updated(**{"constants.half": 2}), study(property='P=? [ F<=4 "goal" ]')
    assert spec_of(changed).properties[0].formula == spec_of(plain).properties[0].formula
