"""Parity automata from LTL and from HOA, against the meaning of each on words that end in a cycle."""

import itertools
import shutil
import subprocess

import numpy as np
import pytest
from conftest import needs_prism, needs_storm

from checkers.logic import translation
from checkers.logic.evaluate import ModelEvaluator
from checkers.logic.hoa import read_hoa
from checkers.logic.parser import parse_properties
from imdpbridge import IMDP, InputError, check

needs_spot = pytest.mark.skipif(not shutil.which("ltl2tgba"), reason="Spot was not found")
# State s has the label a if bit 0 of s is set, b by bit 1, and c by bit 2.
LETTERS = IMDP.from_rows(
    [{"": {state: (1, 1)}} for state in range(8)],
    {name: [state for state in range(8) if state >> bit & 1] for bit, name in enumerate("abc")},
)


@pytest.fixture
def no_spot(monkeypatch):
    monkeypatch.setattr(translation, "_SPOT", "no-such-program")


def automaton_of(path):
    """The automaton, and whether it is that of the path's negation."""
    query = parse_properties(f"P=? [ {path} ]")[0].query
    return ModelEvaluator(LETTERS, None).problem(query, False).automaton, query.path.negated


def recurring(step, state, word, loop):
    """What `step` gives beside each state, on the cycle that a run ends in. The word goes back to the place `loop`."""
    seen, at = {}, 0
    while (state, at) not in seen:
        following, seen[state, at] = step(state, word[at])
        state, at = following, at + 1 if at + 1 < len(word) else loop
    return [*seen.values()][[*seen].index((state, at)) :]


def accepts(automaton, word, loop):
    table, priorities = automaton.after(np.arange(len(automaton.table))), automaton.priorities
    return max(recurring(lambda state, letter: (table[state, letter], priorities[state]), 0, word, loop)) % 2 == 0


def lassos(rng, count, letters=8):
    """Each takes its letters from a few, so that some atoms stay false."""
    for length in rng.integers(1, 8, count):
        yield rng.choice(rng.integers(letters, size=rng.integers(1, 5)), length), int(rng.integers(length))


def truths(formula, word, loop):
    """Whether a formula holds at each place. It is an atom, or a tuple of an operator and its operands."""
    if isinstance(formula, str):
        return word >> "abc".index(formula) & 1 == 1
    operator, following = formula[0], np.r_[1 : len(word), loop]
    left, right = (truths(one, word, loop) for one in (formula[1], formula[-1]))
    plain = {"!": ~left, "&": left & right, "|": left | right, "=>": ~left | right, "<=>": left == right}
    if operator in plain:
        return plain[operator]
    if operator in ("X", "F<=1"):
        return right[following] | (right & (operator != "X"))
    value = np.full(len(word), operator in "GRW")
    for _ in word:
        later = value[following]
        fixed = {"F": right | later, "G": right & later, "R": right & (left | later)}
        value = fixed.get(operator, right | (left & later))
    return value


def written(formula, quote='"'):
    if isinstance(formula, str):
        return quote + formula + quote
    *left, right = (f"({written(one, quote)})" for one in formula[1:])
    return " ".join([*left, formula[0] if quote else formula[0].replace("<=1", "[0:1]"), right])


def random_formula(rng, operators, depth, leaf=None):
    if depth == 0:
        return leaf() if leaf else [*"abc", *(("!", name) for name in "abc")][rng.integers(6)]
    operator = str(rng.choice(operators))
    depths = [depth - 1] if operator in ("!", "X", "F", "G", "F<=1") else [rng.integers(depth), depth - 1]
    return operator, *(random_formula(rng, operators, one, leaf) for one in depths)


def random_combination(rng):
    def part():
        cosafe = random_formula(rng, ["X", "F", "U", "&", "|", "F<=1"], rng.integers(3))
        a, b = (random_formula(rng, ["&", "|"], rng.integers(2)) for _ in "ab")
        recurs = ("G", ("F", a))
        kinds = [cosafe, ("G", cosafe), recurs, ("F", ("G", a)), ("G", ("=>", a, ("F", b)))]
        return [*kinds, ("G", ("&", b, recurs)), ("G", ("F", ("|", b, recurs)))][rng.integers(7)]

    return "&", random_formula(rng, ["!", "&", "&", "|", "=>", "<=>"], 2, part), ("F", ("|", "a", ("!", "a")))


