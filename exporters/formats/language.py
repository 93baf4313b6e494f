"""The PRISM language: written here, and read through stormpy."""

import json
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from abstraction.imdp import IMDP, OUTSIDE, choice_actions, transitions_of, with_rows
from abstraction.runtime.arrays import Ints, Mask, offsets_of, ranges
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging, read_text
from abstraction.runtime.limits import MAX_FILE_BYTES, require_memory
from abstraction.transitions import Transitions
from exporters.formats import umb_reader
from exporters.formats.text_rows import text_rows, weave
from exporters.names import MODULE, STATE_VARIABLE, FileNames
from exporters.storm_bridge import import_stormpy, storm_errors
from exporters.zeros import LIFT, lifted_entries

_PARSER_BYTES_PER_CHARACTER = 40


def _either(terms: list[str]) -> str:
    """Long disjunctions are nested in halves, since a flat one overflows PRISM's stack."""
    if len(terms) <= 16:
        return " | ".join(terms) or "false"
    return f"({_either(terms[: len(terms) // 2])})\n  | ({_either(terms[len(terms) // 2 :])})"


def _states(mask: Mask) -> str:
    runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    s = STATE_VARIABLE
    return _either([f"{s}={a}" if b == a + 1 else f"({s}>={a} & {s}<={b - 1})" for a, b in runs])


def _header(model: IMDP, names: FileNames, lift: bool) -> str:
    # Users' text goes through json.dumps, which keeps it on one line and in ASCII.
    lines = [f"An interval MDP of {model.states} states, written by imdpbridge. Every state is initial."]
    if grid := model.grid:
        strides = np.cumprod([1, *grid.shape[:0:-1]])[::-1]
        index = " + ".join(f"{stride}*i{axis}".removeprefix("1*") for axis, stride in enumerate(strides, 1))
        lines.append(f"State {STATE_VARIABLE} = {index} is the cell with these indices, counted from 0:")
        for number, (axis, edges) in enumerate(zip(grid.axes, grid.edges, strict=True), 1):
            shown = [f"{edge:.12g}" for edge in edges]
            listed = ", ".join(shown if len(shown) <= 24 else [*shown[:3], "...", *shown[-2:]])
            lines.append(f"  i{number} along {json.dumps(axis)}, {len(edges) - 1} cells with edges {listed}")
        lines.append(f"State {grid.size} is outside the domain, and absorbs.")
        if (exits := int(np.sum(model.labels.get(OUTSIDE, 0))) - 1) > 0:
            lines.append(f"The {exits} after it are outside too, in the regions that their labels name.")
    if names.unknown:
        lines.append(f'In "{names.unknown}" states a run fails for a lower bound, and succeeds for an upper.')
    lines += [
        f'"{safe}" marks the cells that lie partly in "{names.labels[name]}".' for name, safe in names.cut.items()
    ]
    lines += [f"{safe} stands for {json.dumps(name)}." for name, safe in names.renamed.items()]
    if lift and lifted_entries(model):
        lines.append(f"A lower bound of {LIFT} stands for 0, which PRISM refuses.")
    return "".join(f"// {line}\n" for line in lines)


def write(model: IMDP, path: Path, staging: Staging, lift: bool) -> None:
    names, s = FileNames.of(model), STATE_VARIABLE
    with staging.draft(path).open("wb") as file:
        opening = f"\nmdp\n\nmodule {MODULE}\n  {s} : [0..{max(model.states - 1, 1)}];\n\n"
        file.write((_header(model, names, lift) + opening).encode())
        for state, _, action, targets, intervals in text_rows(model, names, lift):
            updates = weave(b"\n    + [", intervals, f"]:({s}'=".encode(), targets, b")")
            file.write(b"  [%b] %b=%d ->%b;\n" % (action, s.encode(), state, updates.replace(b"+", b" ", 1)))
        # Without this, unreachable states are dropped and the rest renumbered.
        file.write(f"endmodule\n\ninit {'true' if model.states > 1 else f'{s}=0'} endinit\n\n".encode())
        for name, mask in names.file_labels(model).items():
            file.write(f'label "{name}" = {_states(mask)};\n'.encode())


