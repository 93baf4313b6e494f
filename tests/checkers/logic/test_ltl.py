"""Co-safe and safety LTL, against its meaning on words, against Spot, and against a recursion over whole histories."""

import shutil
import subprocess
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from conftest import ROOT
from oracles import PAIRINGS, expectation, random_model

from imdpbridge import IMDP, InputError, Strategy, check

LTLFILT = shutil.which("ltlfilt")


def random_formula(rng, depth, is_bounded):
    """Co-safe. A tuple of an operator, its first and last step, and its operands; or a label, perhaps negated."""
    if depth == 0:
        return str(rng.choice(["a", "b", "!a", "!b"]))
    operator, first = str(rng.choice(list("XUUFGR" + "&|" * int(depth > 1)))), int(rng.choice([0, 0, 1]))
    last = first + int(rng.integers(3)) if is_bounded or operator in "GR" or rng.random() < 0.3 else None
    depths = [depth - 1] if operator in "XFG" else [rng.integers(depth), depth - 1]
    return operator, first, last, *(random_formula(rng, one, is_bounded) for one in depths)


def written(formula):
    if isinstance(formula, str):
        return f'{formula[:-1]}"{formula[-1]}"'
    operator, first, last, *operands = formula
    bound = "" if operator in "X&|" else f"[{first},{last}]" if last is not None else f">={first}" * bool(first)
    *left, right = (f"({written(one)})" for one in operands)
    return " ".join([*left, operator + bound, right])


def for_spot(formula):
    """With the step bounds written out."""
    if isinstance(formula, str):
        return formula
    operator, first, last, *operands = formula
    *left, right = (f"({for_spot(one)})" for one in operands)
    if operator in "X&|":
        return " ".join([*left, operator, right])
    left = left[0] if left else str(int(operator == "F"))
    either, both, own = "|&U" if operator in "UF" else "&|R"
    text = f"({left} {own} {right})" if last is None else right
    for step in reversed(range(first if last is None else last)):
        text = f"({left} {both} X {text})"
        text = f"({right} {either} {text})" if step >= first else text
    return text


def holds(formula, word, at=0, period=1):
    """On a word whose last `period` letters repeat for ever."""
    if isinstance(formula, str):
        place = at if at < len(word) else len(word) - period + (at - len(word)) % period
        return (formula[-1] in word[place]) != formula.startswith("!")
    operator, first, last, *operands = formula
    if operator in "X&|":
        return (all if operator == "&" else any)(holds(one, word, at + (operator == "X"), period) for one in operands)
    wanted = operator in "UF"
    for step in range(first + len(word) if last is None else last + 1):
        if step >= first and holds(operands[-1], word, at + step, period) == wanted:
            return wanted
        if len(operands) == 2 and holds(operands[0], word, at + step, period) != wanted:
            break
    return not wanted


def horizon(formula):
    if isinstance(formula, str):
        return 0
    return {"X": 1, "&": 0, "|": 0}.get(formula[0], formula[2]) + max(map(horizon, formula[3:]))


def lassos(rng, count, length, period):
    """A chain with one cycle for each word."""
    words = [list(rng.choice(["", "a", "b", "ab"], length)) for _ in range(count)]
    following = [*range(1, length), length - period]
    rows = [{"": {number * length + at: (1, 1)}} for number in range(count) for at in following]
    labels = {name: [at for at, one in enumerate(np.ravel(words)) if name in one] for name in "ab"}
    return words, IMDP.from_rows(rows, labels)


@pytest.mark.parametrize("seed", range(60))
def test_a_formula_and_its_negation_mean_on_words_what_they_should(seed):
    rng = np.random.default_rng(seed)
    formula, (words, model) = random_formula(rng, 3, False), lassos(rng, 40, 7, 3)
    truths = np.array([holds(formula, word, period=3) for word in words])
    for text, values in ((written(formula), truths), (f"!({written(formula)})", ~truths)):
        bounds = check(model, f"P=? [ {text} ]")
        np.testing.assert_allclose([bounds.lower[::7], bounds.upper[::7]], [values] * 2, atol=1e-6, err_msg=text)