def assert_means_what_it_should(formula, rng):
    automaton, is_negated = automaton_of(written(formula))
    for word, loop in lassos(rng, 25):
        assert (accepts(automaton, word, loop) != is_negated) == truths(formula, word, loop)[0], (formula, word, loop)


@pytest.mark.parametrize(("seed", "count"), [(0, 5), pytest.param(1, 60, marks=pytest.mark.slow)])
def test_boolean_combinations_need_no_other_program(seed, count, no_spot):
    rng = np.random.default_rng(seed)
    for _ in range(count):
        assert_means_what_it_should(random_combination(rng), rng)


@needs_spot
@pytest.mark.slow
def test_spot_translates_the_rest():
    rng = np.random.default_rng(0)
    for _ in range(20):
        assert_means_what_it_should(("U", "a", ("G", random_formula(rng, [*"!&|XFGURW", "F<=1"], 2))), rng)


@needs_spot
@pytest.mark.slow
def test_spot_finds_the_same_language(no_spot, tmp_path):
    rng = np.random.default_rng(2)
    for formula in (random_combination(rng) for _ in range(30)):
        automaton, is_negated = automaton_of(written(formula))
        condition = "f"
        for priority in range(automaton.priorities.max() + 1):
            condition = f"Fin({priority}) & ({condition})" if priority % 2 else f"Inf({priority}) | ({condition})"
        states = [
            f"State: {state} {{{priority}}} {' '.join(map(str, automaton.after(state)))}"
            for state, priority in enumerate(automaton.priorities)
        ]
        header = f'HOA: v1 Start: 0 AP: 3 "a" "b" "c" Acceptance: {automaton.priorities.max() + 1} {condition}'
        text = " ".join([header, "--BODY--", *states])
        spots = f"{'!' * is_negated}({written(formula, '')})"
        subprocess.run(["ltl2tgba", "--deterministic", "--generic", "-f", spots, "-o", tmp_path / "spot"], check=True)
        compare = ["autfilt", "--count", f"--equivalent-to={tmp_path / 'spot'}"]
        assert subprocess.check_output(compare, input=f"{text} --END--", text=True) == "1\n"


@pytest.mark.parametrize(
    ("path", "live"),
    [
        ('(G "a") & (G F "b")', 2),
        ('G "a" & G F "b"', 2),
        ('F G "a"', 2),
        ('G ("a" => (F "b"))', 2),
        ('G F "a" & G F "b"', 3),
        ('(G F "a") => (G F "b")', 3),
    ],
)
def test_the_usual_formulas_have_the_fewest_states(path, live, no_spot):
    assert automaton_of(path)[0].live == live


def test_without_spot_the_message_says_how_to_get_an_automaton(no_spot):
    with pytest.raises(InputError, match=r"ltl2tgba on PATH, or give a deterministic automaton, as in P=\? \[ HOA"):
        check(LETTERS, 'P=? [ "a" U (G "b") ]', checker="bundled")


ALTERNATING = IMDP.from_rows(
    [{"": {1: (0.3, 0.4), 2: (0.6, 0.7)}}, {"": {1: (1, 1)}}, {"": {2: (0.5, 0.6), 3: (0.4, 0.5)}}, {"": {2: (1, 1)}}],
    {"a": [0, 2], "b": [1, 3]},
)


@needs_prism
@pytest.mark.slow
def test_without_spot_prism_answers_what_has_no_automaton(no_spot):
    first = check(ALTERNATING, ['P=? [ "a" U (G "b") ]', 'P=? [ G F "a" ]'])
    answers = [(one.checker, one.certified, one.lower[0], one.upper[0]) for one in (first, *first.further)]
    assert answers[0] == ("prism", False, pytest.approx(0.3, abs=1e-5), pytest.approx(0.4, abs=1e-5))
    assert answers[1] == ("bundled", True, pytest.approx(0.6, abs=1e-5), pytest.approx(0.7, abs=1e-5))


