"""Exported strategies, and the manual's reader of the stored form, act exactly as `Strategy` does."""

import itertools
import json
import os
import re
import shlex
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
from conftest import DATA, ROOT
from sklearn.tree import DecisionTreeClassifier

from imdpbridge import InputError, Strategy, Study, run

COMPILER = shlex.split(os.environ.get("CC", "cc"))
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
needs_compiler = pytest.mark.skipif(not shutil.which(COMPILER[0]), reason="no C compiler was found")
MANUAL = (ROOT / "docs" / "formats-and-checkers.md").read_text().partition("\n## Strategies\n")[2]
NAMES = ['say "go"', "back\\", "what??/", "*/ #error /*", "größer 温 😀", "a\nb,\r\t1", "%s $x {y}", "=1+1", "é7"]
LEAST, MOST = -(2**31), 2**31 - 1


def above(value):
    return float(np.nextafter(value, np.inf))


def made_up(axes, names, rows, *, stationary=False, boxes=None, **more):
    """A stored strategy with random actions, and a random automaton if there are `boxes`."""
    rng = np.random.default_rng(rows)
    cells = int(np.prod([len(axis["edges"]) - 1 for axis in axes]))
    actions = np.pad(rng.integers(len(names), size=(rows, cells)), ((0, 0), (0, 1)), constant_values=len(names))
    actions[0, 0] = len(names) - 1
    if boxes:
        table = [*rng.integers(rows + 2, size=(rows, 5)).tolist(), [rows] * 5, [rows + 1] * 5]
        letters = rng.integers(5, size=np.prod([len(edges) - 1 for edges in boxes])).tolist()
        more["memory"] = {"next": table, "edges": boxes, "letters": letters}
    return more | {
        "format": "imdpbridge-strategy",
        "version": 3,
        "stationary": stationary or bool(boxes),
        "axes": axes,
        "names": [*names, ""],
        "decided": [cells],
        "states": cells + 1,
        "actions": actions.tolist(),
        "choices": actions.tolist(),
    }


