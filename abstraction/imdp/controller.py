"""A strategy as a controller to ship: a lookup table, written as one C99 file or as dtControl's CSV."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from abstraction.imdp.automaton import Tracker
from abstraction.runtime.arrays import Column, Floats, Ints, Mask, cartesian_product
from abstraction.runtime.errors import InputError, clipped
from abstraction.runtime.files import JsonObject, Outputs
from abstraction.space.grid import Grid, discrete_axes
from abstraction.space.modes import Inputs

# In all C text here, $ stands before a name that gets the prefix.
_FILE = """\
/* A strategy, written by imdpbridge.
 *
 * $action gives the number of the action in the state x, which has these entries:
{axes}
 * {usage}
 * It gives -1, and leaves *memory as it is, for any other arguments.
 */
#include <float.h>
#include <stdint.h>

#if DBL_MANT_DIG < 53 || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The strategy needs doubles of 64 bits, and comparisons that allow for NaN (no -ffast-math)."
#endif

/* Copy these declarations to where you call it. */
int $action(const double *x, int step, int *memory);
{declarations}

/* Real numbers are in hexadecimal, which every compiler reads exactly. */
{tables}

/* The cell of x, or -1. A cell holds its lower edges, and the last along an axis its upper edge too. */
static long $locate(const double *x, const double *edges, const long *shape)
{{
    long cell = 0;
    for (int axis = 0; axis < {dimension}; axis++) {{
        const long cells = shape[axis];
        const double value = $wraps[axis] && x[axis] >= edges[cells] ? edges[0] : x[axis];
        long low = 0, high = cells;
        if (!(x[axis] >= edges[0] && x[axis] <= edges[cells])) return -1;
        while (high - low > 1) {{
            const long middle = low + (high - low) / 2;
            if (value >= edges[middle]) low = middle;
            else high = middle;
        }}
        cell = cell * cells + low;
        edges += cells + 1;
    }}
    return cell;
}}

int $action(const double *x, int step, int *memory)
{{
    static const long shape[] = {shape};
    const long cell = x ? $locate(x, $edges, shape) : -1;
    if (cell < 0 || step < 0) return -1;
{body}
}}
"""
_ON_A_VALUE = """\
    const double off_{at} = x[{at}] - $values_{at}[cell / {stride} % {count}];
    if (off_{at} < -{tolerance} || off_{at} > {tolerance}) return -1;
"""
_BY_MEMORY = """\
    static const long box_shape[] = {shape};
    if (!memory || *memory < 0 || *memory >= {states}) return -1;
    *memory = (int)$next[*memory][$letters[$locate(x, $box_edges, box_shape)]];
    return (int)$table[*memory < {live} ? *memory : 0][cell];"""

# Of the largest edge. dtControl cannot put a threshold between numbers that only round-off keeps apart.
_LEAST_GAP = 1e-12

SUFFIXES = (".c", ".csv")


@dataclass(frozen=True, eq=False, kw_only=True)
class LookupTable:
    """`actions` has positions among the `names`, shape (rows, cells).

    There is a row for each live state of the `tracker`, or else for each of the `steps`, or else one.
    """

    grid: Grid
    wraps: Mask
    steps: int | None
    tracker: Tracker | None
    actions: Ints
    names: tuple[str, ...]
    inputs: Inputs | None

    @property
    def input_values(self) -> list[list[float]]:
        """The inputs of each action, or nothing if there are none."""
        return [self.inputs.of(name).tolist() for name in self.names] if self.inputs else []


def _quoted(text: str) -> str:
    """A string literal of the text's UTF-8. It has no mark that could end it or a comment, or start a trigraph."""
    raw = text.encode(errors="backslashreplace")
    return '"' + re.sub(rb"[^\w =,.+-]", lambda byte: b"\\%03o" % ord(byte[0]), raw).decode() + '"'


