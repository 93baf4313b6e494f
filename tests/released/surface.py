"""What programs can rely on: names, arguments, flags, JSON keys, CSV columns and files, as plain data.

It uses the public interface alone, so it runs against any release. `record.py` stores what it finds.
"""

import csv
import dataclasses
import inspect
import json
import subprocess
import sys

import typer.main

import imdpbridge

STUDY = """\
property = ['Pmax>=0.5 [ !"living room" U<=2 "goal" ]', 'Pmin=? [ F "goal" ]']
seed = 1
outside = "unknown"

[state]
x = [0, 2]
y = [0, 1]

[grid]
cells = [4, 2]

[regions]
goal = { x = [0.25, 1], y = [0, 0.5] }
"living room" = { x = [1.5, 2], y = [0.5, 1] }

[system.model]
A = { "go left" = [[0.3, 0], [0, 0.5]], max = [[0.9, 0], [0, 0.5]] }
b = [0.2, 0.2]
covariance = [[0.1, 0], [0, 0.05]]

[abstraction]
method = "npe"
samples = { npe = 1000, empirical = 20000 }
bootstrap = 20

[lipschitz]
bound = 5
samples = 2000
repeats = 1
"""
# Under these keys, the next level holds users' own names or a library's.
_OPEN_TABLES = ("regions", "state", "versions", "checkers", "A")


def _arguments(function):
    return [
        {"name": one.name, "kind": one.kind.name} | ({} if one.default is one.empty else {"default": repr(one.default)})
        for one in inspect.signature(function).parameters.values()
    ]


def _members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [base for base in kind.__mro__ if base.__module__.split(".")[0] not in ("builtins", "sklearn", "typing")]
    names = {name for base in own for name in vars(base)} | set(fields)
    return sorted(name for name in names if name == "__call__" or not name.startswith(("_", "set_")))


def python_names():
    """Each public name and member, with its arguments if it can be called."""
    found = {}
    for name in imdpbridge.__all__:
        thing = getattr(imdpbridge, name)
        has_public_constructor = name in ("Study", "Grid", "ConditionalDensity")
        found[name] = _arguments(thing) if inspect.isfunction(thing) or has_public_constructor else None
        for member in _members(thing) if inspect.isclass(thing) else []:
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = _arguments(value) if callable(value) else None
    return found


def commands(app):
    """For each command, its positional arguments in order, and each flag with its default."""
    group = typer.main.get_command(app)
    found = {}
    for name, command in {"": group, **group.commands}.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        options = [one for one in command.params if one.param_type_name == "option"]
        found[name] = {
            "arguments": [{"required": one.required, "many": one.nargs == -1} for one in arguments],
            "flags": {
                flag: {"required": one.required, "switch": one.is_flag, "many": one.multiple, "default": one.default}
                for one in options
                for flag in one.opts
            },
        }
    return found


def json_keys(content, prefix=""):
    """Every key as a dotted path. The items of a list share their paths."""
    if isinstance(content, list):
        return {path for item in content for path in json_keys(item, prefix)}
    if not isinstance(content, dict):
        return set()
    paths = {prefix + key for key in content}
    for key in content.keys() - set(_OPEN_TABLES):
        paths |= json_keys(content[key], f"{prefix}{key}.")
    return paths


def call(folder, *arguments):
    command = [sys.executable, "-m", "imdpbridge", *arguments]
    return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout


def outputs(folder):
    """Run each command in `folder`. Gives the files written, the keys of all JSON, and the columns of all CSV."""
    (folder / "study.toml").write_text(STUDY)
    printed = {
        "run": call(folder, "run", "study.toml", "--out", "run", "--json"),
        "check": call(folder, "check", "run/model.umb", 'Pmax>0.5 [ X "goal" ]', 'P=? [ X "goal" ]', "--json"),
        "compare": call(folder, "compare", "study.toml", "--out", "compare", "--runs", "50", "--json"),
        "lipschitz": call(folder, "lipschitz", "study.toml", "--out", "lipschitz", "--precision", "9", "--json"),
    }
    for suffix in ("umb", "tra", "drn", "prism"):
        call(folder, "export", "run/model.umb", "-o", f"{suffix}/model.{suffix}")
    (folder / "values.txt").write_text("0.5\n" * imdpbridge.load_model(folder / "run" / "model.umb").states)
    call(folder, "map", "run/model.umb", "values.txt", "--out", "map")
    files = {path.relative_to(folder).as_posix(): path for path in sorted(folder.glob("*/*"))}
    texts = printed | {name: path.read_text() for name, path in files.items() if path.suffix == ".json"}
    return {
        "files": list(files),
        "json": {name: sorted(json_keys(json.loads(text))) for name, text in texts.items()},
        "csv": {
            name: next(csv.reader(path.read_text().splitlines()))
            for name, path in files.items()
            if path.suffix == ".csv"
        },
    }