@needs_storm
def test_a_checker_that_was_named_is_not_replaced():
    with pytest.raises(InputError, match="The checker 'storm' was asked for"):
        check(ALTERNATING, 'P=? [ G F "a" ]', checker="storm")


@pytest.mark.slow
def test_an_automaton_that_is_too_large_is_refused():
    with pytest.raises(InputError, match="over 2,000 states"):
        check(ALTERNATING, 'P=? [ (G F "a") & (F=5000 "b") ]', checker="bundled")


def random_condition(rng, depth):
    if depth == 0:
        return f"{rng.choice(['Inf', 'Fin'])}({'!' * (rng.random() < 0.2)}{rng.integers(4)})"
    return f"({random_condition(rng, rng.integers(depth))} {rng.choice(['&', '|'])} {random_condition(rng, depth - 1)})"


def random_hoa(rng):
    """The text of an automaton over two atoms, and a function that tells whether it accepts a word."""
    states, condition, (on_states, on_edges) = rng.integers(1, 5), random_condition(rng, 3), rng.choice([0, 0.3], 2)
    targets = np.where(rng.random((states, 4)) < 0.05, -1, rng.integers(states, size=(states, 4)))
    of_state, of_edge = rng.random((states, 4)) < on_states, rng.random((states, 4, 4)) < on_edges

    def sets(marks):
        return f"{{{' '.join(map(str, np.flatnonzero(marks)))}}}" * bool(marks.any())

    lines = [f'HOA: v1 States: {states} Start: {states - 1} AP: 2 "p" "q" Acceptance: 4 {condition} --BODY--']
    for state, row in enumerate(targets):
        labels = ["[!0&!1]", "[0 & !1]", "[!(0 | !1)]", "[0&1&t | f]"] if (row < 0).any() else [""] * 4
        lines += [f"State: {state} {sets(of_state[state])}"]
        lines += [f"{labels[at]} {row[at]} {sets(of_edge[state, at])}" for at in np.flatnonzero(row >= 0)]

    def step(state, letter):
        return (-1, None) if state < 0 else (targets[state, letter], of_state[state] | of_edge[state, letter])

    def is_accepted(word, loop):
        if (marks := recurring(step, states - 1, word, loop))[0] is None:
            return False
        seen = np.append(np.any(marks, axis=0), ~np.all(marks, axis=0))
        return eval(condition.replace("!", "4+"), {"Inf": lambda at: seen[at], "Fin": lambda at: ~seen[at]})

    return "\n".join([*lines, "--END--"]), is_accepted


@pytest.mark.parametrize(("seed", "count"), [(0, 5), pytest.param(1, 80, marks=pytest.mark.slow)])
def test_any_acceptance_becomes_parity_and_open_atoms_err_on_the_safe_side(seed, count):
    """The first four letters are valuations. In the others an atom is open, or both."""
    rng, allowed = np.random.default_rng(seed), [[0], [1], [2], [3], [0, 1], [2, 3], [1, 3], [0, 1, 2, 3]]
    sure, possible = (
        np.array([[end(v >> bit & 1 for v in own) for own in allowed] for bit in (0, 1)]) for end in (all, any)
    )
    for text, is_accepted in (random_hoa(rng) for _ in range(count)):
        lower, upper = (read_hoa(text).automaton(sure, possible, np.zeros(8, bool), end) for end in (False, True))
        for word, loop in lassos(rng, 15, 4):
            assert accepts(lower, word, loop) == accepts(upper, word, loop) == is_accepted(word, loop), text
        for word, loop in lassos(rng, 8):
            least, most = accepts(lower, word, loop), accepts(upper, word, loop)
            for _ in range(5):  # The atoms may fall otherwise in the second round of the cycle.
                real = [rng.choice(allowed[letter]) for letter in itertools.chain(word, word[loop:])]
                assert least <= is_accepted(real, loop) <= most, text