def _type_of(values: Column) -> str:
    """The C type of the entries. For integers it is the smallest that holds them."""
    if values.dtype.kind in "iu":
        return f"uint_least{8 * np.min_scalar_type(values.max()).itemsize}_t"
    return "double" if values.dtype.kind == "f" else "char *const"


def _declaration(name: str, values: Column) -> str:
    return f"const {_type_of(values)} ${name}" + "".join(f"[{size}]" for size in values.shape)


def _initialiser(values: Column, indent: str = "") -> str:
    inner = indent + "    "
    if values.ndim > 1:
        lines = [_initialiser(row, inner) for row in values]
    else:
        entries = list(map(float.hex if values.dtype.kind == "f" else str, values.tolist()))
        width = 32 if values.dtype.kind in "iu" else 4
        lines = [", ".join(entries[at : at + width]) for at in range(0, len(entries), width)]
        if len(lines) == 1:
            return "{" + lines[0] + "}"
    return "{\n" + ",\n".join(inner + line for line in lines) + "\n" + indent + "}"


def _axis_comment(table: LookupTable, at: int) -> str:
    low, high = table.grid.domain[at].tolist()
    span = f"from {low!r} to {high!r}" + ", which are the same point" * bool(table.wraps[at])
    if axis := discrete_axes(table.grid).get(at):
        named = [f"{number} for {_quoted(name)}" for number, name in enumerate(axis.names)]
        span = "one of " + ", ".join(named or map(repr, axis.values))
    return f" *   x[{at}] is {_quoted(table.grid.axes[at])}: {span}"


def _choice(table: LookupTable) -> tuple[str, str, dict[str, Column]]:
    """How to pass the step and the memory, the statements that end the function, and the further tables they read."""
    if tracker := table.tracker:
        memory, boxes = tracker.memory, tracker.boxes or table.grid
        return (
            "Set *memory to 0 before a run, and call it once on each state in turn. The step is 0 or more.",
            _BY_MEMORY.format(states=len(memory.table), live=memory.live, shape=_initialiser(np.array(boxes.shape))),
            {"box_edges": np.concatenate(boxes._firsts), "letters": memory.letters, "next": memory.table},
        )
    if table.steps is None:
        usage, choice = "The step is 0 or more", "(int)$table[0][cell]"
    else:
        usage, choice = f"The step is 0 to {table.steps - 1}", f"step < {table.steps} ? (int)$table[step][cell] : -1"
    return f"{usage}. The memory is not used, and may be null.", f"    (void)memory;\n    return {choice};", {}


def source_text(table: LookupTable, prefix: str) -> str:
    """The C file, in which every name starts with the `prefix`."""
    if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", prefix):
        raise InputError(f"The name {clipped(prefix)} will not do in C. Use a letter, then letters, digits or _.")
    grid, (usage, choice, further) = table.grid, _choice(table)
    public = {"action_names": np.array(list(map(_quoted, table.names)))}
    if table.inputs:
        public["input_names"] = np.array(list(map(_quoted, table.inputs.names)))
        public["inputs"] = np.array(table.input_values)
    private = {"edges": np.concatenate(grid._firsts), "wraps": table.wraps.astype(int), **further}
    checks = ""
    for at, axis in discrete_axes(grid).items():
        private[f"values_{at}"] = np.array(axis.values)
        stride, tolerance = math.prod(grid.shape[at + 1 :]), axis.tolerance.hex()
        checks += _ON_A_VALUE.format(at=at, stride=stride, count=grid.shape[at], tolerance=tolerance)
    tables = [
        f"{'' if name in public else 'static '}{_declaration(name, values)} = {_initialiser(values)};"
        for name, values in (public | private | {"table": table.actions}).items()
    ]
    return _FILE.format(
        axes="\n".join(_axis_comment(table, at) for at in range(len(grid.axes))),
        usage=usage,
        declarations="\n".join(f"extern {_declaration(*entry)};" for entry in public.items()),
        tables="\n".join(tables),
        shape=_initialiser(np.array(grid.shape)),
        dimension=len(grid.axes),
        body=checks + choice,
    ).replace("$", f"{prefix}_")


