# Written by imdpbridge. It needs stormpy 2 alone, and writes the value of each state for `imdpbridge map`.
import json
from pathlib import Path

import stormpy

# Guarantee on the real system: sound: the model's bounds hold, given the stated dynamics.
# Assumes: The system is exactly the stated model.
# Assumes: Nothing is assumed of a run once it has left the domain.
# That is for `imdpbridge check`, and for the lower and upper ends of exported properties with step bounds.
# Unbounded values from PRISM or Storm come with no proof, and other formulas need not be bounds.
HERE = Path(__file__).parent
MODEL = HERE / 'model.prism'
PROPERTIES = HERE / 'model.storm.props'
VALUES = HERE / 'model.storm.json'
# For each property, whether the intervals are resolved with the strategy or against it.
MODES = {'lower_1': 'robust', 'upper_1': 'cooperative', 'lower_2': 'cooperative', 'upper_2': 'robust'}
# Storm has no LTL on interval models, so such a property is checked on the product with its automaton.
# An average or a discounted reward has no mode, and is checked on a copy with numbers in place of intervals.
PRODUCTS = {}
# For each bound at a start, the property that it comes from, and the filter and the label that take it there.
STARTS = {'lower_1_start_gate': ('lower_1', 'min', 'start_gate'), 'upper_1_start_gate': ('upper_1', 'max', 'start_gate'), 'lower_2_start_gate': ('lower_2', 'min', 'start_gate'), 'upper_2_start_gate': ('upper_2', 'max', 'start_gate'), 'lower_1_start_yard': ('lower_1', 'min', 'start_yard'), 'upper_1_start_yard': ('upper_1', 'max', 'start_yard'), 'lower_2_start_yard': ('lower_2', 'min', 'start_yard'), 'upper_2_start_yard': ('upper_2', 'max', 'start_yard')}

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
draft.write_text(json.dumps({"format": "imdpbridge-storm-values", "version": 1, "values": found}))
draft.replace(VALUES)
print("Wrote", ascii(str(VALUES)), "with", ", ".join(found))