def _reordered(model: IMDP, order: Ints) -> IMDP:
    """State i of the result is state order[i]. Upper bounds go up a digit, since Storm rounded them down."""
    old = transitions_of(model)
    counts = np.diff(old.choice_offsets)[order]
    choices = ranges(old.choice_offsets[order], counts)
    offsets, targets, lower, upper = old.rows(choices)
    table = Transitions.from_sparse(
        offsets_of(counts), offsets, np.argsort(order)[targets], lower, np.nextafter(upper, 1.0 * (upper > 0))
    )
    return replace(
        with_rows(model, table, choice_actions(model)[choices]),
        labels={name: mask[order] for name, mask in model.labels.items()},
        initial=model.initial[order],
    )


def read(path: Path) -> IMDP:
    """States are numbered as PRISM numbers them: sorted by the values of their variables."""
    with tempfile.TemporaryDirectory() as folder:
        clean, packed = Path(folder, "model.prism"), Path(folder, "model.umb")
        try:
            order = _convert(path, clean, packed)
            return _reordered(umb_reader.read(packed), order)
        except InputError as error:
            raise InputError(str(error).replace(str(clean), str(path)).replace(str(packed), str(path))) from None


def _convert(path: Path, clean: Path, packed: Path) -> Ints:
    """Have Storm build the program and write it as UMB. Returns its states in PRISM's order."""
    stormpy = import_stormpy(f"Reading {path}")
    text = read_text(path, MAX_FILE_BYTES)
    require_memory(_PARSER_BYTES_PER_CHARACTER * len(text), f"Parsing {path}", "Use a UMB file.")
    with storm_errors(InputError, f"{path}: Storm cannot read it"):
        clean.write_text(text, encoding="utf-8")
        program = stormpy.parse_prism_program(str(clean), prism_compatibility=True, simplify=False)
        options = stormpy.BuilderOptions(build_full=True)
        options.set_build_state_valuations(True)
        options.set_build_choice_labels(True)
        # Exact arithmetic, because Storm's doubles can be several digits off in either direction.
        built = stormpy.build_model[stormpy.RationalInterval](program, options=options)
        as_doubles = stormpy.io.UmbExportOptions()
        as_doubles.value_type = stormpy.io.UmbExportValueType.DOUBLE_INTERVAL
        as_doubles.compression = stormpy.io.CompressionMode.NO_COMPRESSION
        stormpy.io.export_to_umb(built, str(packed), options=as_doubles)
        variables = {variable.name: variable for variable in built.state_valuations.get_all_variables()}
        names = [name for name in dict.fromkeys([*_declaration_order(text), *variables]) if name in variables]
        columns = [built.state_valuations.get_values_states(variables[name]) for name in names]
    return np.lexsort(columns[::-1])


def _declaration_order(program: str) -> list[str]:
    """The variables as PRISM orders them: global ones, then by module. Storm keeps no such order."""
    text = re.sub(r"//.*", "", program)
    declaration = r"(\w+)\s*:\s*(?:bool\b|int\b|\[[^],]*\.\.)"
    bodies = dict(re.findall(r"\bmodule\s+(\w+)(.*?)\bendmodule\b", text, re.DOTALL))
    order = re.findall(rf"\bglobal\s+{declaration}", text)
    for body in bodies.values():
        base, renaming = copy.groups() if (copy := re.match(r"\s*=\s*(\w+)(.*)", body, re.DOTALL)) else ("", "")
        renamed = dict(re.findall(r"(\w+)\s*=\s*(\w+)", renaming))
        order += [renamed.get(name, name) for name in re.findall(declaration, bodies.get(base, body))]
    return order
