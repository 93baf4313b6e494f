"""The sampling methods on systems with modes, against the midpoint rule."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import slow_except
from hybrids import BINS, GEARS, MACHINE, THERMOSTAT

from imdpbridge import InputError, Result, Study, lipschitz, run

SMALL = {"samples": 4000, "bootstrap": 20, "budget": 0.2, "start_runs": 2000}


def width_if_right(result, system):
    (lower, upper), truth = result.at(system.states), system.truth()
    assert result.guarantee == "asymptotic" and (lower <= truth).all() and (truth <= upper).all()
    return upper[BINS // 2] - lower[BINS // 2]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["npe", "additive"])
def test_the_thermostat_is_held_within_a_tenth_and_asked_again(method, tmp_path):
    result = run(Study(**THERMOSTAT.keys(40, simulator=THERMOSTAT)), method=method, out=tmp_path)
    assert width_if_right(result, THERMOSTAT) <= 0.1 and not result.warnings
    shorter = replace(THERMOSTAT, steps=2)
    assert width_if_right(Result.load(tmp_path).ask(shorter.keys()["property"]), shorter) <= 0.1


@pytest.mark.parametrize("form", slow_except(["sharpened", "flat", "staged"], "sharpened"))
def test_a_machine_that_fails_by_chance_is_held(form):
    system, given = replace(MACHINE, steps=3), {} if form == "sharpened" else {"form": form, "sharpen": False}
    assert width_if_right(run(Study(**system.keys(simulator=system), abstraction=SMALL | given)), system) < 0.5


@pytest.mark.slow
def test_a_mode_may_reset_an_axis_or_let_it_rest():
    def outcomes(x, mode):
        return (
            [(0.2, 0, 0 * x + 1e-3, 1e-30), (0.8, 1, x, 1e-30)] if mode else [(0.1, 1, x, 0.3), (0.9, 0, 0.8 * x, 0.3)]
        )

    system = replace(MACHINE, outcomes=outcomes, steps=4)
    assert width_if_right(run(Study(**system.keys(simulator=system))), system) <= 0.1


@pytest.mark.slow
def test_empirical_takes_modes_and_additive_only_a_rule():
    study = Study(**MACHINE.keys(simulator=MACHINE))
    assert width_if_right(run(study, method="empirical"), MACHINE) < 0.5
    with pytest.raises(InputError, match="next mode is drawn by chance"):
        run(study, method="additive")
    with pytest.raises(InputError, match="mode is discrete"):
        lipschitz(study)


@pytest.mark.slow
def test_a_log_with_its_modes_as_text_passes_its_tests(tmp_path):
    system = replace(GEARS, steps=3)
    frame = pd.DataFrame(system.log(100, 100, np.random.default_rng(0)))
    frame.loc[::3, "mode"] = frame["mode"][::3].str.upper()
    frame.to_csv(tmp_path / "log.csv", index=False)
    result = run(Study(**system.keys(data=tmp_path / "log.csv"), abstraction={"bootstrap": 20}))
    assert width_if_right(result, system) < 0.25 and all(result.details["log"]["tests"].values())


def test_a_value_that_the_axis_lacks_is_named_with_its_place(tmp_path):
    (tmp_path / "log.csv").write_text("x,mode\n0.1,low\n0.2,High\n0.3,\n0.4,midle\n")
    with pytest.raises(InputError, match=r"log.csv:5: 'midle' in column 'mode' is no value .* 'middle'"):
        run(Study(**GEARS.keys(data=tmp_path / "log.csv")))
    with pytest.raises(InputError, match=r"simulator returned mode = 3 at state .* takes only 0, 1, 2"):
        run(Study(**GEARS.keys(simulator=lambda x, action, rng: x + [0, 1] + rng.normal(size=x.shape) * [1, 0])))


@pytest.mark.slow
def test_a_strategy_over_inputs_goes_by_the_mode():
    def step(states, inputs, rng):
        x, is_reversed = states.T
        flips = rng.random(len(x)) < 0.1
        return np.column_stack(
            [0.5 * x + inputs[:, 0] * (1 - 2 * is_reversed) + rng.normal(0, 0.3, len(x)), is_reversed != flips]
        )

    keys = MACHINE.keys(simulator=step, inputs={"u": [-1, 0, 1]}) | {"property": "Pmax=? [ X x>=0.5 & x<=2 ]"}
    result = run(Study(**keys, abstraction=SMALL))
    assert result.strategy.control([[0, "working"], [0, "broken"]]).tolist() == [[1], [-1]]
    assert (
        result.starts["middle"]["lower"]
        <= 0.952
        <= result.starts["middle"]["upper"]
        < result.starts["middle"]["lower"] + 0.2
    )


def _failing(states, action, rng):
    return np.column_stack(
        [0.5 * states[:, 0] + rng.normal(size=len(states)), np.where(rng.random(len(states)) < 0.05, 1, states[:, 1])]
    )


@pytest.mark.parametrize(
    ("step", "message"),
    slow_except(
        [
            (_failing, r"mode takes only a few values.* write mode = \{ values = \[0, 1\] \} under \[state\]"),
            (lambda x, action, rng: x + rng.normal(size=x.shape) * [1, 0], "mode never changes"),
        ],
        _failing,
    ),
)
def test_an_axis_that_is_in_truth_discrete_gets_one_message(step, message):
    keys = MACHINE.keys(4, simulator=step) | {"state": {"x": [-2, 2], "mode": [0, 1]}, "starts": {}}
    try:
        messages = run(Study(**keys, abstraction=SMALL | {"sharpen": False}), checker="bundled").warnings
    except InputError as error:
        messages = [str(error)]
    assert sum(bool(re.search(message, one)) for one in messages) == 1 and "digits" not in str(messages)
