"""Properties that PRISM or Storm would get wrong are mended, or left out with the reason."""

import os
import subprocess
import sys

import numpy as np
import pytest
from conftest import needs_prism, needs_storm
from support import run_prism

from checkers import prism
from imdpbridge import IMDP, InputError, Study, build, check, export, load_model, map_values
from imdpbridge._jobs import export as exporting

STAYS = {"a": {1: (1, 1)}}
MAY_MISS = IMDP.from_rows([{"a": {1: (0.5, 1), 2: (0, 0.5)}}, STAYS, STAYS], {"goal": [1]}).with_reward("c", [1, 0, 1])
HALVING = IMDP.from_rows([{"a": {0: (0.5, 0.5), 1: (0.5, 0.5)}}, STAYS], {"goal": [1]}).with_reward("c", [1, 0])
CHEAPEST = 'R{"c"}min=? [ F "goal" ]'


def with_risk(goal, trap):
    """The cheapest way costs 2, and avoids the risky action."""
    rows = [
        {"dear": {2: (1, 1)}, "cheap": {1: (1, 1)}},
        {"risky": {2: goal, 3: trap}, "safe": {2: (1, 1)}},
        {"": {2: (1, 1)}},
        {"": {3: (1, 1)}},
    ]
    return IMDP.from_rows(rows, {"goal": [2]}).with_reward("c", [0] * 4, [10, 1, 1, 1, 0, 0])


def reasons(folder):
    """For PRISM and for Storm."""
    return [(folder / name).read_text().partition("// Left out: ")[2] for name in ("m.props", "m.storm.props")]


def from_prism(model, path, asked):
    return map_values(path, run_prism(export(model, path, asked)[0], path.parent)).columns


def from_storm(model, path, asked):
    subprocess.run(export(model, path, asked)[-1], shell=True, check=True, capture_output=True)
    return map_values(path, path.with_suffix(".storm.json")).columns


@pytest.fixture
def starts(monkeypatch):
    """The command and the added environment of each start of PRISM, which is not run."""
    seen = []
    monkeypatch.setattr(prism, "find_prism", lambda settings: sys.executable)
    monkeypatch.setattr(prism, "run_program", lambda command, _, added, *rest: seen.append((command, added)) or ("", 0))
    monkeypatch.setattr(prism, "parse_output", lambda text, status, states, count: [np.zeros(states)] * count)
    return seen


@pytest.mark.parametrize("path", ['F<=1 "goal"', '(X "goal") | "goal"'])
def test_a_step_bound_does_not_make_lifting_safe_for_a_reward(tmp_path, path, starts):
    asked = f'R{{"c"}}=? [ {path} ]'
    assert check(MAY_MISS, asked).lower[0] == pytest.approx(1)
    export(MAY_MISS, tmp_path / "m.umb", asked)
    assert all("which values are infinite" in reason for reason in reasons(tmp_path))
    with pytest.raises(InputError, match="which values are infinite"):
        check(MAY_MISS, asked, checker="prism")


def test_a_reward_above_0_would_see_the_lifting(tmp_path):
    export(MAY_MISS.with_reward("d", [0, 0, 1]), tmp_path / "m.umb", 'P=? [ X R{"d"}>0 [ C<=2 ] ]')
    assert "would see the lifted" in reasons(tmp_path)[0]


def test_a_total_reward_costs_the_export_no_other_property(tmp_path):
    export(HALVING, tmp_path / "m.umb", ['P=? [ X "goal" ]', "R=? [ C ]"])
    assert all("no total reward" in reason for reason in reasons(tmp_path))
    assert '"lower_1"' in (tmp_path / "m.props").read_text()


@pytest.mark.parametrize(
    ("goal", "trap"), [((0.5, 0.5), (0.5, 0.5)), ((0.4, 0.6), (0.5, 0.5)), ((0.5, 0.5), (0.5, 0.6))]
)
def test_prism_gets_no_reward_in_which_it_takes_0_times_infinity(tmp_path, goal, trap, starts):
    assert check(with_risk(goal, trap), CHEAPEST).upper[0] == pytest.approx(2)
    export(with_risk(goal, trap), tmp_path / "m.umb", CHEAPEST)
    assert "0 times infinity" in reasons(tmp_path)[0] and not reasons(tmp_path)[1]
    with pytest.raises(InputError, match="0 times infinity"):
        check(with_risk(goal, trap), CHEAPEST, checker="prism")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tool", "risk"),
    [pytest.param(from_prism, (0.4, 0.6), marks=needs_prism), pytest.param(from_storm, (0.5, 0.5), marks=needs_storm)],
)
def test_the_rewards_that_a_tool_does_get_are_right(tmp_path, tool, risk):
    assert [own[0] for own in tool(with_risk(risk, risk), tmp_path / "m.prism", CHEAPEST).values()] == [2, 2]


