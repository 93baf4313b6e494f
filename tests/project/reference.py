"""The text of docs/reference.md, made from the docstrings of the public interface."""

import dataclasses
import inspect
from functools import cached_property
from types import FunctionType

from docstring_parser import DocstringStyle, parse

import imdpbridge

OPENING = """\
# Python reference

Every public name, with its arguments and the shapes of its arrays. [Python](python.md) shows them in use.
This page is made from the docstrings: after changing one, run the tests with `IMDPBRIDGE_REFRESH=1`.
"""
CONSTRUCTED = ("Study", "Grid", "ConditionalDensity")


def _described(thing):
    return parse(inspect.cleandoc(thing.__doc__ or ""), DocstringStyle.GOOGLE)


def _one_line(text):
    return " ".join((text or "").split()).replace("|", "\\|")


def _entries(thing, section):
    return {one.arg_name: one.description for one in _described(thing).params if one.args[0] == section}


def _table(heading, entries):
    rows = [f"| `{name}` | {_one_line(text)} |" for name, text in entries.items()]
    return ["\n".join([f"| {heading} | Meaning |", "|---|---|", *rows])] if rows else []


def _parameters(function):
    given = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    return [one.replace(annotation=one.empty) for one in given]


def _text(thing):
    described = _described(thing)
    return [part for part in (described.short_description, described.long_description) if part]


def _call(name, function):
    return [f"`{name}{inspect.Signature(_parameters(function))}`"]


def _function(level, name, function):
    returned, kind = _described(function).returns, inspect.signature(function).return_annotation
    gives = returned.description if returned else None
    if getattr(kind, "__name__", None) in imdpbridge.__all__:
        gives = f"[`{kind.__name__}`](#{kind.__name__.lower()})."
    return [
        f"{level} {name}",
        *_call(name, function),
        *_text(function),
        *_table("Argument", _entries(function, "param")),
        *([f"Returns: {gives}"] if gives else []),
    ]


def _members(kind):
    return {name: member for name, member in vars(kind).items() if name == "__call__" or not name.startswith("_")}


def _methods(kind):
    members = _members(kind).items()
    return {name: getattr(kind, name) for name, one in members if isinstance(one, FunctionType | classmethod)}


def _attributes(kind):
    computed = {
        name: one.__doc__ for name, one in _members(kind).items() if isinstance(one, property | cached_property)
    }
    return _entries(kind, "attribute") | computed


def _class(name, kind):
    blocks = [f"## {name}", *(_call(name, kind) if name in CONSTRUCTED else []), *_text(kind)]
    blocks += [*_table("Argument", _entries(kind, "param")), *_table("Attribute", _attributes(kind))]
    for method, function in _methods(kind).items():
        blocks += _function("###", f"{name}.{method}", function)
    return blocks


def _public():
    things = {name: getattr(imdpbridge, name) for name in imdpbridge.__all__}
    return dict(sorted(things.items(), key=lambda item: inspect.isclass(item[1])))


def text():
    blocks = [OPENING.rstrip()]
    for name, thing in _public().items():
        blocks += _class(name, thing) if inspect.isclass(thing) else _function("##", name, thing)
    return "\n\n".join(blocks) + "\n"


def undocumented():
    """Arguments and attributes that no docstring describes, and descriptions of arguments that do not exist."""
    missing = []
    for name, thing in _public().items():
        functions = {name: thing} if name in CONSTRUCTED or not inspect.isclass(thing) else {}
        if inspect.isclass(thing):
            functions |= {f"{name}.{method}": function for method, function in _methods(thing).items()}
            described = {key for base in thing.__mro__ for key, text in _attributes(base).items() if text}
            fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
            missing += [f"{name}.{field}" for field in fields if field[0] != "_" and field not in described]
        for title, function in functions.items():
            listed = {key.lstrip("*") for key in _entries(function, "param")}
            missing += [f"{title}({key})" for key in listed ^ {one.name for one in _parameters(function)}]
    return missing
