"""Random programs in the PRISM language, and what tells two readings of one apart."""

import subprocess

import numpy as np

from imdpbridge import load_model


class Expressions:
    """Over x, y and b. Brackets are left out at random, so that precedence and grouping are put to the test."""

    def __init__(self, rng):
        self.rng = rng

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def filled(self, depth, leaves, forms):
        """In a form, I, D and B stand for a whole number, a double and a truth."""
        if depth <= 0 or self.rng.random() < 0.15:
            return self.pick(*leaves)
        parts = {"I": self.whole, "D": self.double, "B": self.truth}
        return "".join(parts[mark](depth - 1) if mark in parts else mark for mark in self.pick(*forms))

    def whole(self, depth):
        forms = ("I + I", "I - I", "I * I", "-I", "(I)", "min(I, I)", "max(I, I, I)", "mod(I, 3)", "pow(I, 2)")
        forms += ("floor(D)", "ceil(D)", "round(D)", "(B ? I : I)", "x^2", "func(max, I, I)")
        return self.filled(depth, ("x", "y", "x", "y", "1", "2", "3", "10"), forms)

    def double(self, depth):
        forms = ("I / 2", "I / 10", "I * 0.1", "D + D", "D - D", "D * I", "D / 3", "(D)", "min(D, I)", "2.0^x", "-D")
        forms += ("log(max(I, 1), 2)", "(B ? D : B ? I : D)", "pow(0.5, y)")
        return self.filled(depth, ("0.1", "0.3", "0.5", "x / 2", "y / 10", "1e-1"), forms)

    def truth(self, depth):
        forms = ("B & B", "B | B", "B => B", "B => B => B", "B <=> B", "!B", "(B)", "(B ? B : B)", "(B) = (B)")
        forms += ("I = I", "I != I", "I < I", "I >= I", "D <= D", "D > I", "D < D", "b = I < I")
        return self.filled(depth, ("b", "!b", "x = 1", "y > 0", "x < y", "true"), forms)


def labelled(conditions):
    """Every combination of x, y and b, with a label for each condition."""
    labels = "".join(f'label "l{number}" = {condition};\n' for number, condition in enumerate(conditions))
    module = "module m\n x : [-3..3]; y : [-2..3]; b : bool;\n [] true -> true;\nendmodule\n"
    return f"mdp\n{module}init true endinit\n{labels}"


def random_program(seed, labels=20):
    """Three modules that synchronise, one of them a renamed copy, with their declarations in any order."""
    rng = np.random.default_rng(seed)
    make = Expressions(rng)
    kind = make.pick("mdp", "mdp", "dtmc")
    shares = [["p", "1 - p"], ["0.2", "0.3", "0.5"], ["1"], ["(x + 2) / 4", "(2 - x) / 4"]]
    if kind == "mdp":
        shares += [["[p / 2, p]", "[0.1, 0.99]"], ["[0.2,0.3]", "0.25", "[0.3,1.2]"], ["[low, p]", "[1 - p, 1 - low]"]]

    def commands(own, actions):
        lines = []
        for action in actions:
            updates = [*own, *([] if action else ["(g'=1 - g)"]), "true"]
            branches = " + ".join(
                f"{share} : {make.pick(*updates).format(make.whole(2), make.truth(1))}" for share in make.pick(*shares)
            )
            lines.append(f"  [{action}] {make.truth(2)} | {make.pick('near', 'g = 0', 'x = 0')} -> {branches};\n")
        return "".join(lines)

    first = commands(["(x'=max(-2, min(2, {0})))", "(b'={1})", "(x'=mod({0}, 3)) & (b'=!b)"], ["", "a", "a", "c"])
    declarations = [
        f"{kind}\n",
        "const double low = p / 3;\n",
        f"const double p = {make.pick('0.4', '1/3', '0.25')};\n",
        "formula near = x <= y;\n",
        "global g : [0..1] init 1;\n",
        f"module first\n  x : [-2..2] init 0;\n  b : bool;\n{first}endmodule\n",
        "module second\n  y : [0..2];\n" + commands(["(y'=mod({0}, 3))"], ["a", "d", ""]) + "endmodule\n",
        "module third = first [x=z, b=e, c=d] endmodule\n",
        *(f'label "l{number}" = {make.truth(4)};\n' for number in range(labels)),
    ]
    return "".join(declarations[at] for at in rng.permutation(len(declarations)))


def read_by_prism(program, path, suffixes="tra,lab,sta"):
    """The model that PRISM builds from a file, or the error that it prints."""
    theirs = path.with_name(f"theirs.{suffixes[:3]}")
    arguments = [program, path, "-ex", "-exportmodel", f"{theirs}{suffixes[3:]}"]
    output = subprocess.run(arguments, capture_output=True, text=True, check=False).stdout
    return next((line for line in output.splitlines() if line.startswith("Error")), None) or load_model(theirs)


def choices_of(model, state):
    """As PRISM stores them: each bound as tight as the others allow, and no choice twice."""
    found = set()
    for position, action in enumerate(model.actions_of(state)):
        lower, upper = model.row(state, position)
        tight = np.maximum(lower, 1 - upper.sum() + upper), np.minimum(upper, 1 - lower.sum() + lower)
        found.add((action, *(np.concatenate(tight) + np.pi * 1e-11).round(9).tolist()))
    return found


def differences(ours, theirs):
    if ours.states != theirs.states:
        return [f"{ours.states} states against {theirs.states}"]
    columns = [{"init": model.initial, **model.labels, **model._valuations.variables} for model in (ours, theirs)]
    found = [name for name in columns[0] | columns[1] if not np.array_equal(*(one.get(name) for one in columns))]
    return found + [f"state {s}" for s in range(ours.states) if choices_of(ours, s) != choices_of(theirs, s)]