ANGLE = {"name": "*/ θ??/", "edges": [-np.pi, -1, 0.1, 0.3, 2, np.pi]}
# Conditions such as x<=0 and x>=2 make cells of a single double.
THIN = {"name": "step", "edges": [-1, 0, above(0), 1 / 3, above(1 / 3), -above(-2), 2]}
GEAR = {"name": "gear", "edges": [-1.55, -0.45, 1.55, 4.45], "values": [-1, 0.1, 3]}
STATUS = {"name": "status\\", "edges": [-0.5, 0.5, 1.5], "values": ["*/", 'o"k??/']}
LEVELS = {'u"??/': [-1 / 3, 0.1], "vé": [0, 1e-300, 7]}
PUSHES = [f'u"??/={u:.12g}, vé={v:.12g}' for u, v in itertools.product(*LEVELS.values())]
BOXES = [STATUS["edges"], [-np.pi, -2, 0.1, 1, np.pi], [-1, above(0), 0.5, -above(-2), 2]]
STORED = {
    "names": made_up([ANGLE, THIN], NAMES, 3, wraps=[0]),
    "inputs": made_up([GEAR, ANGLE, STATUS], PUSHES[::-1], 1, stationary=True, wraps=[1], inputs=LEVELS),
    "memory": made_up([STATUS, ANGLE, THIN], PUSHES, 4, boxes=BOXES, wraps=[1], inputs=LEVELS),
    "bytes": made_up([ANGLE], list(map(str, range(256))), 2),
    "words": made_up([ANGLE], list(map(str, range(257))), 255, boxes=[[-np.pi, 0, 1, np.pi]]),
} | {
    re.sub(r"\W", "_", path.relative_to(DATA).as_posix()): json.loads(path.read_text())
    for path in sorted(DATA.glob("version-*/**/strategy*.json"))
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("controllers")


@pytest.fixture(scope="module")
def strategies(folder):
    for name, content in STORED.items():
        (folder / f"{name}.json").write_text(json.dumps(content))
    return {name: Strategy.load(folder / f"{name}.json") for name in STORED}


def random_points(content, count, rng):
    def along(axis):
        if values := axis.get("values"):
            return rng.choice(len(values) if isinstance(values[0], str) else values, count)
        return rng.uniform(axis["edges"][0], axis["edges"][-1], count)

    return np.column_stack([along(axis) for axis in content["axes"]]).astype(float)


def awkward_points(content):
    """Random points, and along each axis every edge, the doubles beside it, and all that is not in the domain."""
    rng, special = np.random.default_rng(0), []
    for at, axis in enumerate(content["axes"]):
        edges = np.union1d(axis["edges"], content["memory"]["edges"][at] if "memory" in content else [])
        marks = [edges, [0.0], np.outer([-1e6, -1, 1, 2], [np.ptp(edges)]).ravel() + edges[1]]
        if "values" in axis:
            values = np.unique(random_points(content, 100, rng)[:, at])
            marks += [values + way * 1e-5 * np.diff(axis["edges"]).min() for way in (-1, 0, 1)]
        marks = np.concatenate(marks)
        beside = [np.nextafter(marks, end) for end in (-np.inf, np.inf)]
        special.append(np.concatenate([marks, *beside, [np.nan, np.inf, -np.inf, -0.0, 1e308]]))
    points = [random_points(content, 50, rng), np.column_stack([rng.choice(one, 50) for one in special])]
    for at, values in enumerate(special):
        points.append(random_points(content, 3 * len(values), rng))
        points[-1][:, at] = np.tile(values, 3)
    return np.concatenate(points)


def acted(strategy, points, step, memory):
    """What a controller of `Strategy` gives at that step and with that memory, and its next memory."""
    controller = strategy.start()
    controller.step, controller.memory = step, memory
    return controller(points).tolist(), np.broadcast_to(controller.memory, len(points)).tolist()


def is_taken(strategy, point):
    try:
        strategy(point)
    except InputError:
        return False
    return True


def memories_of(content):
    return len(content["memory"]["next"]) if "memory" in content else 0


def shown(content, number):
    """The name of an action, or its inputs."""
    name = content["names"][number]
    if "inputs" not in content:
        return name
    rows = itertools.product(*content["inputs"].values())
    return next(list(row) for row in rows if name == ", ".join(map("{}={:.12g}".format, content["inputs"], row)))


DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
{includes}
#define TEXTS(table) for (size_t at = 0; at < sizeof table / sizeof *table; at++) fwrite(table[at], strlen(table[at]) + 1, 1, stdout)
static int (*const actions[])(const double *, int, int *) = {{{actions}}};
static const size_t axes[] = {{{axes}}};

int main(int count, char **arguments)
{{
    if (count == 1) {{
        TEXTS(names_action_names);
        TEXTS(inputs_input_names);
        fwrite(inputs_inputs, sizeof inputs_inputs, 1, stdout);
        const double x[] = {{0, 0, 0}};
        int memory = 0;
        return !(memory_action(x, 0, NULL) == -1 && memory_action(NULL, 0, &memory) == -1 && names_action(x, 0, NULL) >= 0);
    }}
    const int which = atoi(arguments[1]);
    double counters[2], *x = malloc(axes[which] * sizeof *x);
    while (fread(counters, sizeof counters, 1, stdin) && fread(x, sizeof *x, axes[which], stdin)) {{
        int answer[2] = {{0, (int)counters[1]}};
        answer[0] = actions[which](x, (int)counters[0], &answer[1]);
        fwrite(answer, sizeof answer, 1, stdout);
    }}
    free(x);
    return 0;
}}
"""  # noqa: E501


def compiled(strategies, folder):
    for name, strategy in strategies.items():
        strategy.export(folder / f"{name}.c", name=name)
    text = DRIVER.format(
        includes="\n".join(f'#include "{name}.c"' for name in strategies),
        actions=", ".join(f"{name}_action" for name in strategies),
        axes=", ".join(str(len(strategy.grid.axes)) for strategy in strategies.values()),
    )
    (folder / "driver.c").write_text(text)
    subprocess.run([*COMPILER, *STRICT, "driver.c", "-o", "driver"], cwd=folder, check=True)
    return folder / "driver"


@pytest.fixture(scope="module")
def driver(strategies, folder):
    return compiled(strategies, folder)


def in_c(driver, which, points, counters):
    """The action and the next memory for each step and memory, and each point."""
    rows = np.concatenate([np.column_stack([np.tile(pair, (len(points), 1)), points]) for pair in counters])
    done = subprocess.run([driver, str(which)], input=rows.tobytes(), stdout=subprocess.PIPE, check=True)
    return np.frombuffer(done.stdout, np.intc).reshape(len(counters), len(points), 2)


def assert_the_same_in_c(driver, which, strategy, content):
    points, memories = awkward_points(content), memories_of(content)
    taken = np.array([is_taken(strategy, point) for point in points])
    assert 50 < taken.sum() < len(points)
    steps = [LEAST, -1, *range((strategy.steps or 1) + 1), MOST]
    counters = [*itertools.product(steps, [LEAST, 0]), *((1, memory) for memory in (-1, *range(memories + 1), MOST))]
    outputs = [shown(content, number) for number in range(len(content["names"]) - 1)]
    for (step, memory), answers in zip(counters, in_c(driver, which, points, counters), strict=True):
        is_valid = 0 <= step < (strategy.steps or np.inf) and (0 <= memory < memories or not memories)
        assert (answers[~(taken & is_valid)] == [-1, memory]).all()
        if is_valid:
            numbers, following = answers[taken].T.tolist()
            assert min(numbers) >= 0
            assert ([outputs[number] for number in numbers], following) == acted(strategy, points[taken], step, memory)


@needs_compiler
@pytest.mark.parametrize("name", STORED)
def test_the_c_acts_as_the_strategy_does_and_refuses_what_it_refuses(name, strategies, driver):
    assert_the_same_in_c(driver, list(STORED).index(name), strategies[name], STORED[name])


@needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("abstraction", [{"budget": 0.02}, {"sharpen": False}, {"sharpen": False, "form": "staged"}])
def test_the_strategies_of_a_run_are_exported_as_they_are(abstraction, strategies, tmp_path):
    patrol = "Pmax=? [ (G F h<3) & (G F h>=12 & h<15) ]"
    study = Study(
        property=["Pmax=? [ F<=3 h>=6 & h<=8 ]", "Pmax=? [ F<=4 (h>=6 & h<=8.5 & F<=2 h>20) ]", patrol],
        state={"h": {"range": (0, 24), "edge": "wrap"}},
        grid={"cells": 12},
        system={"inputs": {"u": [-3, 0, 2.5]}, "model": {"next": {"h": "h + u"}, "covariance": 1}},
        abstraction=abstraction,
    )
    result = run(study)
    fresh = {"by_step": result.strategy, "by_memory": result.further[0].strategy, "parity": result.further[1].strategy}
    assert fresh["by_memory"].memories > 1 and fresh["parity"].memories > 1
    driver = compiled(fresh | {name: strategies[name] for name in ("names", "inputs", "memory")}, tmp_path)
    for which, strategy in enumerate(fresh.values()):
        strategy.save(tmp_path / "strategy.json")
        assert_the_same_in_c(driver, which, strategy, json.loads((tmp_path / "strategy.json").read_text()))


@needs_compiler
def test_names_and_inputs_come_out_of_the_c_as_they_went_in(driver):
    texts = "".join(f"{name}\0" for name in (*NAMES, *LEVELS)).encode()
    values = np.array([*itertools.product(*LEVELS.values())][::-1]).tobytes()
    assert subprocess.run([driver], capture_output=True, check=True).stdout == texts + values


@needs_compiler
@pytest.mark.skipif(not shutil.which("nm"), reason="nm was not found")
def test_the_c_needs_no_library_and_refuses_a_compiler_that_ignores_nan(strategies, tmp_path):
    strategies["memory"].export(tmp_path / "alone.c")
    command = [COMPILER[0], *STRICT, "-Wconversion", "-Wshadow", "-O2", "-ffreestanding", "-c", "alone.c"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.run(["nm", "-u", "alone.o"], cwd=tmp_path, capture_output=True, check=True).stdout == b""
    assert b"no -ffast-math" in subprocess.run([*command, "-ffast-math"], cwd=tmp_path, capture_output=True).stderr


def test_tables_have_the_smallest_type(strategies, tmp_path):
    def types(name):
        strategies[name].export(tmp_path / "out.c")
        return dict(map(reversed, re.findall(r"uint_least(\d+)_t imdpbridge_(\w+)", (tmp_path / "out.c").read_text())))

    assert types("bytes") == {"wraps": "8", "table": "8"}
    assert types("words") == {"wraps": "8", "table": "16", "letters": "8", "next": "16"}


def table_of(strategy, folder):
    """The state columns, the action columns, and the configuration."""
    strategy.export(folder / "table.csv")
    kind, sizes, *lines = (folder / "table.csv").read_text().splitlines()
    states, actions = map(int, sizes.removeprefix("#BEGIN ").split())
    rows = np.array([line.split(",") for line in lines], float)
    assert kind == "#NON-PERMISSIVE" and rows.shape[1] == states + actions
    return rows[:, :states], rows[:, states:], json.loads((folder / "table_config.json").read_text())


@pytest.mark.parametrize("name", STORED)
def test_a_tree_that_fits_the_table_is_the_strategy_between_the_edges(name, strategies, tmp_path):
    strategy, content = strategies[name], STORED[name]
    states, actions, configuration = table_of(strategy, tmp_path)
    counts = memories_of(content) or strategy.steps
    counter = ["memory" if "memory" in content else "step"] if counts else []
    assert configuration["x_column_names"] == [*strategy.grid.axes, *counter]
    assert len(np.unique(states, axis=0)) == len(states)
    distinct, labels = np.unique(actions, axis=0, return_inverse=True)
    tree = DecisionTreeClassifier(random_state=0).fit(states, labels.ravel())
    points = random_points(content, 300, np.random.default_rng(1))
    for count in range(counts or 1)[-20:]:
        given = distinct[tree.predict(np.column_stack([points, np.full((len(points), len(counter)), count)]))]
        expected, following = acted(strategy, points, count, count)
        if "memory" in content:
            assert given[:, -1].tolist() == following
        if "inputs" in content:
            assert given[:, : len(content["inputs"])].tolist() == expected
        else:
            assert [configuration["action_names"][int(number)] for number in given[:, 0]] == expected


@cache
def the_manuals_reader():
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    return names["act"]


@pytest.mark.parametrize("name", STORED)
def test_the_manual_is_enough_to_read_a_stored_strategy(name, strategies):
    strategy, content = strategies[name], STORED[name]
    keys = {*content, *content.get("memory", ()), *(key for axis in content["axes"] for key in axis)}
    assert [key for key in keys if not re.search(rf"[`.]{key}`", MANUAL)] == []
    points = np.array([point for point in awkward_points(content) if is_taken(strategy, point)])
    for count in range(memories_of(content) or strategy.steps or 2)[-20:]:
        answers = [the_manuals_reader()(content, point, count, count) for point in points.tolist()]
        assert tuple(map(list, zip(*answers, strict=True))) == acted(strategy, points, count, count)


@pytest.mark.parametrize(("file", "theirs"), [("a.c", "a.c"), ("a.csv", "a.csv"), ("a.csv", "a_config.json")])
def test_only_our_own_unchanged_files_are_replaced(file, theirs, strategies, tmp_path):
    (tmp_path / theirs).write_text("mine")
    with pytest.raises(InputError, match=f"{theirs} is not a file that imdpbridge wrote"):
        strategies["names"].export(tmp_path / file)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {theirs: "mine"}
    strategies["names"].export(tmp_path / file, force=True)
    strategies["inputs"].export(tmp_path / file)
    (tmp_path / theirs).write_text((tmp_path / theirs).read_text() + " ")
    with pytest.raises(InputError, match="has been changed since"):
        strategies["names"].export(tmp_path / file)


@pytest.mark.parametrize(
    ("changes", "file", "name", "words"),
    [
        ({}, "a.h", None, "exported as .c"),
        ({}, "a.csv", "park", "prefix in a .c file"),
        *(({}, "a.c", name, "will not do in C") for name in ("", "2a", "_a", "a b", "é", "a\n", "a;")),
        ({"axes": None}, "a.c", None, "has no grid"),
        ({"actions": [], "choices": []}, "a.csv", None, "covers no step"),
        ({"actions": [[6] * 31], "choices": [[0] * 31]}, "a.c", None, "a cell with no inputs"),
    ],
)
def test_what_cannot_be_exported_is_refused_and_leaves_nothing(changes, file, name, words, tmp_path):
    (tmp_path / "strategy.json").write_text(json.dumps(STORED["inputs"] | changes))
    with pytest.raises(InputError, match=words):
        Strategy.load(tmp_path / "strategy.json").export(tmp_path / file, name=name)
    assert [path.name for path in tmp_path.iterdir()] == ["strategy.json"]


@pytest.mark.slow
def test_the_command_exports_a_strategy_and_says_what_is_for_a_model(command, tmp_path):
    result = DATA / "version-3" / "saved" / "modes"
    assert command("export", result / "strategy.json", "-o", "out/a.c", "--name", "pump").stdout.startswith("Wrote")
    assert "int pump_action(const double *x, int step, int *memory)" in (tmp_path / "out" / "a.c").read_text()
    for arguments, words in [
        ((result / "strategy.json", "-o", "a.c", "--const", "k=1"), "are for a model"),
        ((result / "result.json", "-o", "a.c"), "not an imdpbridge-strategy file"),
        ((result, "-o", "a.csv"), "RESULT/strategy.json"),
        ((result / "model.umb", "-o", "a.drn", "--name", "pump"), "are for a strategy"),
    ]:
        assert words in command("export", *arguments, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