def _coordinates(edges: Floats) -> Floats:
    """Points in each interval, such that each inner edge is half way between two. That is where a tree splits.

    They are the centres, and beside a narrower interval the mirror image of its centre.
    """
    blur = _LEAST_GAP * np.abs(edges).max()
    edges = edges[np.append(True, np.diff(edges) > blur)]
    widths = np.diff(edges)
    growth = np.diff(widths)
    mirrored = edges[1:-1] + np.sign(growth) * np.minimum(widths[:-1], widths[1:]) / 2
    return np.union1d(edges[:-1] + widths / 2, mirrored[np.abs(growth) > blur])


def _points(table: LookupTable) -> Floats:
    """Points in each part of the domain in which neither the cell nor the memory's letter changes."""
    grid, discrete = table.grid, discrete_axes(table.grid)
    boxes = (table.tracker and table.tracker.boxes) or grid
    return cartesian_product(
        [
            np.array(discrete[at].values) if at in discrete else _coordinates(np.union1d(*edges))
            for at, edges in enumerate(zip(grid.edges, boxes.edges, strict=True))
        ]
    )


def _state_columns(table: LookupTable) -> list[str]:
    return [*table.grid.axes, *(["memory"] if table.tracker else ["step"] if table.steps else [])]


def csv_lines(table: LookupTable) -> Iterator[str]:
    """The state, then the step or the memory; the action's number or its inputs, then the next memory."""
    points, tracker = _points(table), table.tracker
    states, cells = [",".join(map(repr, point)) for point in points.tolist()], table.grid.locate(points)
    # From integers in several action columns, dtControl writes C that does not compile.
    outputs = table.input_values or [[float(number) if tracker else number] for number in range(len(table.names))]
    actions = [",".join(map(repr, row)) for row in outputs]
    yield f"#NON-PERMISSIVE\n#BEGIN {len(_state_columns(table))} {len(outputs[0]) + bool(tracker)}\n"
    if tracker:
        places = (tracker.boxes or table.grid).locate(points)
        for memory in range(len(tracker.memory.table)):
            following = tracker.after(memory, places)
            chosen = table.actions[tracker.row(following), cells]
            for state, action, after in zip(states, chosen, following, strict=True):
                yield f"{state},{memory},{actions[action]},{after}.0\n"
    else:
        for step in range(table.steps or 1):
            column = f",{step}" if table.steps else ""
            for state, action in zip(states, table.actions[step, cells], strict=True):
                yield f"{state}{column},{actions[action]}\n"


def configuration_text(table: LookupTable) -> str:
    """The names of the columns and actions. dtControl shows those of actions only where all outputs are integers."""
    content: JsonObject = {"x_column_names": _state_columns(table), "action_names": table.names}
    if not (table.inputs or table.tracker):
        content |= {"y_column_types": {"categorical": [0]}, "y_category_names": {0: table.names}}
    return json.dumps(content, indent=1) + "\n"


def write_controller(table: LookupTable, path: Path, name: str | None, force: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a strategy is exported as .c, for a C compiler, or as .csv, for dtControl.")
    texts: dict[Path, Iterable[str]]
    if path.suffix.lower() == ".c":
        texts = {path: [source_text(table, "imdpbridge" if name is None else name)]}
    elif name is None:
        beside = path.with_name(f"{path.stem}_config.json")
        texts = {path: csv_lines(table), beside: [configuration_text(table)]}
    else:
        raise InputError(f"{path}: a name is the prefix in a .c file, and dtControl's table has no use for one.")
    outputs = Outputs(path.parent, "controller", lambda _: False, force)
    outputs.require_free(texts)
    with outputs.writing() as staging:
        for file, lines in texts.items():
            with staging.draft(file).open("w", encoding="ascii", newline="") as draft:
                draft.writelines(lines)
