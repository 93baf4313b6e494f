"""Handing a model to stormpy, and the script that gives an export's values by state."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from string import Template
from types import ModuleType
from typing import NamedTuple

from abstraction.imdp.model import IMDP
from abstraction.runtime.errors import InputError
from abstraction.runtime.files import Staging
from abstraction.runtime.limits import require_memory
from exporters.formats import umb

BYTES_PER_ENTRY = 125  # An allowance for Storm's matrix, and for the copies that loading and checking make.

_MARK = "# Written by imdpbridge."
VALUES_FORMAT = "imdpbridge-storm-values"

_SCRIPT = Template("""$mark It needs stormpy 2 alone, and writes the value of each state for `imdpbridge map`.
import json
from pathlib import Path

import stormpy

${header}HERE = Path(__file__).parent
MODEL = HERE / $model
PROPERTIES = HERE / $properties
VALUES = HERE / $values
# For each property, whether the intervals are resolved with the strategy or against it.
MODES = $modes
# Storm has no LTL on interval models, so such a property is checked on the product with its automaton.
# An average or a discounted reward has no mode, and is checked on a copy with numbers in place of intervals.
PRODUCTS = $products
# For each bound at a start, the property that it comes from, and the filter and the label that take it there.
STARTS = $starts

stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
if MODEL.suffix.lower() == ".umb":
    model = stormpy.build_model_from_umb(str(MODEL))
elif MODEL.suffix.lower() == ".drn":
    model = stormpy.build_model_from_drn[stormpy.Interval](str(MODEL))
else:
    options = stormpy.BuilderOptions(build_full=True)
    options.set_build_state_valuations(True)
    model = stormpy.build_model[stormpy.Interval](stormpy.parse_prism_program(str(MODEL)), options=options)

# Storm numbers the states of a program as it finds them. Their variable s has the number that they had.
numbers = None
if MODEL.suffix.lower() not in (".umb", ".drn"):
    (variable,) = (one for one in model.state_valuations.get_all_variables() if one.name == "s")
    numbers = model.state_valuations.get_values_states(variable)

environment = stormpy.Environment()
environment.solver().min_max().precision = stormpy.Rational(1e-9)
found = {}
for asked in stormpy.parse_properties(PROPERTIES.read_text()):
    name = asked.get_name()
    if name in STARTS:  # It is printed with the property that it comes from, which is then solved only once.
        continue
    mode = getattr(stormpy.UncertaintyResolutionMode, MODES[name].upper(), None)
    formula = asked.get_raw_formula()
    own = stormpy.build_model_from_umb(str(HERE / PRODUCTS[name])) if name in PRODUCTS else model
    result = stormpy.model_checking(own, formula, environment=environment, uncertainty_resolution_mode=mode)
    if formula.is_probability_operator_formula or formula.is_reward_operator_formula:
        values = list(result.get_value_vector())
    else:
        holding = set(result.get_truth_values_vector())
        values = [float(state in holding) for state in range(model.nr_states)]
    for start, (source, operator, label) in STARTS.items():
        if source == name:
            among = [values[state] for state in own.labeling.get_states(label)]
            bound = min(among) if operator in ("min", "forall") else max(among)
            print(start.removeprefix("one_minus_"), "=", 1 - bound if name.startswith("one_minus_") else bound)
    if name in PRODUCTS:  # A state between two steps of a staged model has none.
        values = [values[state] for state in own.initial_states]
        values += [0.0] * (model.nr_states - len(values))
    elif numbers is not None:
        values = [value for _, value in sorted(zip(numbers, values))]
    if name.startswith("one_minus_"):
        name, values = name.removeprefix("one_minus_"), [1 - value for value in values]
    found[name] = values

draft = VALUES.with_name(VALUES.name + ".part")
draft.write_text(json.dumps({"format": "$format", "version": 1, "values": found}))
draft.replace(VALUES)
print("Wrote", ascii(str(VALUES)), "with", ", ".join(found))
""")


class AtStart(NamedTuple):
    """A bound at a start: the filter `operator` of the property `source`, over the states with that `label`."""

    source: str
    operator: str
    label: str


def import_stormpy(purpose: str) -> ModuleType:
    try:
        import stormpy
    except ImportError as error:
        raise InputError(f"{purpose} needs stormpy, which imdpbridge's extra 'storm' installs ({error}).") from None
    if not hasattr(stormpy, "build_model_from_umb") or not stormpy.__version__.startswith("2."):
        raise InputError(f"{purpose} needs stormpy 2: version 1 answers wrongly on lower bounds of 0.")
    # Storm logs to the C-level stdout, which belongs to --json.
    stormpy.developer.set_log_level(stormpy.developer.LogLevel.OFF)
    return stormpy


@contextmanager
def handed_over(model: IMDP, lift: bool) -> Iterator[str]:
    """The name of a file with the model, for Storm to load."""
    require_memory(BYTES_PER_ENTRY * model.entries, "Storm", "The bundled solver needs far less.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.umb")
        with Staging() as staging:
            umb.write(model, path, staging, lift)
        yield str(path)


def script_text(
    model: Path,
    properties: Path,
    values: Path,
    modes: Mapping[str, str],
    products: Mapping[str, Path],
    starts: Mapping[str, AtStart],
    header: str,
) -> str:
    """A stormpy script for the files that lie beside it. Their names go in as literals, whatever they hold.

    The `header` is a comment. It stays off the first two lines, where a comment can name the file's encoding.
    """
    files = {"model": model, "properties": properties, "values": values}
    literals = {key: ascii(path.name) for key, path in files.items()}
    literals["products"] = ascii({name: path.name for name, path in products.items()})
    literals["starts"] = ascii({name: tuple(start) for name, start in starts.items()})
    return _SCRIPT.substitute(literals, mark=_MARK, header=header, format=VALUES_FORMAT, modes=ascii(dict(modes)))