def test_prism_is_told_to_take_every_step(tmp_path, starts):
    check(HALVING, ["R=? [ C<=50 ]", 'P=? [ F "goal" ]'], checker="prism", precision=1e-2)
    assert [float(command[command.index("-epsilon") + 1]) for command, _ in starts] == [1e-300, 1e-5]
    for asked in ("R=? [ C<=50 ]", 'P=? [ F[2,50] "goal" ]'):
        assert "-epsilon 1e-14" in export(HALVING, tmp_path / "m.umb", asked)[0]
    assert 'F<=50 "accepts"' in (tmp_path / "m.storm.props").read_text()
    assert "-epsilon" not in export(HALVING, tmp_path / "m.umb", 'P=? [ F<=50 "goal" ]')[0]


@needs_prism
@pytest.mark.slow
def test_prism_takes_every_step(tmp_path):
    bounds, truth = check(HALVING, "R=? [ C<=50 ]", checker="prism", precision=1e-2), 2 - 2**-49
    assert bounds.certified and bounds.lower[0] <= truth <= bounds.upper[0]
    # With 50 steps left, a relative change below 1e-14 leaves at most 50 times that.
    assert from_prism(HALVING, tmp_path / "m.umb", "R=? [ C<=50 ]")["value"][0] == pytest.approx(truth, rel=5e-13)


def signed_cost():
    system = {"model": {"A": 0.5, "covariance": 0.1}}
    keys = {"state": {"x": [-2, 2]}, "grid": {"cells": 4}, "rewards": {"cost": "x"}, "outside": "absorbing"}
    return build(Study(property='R{"cost"}=? [ C<=3 ]', system=system, **keys))


def test_a_tiny_reward_is_rounded_outward(tmp_path):
    tiny = [5e-324, -5e-324, 0]
    export(MAY_MISS.with_reward("c", tiny), tmp_path / "m.prism", [])
    assert "e-324" not in (tmp_path / "m.prism").read_text()
    lower, upper = load_model(tmp_path / "m.prism")._rewards["c"].by_state
    assert (lower <= tiny).all() and (tiny <= upper).all() and (upper - lower <= 1e-300).all()


@needs_storm
@pytest.mark.slow
def test_storm_takes_a_reward_that_is_0_on_an_edge(tmp_path):
    ours = check(model := signed_cost(), model.properties)
    theirs = from_storm(model, tmp_path / "m.prism", None)
    np.testing.assert_allclose(list(theirs.values()), [ours.lower, ours.upper], atol=1e-9)


def test_the_heap_is_sized_where_the_script_ignores_its_option(starts, monkeypatch):
    monkeypatch.setenv("_JAVA_OPTIONS", "-Xss8m")
    check(HALVING, 'P=? [ X "goal" ]', checker="prism")
    ((command, added),) = starts
    assert added == {"_JAVA_OPTIONS": f"-Xss8m -Xmx{command[command.index('-javamaxmem') + 1]}"}


@needs_prism
@pytest.mark.slow
def test_java_obeys_that_variable_over_its_command_line(tmp_path):
    added = prism.heap_environment(HALVING)
    words = ["java", "-Xmx64m", "-XX:+PrintCommandLineFlags", "-version"]
    said = subprocess.run(words, env=os.environ | added, capture_output=True, text=True, check=True).stdout
    assert f"MaxHeapSize={int(prism.heap_argument(HALVING)[:-1]) << 20} " in said


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("cmd", 'set "_JAVA_OPTIONS=-Xmx9m" && prism '),
        ("pwsh", "$env:_JAVA_OPTIONS = '-Xmx9m'; prism "),
        ("sh", "prism "),
    ],
)
def test_the_printed_command_sizes_the_heap_in_each_shell(tmp_path, monkeypatch, name, start):
    monkeypatch.setattr("imdpbridge._views.text.current_shell", lambda: name)
    monkeypatch.setattr(exporting, "_DEFAULT_HEAP_ENTRIES", 0)
    monkeypatch.setattr(prism, "available_memory", lambda: 10.5 * 2**20)
    line = export(HALVING, tmp_path / "m.umb")[0]
    assert line.startswith(start) and "-javamaxmem 9m" in line.replace("'", "")