@pytest.mark.slow
@pytest.mark.skipif(LTLFILT is None, reason="Spot was not found")
def test_spot_accepts_the_same_words():
    rng = np.random.default_rng(0)
    formulas, (words, model) = [random_formula(rng, 3, False) for _ in range(80)], lassos(rng, 25, 6, 2)
    ours = np.array([check(model, f"P=? [ {written(formula)} ]").lower[::6] > 0.5 for formula in formulas])
    lines = "".join(f"{for_spot(formula)}\n" for formula in formulas)
    for word, accepted in zip(words, ours.T, strict=True):
        letters = [" & ".join("!" * (name not in letter) + name for name in "ab") for letter in word]
        lasso = f"{'; '.join(letters[:-2])}; cycle{{{'; '.join(letters[-2:])}}}"
        found = subprocess.run(
            [LTLFILT, f"--accept-word={lasso}", "--format=%L"], input=lines, capture_output=True, text=True, check=False
        )
        assert not found.stderr and list(map(int, found.stdout.split())) == (np.flatnonzero(accepted) + 1).tolist()


def labelled(rng):
    model = random_model(rng, successors=2)
    return replace(model, labels={name: rng.random(model.states) < 0.5 for name in "ab"})


@pytest.mark.parametrize("seed", range(25))
def test_a_bounded_formula_has_the_value_of_the_game_on_histories_and_its_strategy_achieves_it(seed, tmp_path):
    rng = np.random.default_rng(seed)
    model, formula = labelled(rng), random_formula(rng, 2, True)
    letters = ["".join(name for name in "ab" if model.labels[name][state]) for state in range(model.states)]

    @cache
    def value(run, direction, adversary, strategy=None):
        if len(run) > horizon(formula):
            return float(holds(formula, [letters[state] for state in run]))
        names, options = list(model.actions_of(run[-1])), []
        taken = [*map(strategy.start(), run)][-1:] if strategy and len(run) <= (strategy.steps or np.inf) else names
        for lower, upper in (model.row(run[-1], names.index(name)) for name in taken):
            onward = [value((*run, to), direction, adversary, strategy) if most else 0 for to, most in enumerate(upper)]
            options.append(expectation(lower, upper, np.array(onward), adversary))
        return min(options) if direction == "min" else max(options)

    for direction, adversary in PAIRINGS:
        bounds = check(model, f"P{direction}{adversary}=? [ {written(formula)} ]")
        values = [value((state,), direction, adversary) for state in range(model.states)]
        np.testing.assert_allclose([bounds.lower, bounds.upper], [values] * 2, atol=1e-6, err_msg=written(formula))
        bounds.strategy.save(tmp_path / "strategy.json")
        stored = Strategy.load(tmp_path / "strategy.json")
        assert [value((state,), direction, adversary, stored) for state in range(model.states)] == pytest.approx(values)


def test_the_adversary_sees_the_memory():
    bounds = check(ROOT / "tests" / "data" / "models" / "twice.prism", 'P=? [ (X "a") & (X X X "b") ]')
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([0.01, 0.81])


def test_a_strategy_remembers_where_it_has_been():
    rows = [{"left": {1: (1, 1)}, "right": {2: (1, 1)}}, {"": {0: (1, 1)}}, {"": {0: (1, 1)}}]
    strategy = check(IMDP.from_rows(rows, {"a": [1], "b": [2]}), 'Pmax=? [ !"b" U ("a" & (F "b")) ]').strategy
    assert [*map(strategy.start(), [0, 1, 0])] == ["left", "", "right"] and strategy.memories == 2
    with pytest.raises(InputError, match=r"has a memory.*start\(\)"):
        strategy.actions(2)


def test_an_automaton_past_the_limit_is_refused():
    model = lassos(np.random.default_rng(0), 5, 7, 3)[1]
    with pytest.raises(InputError, match="automaton would have over 2,000 states"):
        check(model, 'P=? [ F ("a" & (F=30 "b")) ]')


@pytest.mark.parametrize(
    ("path", "steps"),
    [
        ('(F<=2 "done") | (G<=2 !"done")', 1.5),
        ('(X "done") | (X !"done")', 1),
        ('X ((X "done") | (X !"done"))', 2),
        ('(F "done") | (F !"done")', 0),
    ],
)
def test_each_next_takes_its_step_though_the_formula_always_holds(path, steps):
    model = IMDP.from_rows([{"": {0: (0.5, 0.5), 1: (0.5, 0.5)}}, {"": {1: (1, 1)}}], {"done": [1]})
    bounds = check(model, f"Tmax=? [ {path} ]")
    assert [bounds.lower[0], bounds.upper[0]] == pytest.approx([steps] * 2, abs=1e-5)
