"""[networks] and [definitions]: the names that a study adds to the language of its expressions."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from abstraction.expressions.network import Network
from abstraction.expressions.onnx_file import read_network
from abstraction.expressions.tree import FUNCTIONS, Apply
from abstraction.runtime.errors import InputError
from abstraction.runtime.limits import MAX_DEFINITION_DEPTH, require_at_most
from abstraction.space.grid import named_values
from checkers.logic.parser import parse_definition
from imdpbridge._study.functions import resolve_path
from imdpbridge._study.means import RESERVED, names_in
from imdpbridge._study.schema import NetworkTable, StudyTable


def _check_names(table: StudyTable) -> None:
    taken = {*table.state, *(table.system.inputs or ()), *table.constants, *named_values(table.discrete().values())}
    for key, names in (("networks", table.networks), ("definitions", table.definitions)):
        for name in names:
            if not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
                raise InputError(f"{key}.{name}: an expression cannot name that. Use letters, digits and _.")
            if name in (*RESERVED, *FUNCTIONS):
                raise InputError(f"{key}.{name}: that name has a meaning. Choose another.")
            if name in taken:
                raise InputError(f"{key}.{name} has the name of an axis, a value, an input, a constant or a network.")
        taken |= names.keys()


def _network(name: str, given: NetworkTable, folder: Path) -> Network:
    if not isinstance(given.file, str | Path):
        raise InputError(f"networks.{name}: expected the path of an ONNX file. Found {repr(given.file)[:60]}.")
    try:
        return read_network(resolve_path(given.file, folder), given.output)
    except InputError as error:
        raise InputError(f"networks.{name}: {error}") from None


def _in_order(texts: Mapping[str, object]) -> list[str]:
    """The names of the definitions, each after those that it uses."""
    uses = {name: sorted(names_in(text) & texts.keys()) for name, text in texts.items()}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        first, *others = reversed(error.args[1])
        raise InputError(f"definitions go in a circle: {first} uses {', which uses '.join(others)}.") from None


def define(table: StudyTable, folder: Path, networks: Mapping[str, Network]) -> None:
    """Adds the table's networks and definitions to the names that it knows. Those among `networks` need no file."""
    _check_names(table)
    for name, given in table.networks.items():
        table._defined[name] = networks.get(name) or _network(name, given, folder)
    variables = [*table.state, *(table.system.inputs or ()), *table.uncertain_constants()]
    for name in _in_order(table.definitions):
        written, key = table.definitions[name], f"definitions.{name}"
        if not isinstance(written, str | int | float):
            raise InputError(f'{key}: expected a number, or an expression such as "x^2". Found {repr(written)[:60]}.')
        text = str(written).lower() if isinstance(written, bool) else str(written)
        table._defined[name] = expression = parse_definition(text, variables, key, table.known())
        depth = expression.depth if isinstance(expression, Apply) else 0
        require_at_most(depth, MAX_DEFINITION_DEPTH, f"{key}: the depth, with the definitions that it uses,")
