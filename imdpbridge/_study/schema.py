"""The keys of a study, and what each may hold."""

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import ErrorDetails

from abstraction.expressions.network import Network
from abstraction.expressions.tree import Expression
from abstraction.methods.table import METHODS
from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.runtime.limits import MAX_SAMPLES
from abstraction.space.grid import DiscreteAxis, named_values
from checkers.settings import MAX_BUDGET

VERSION = 1
_SAMPLING_METHODS = tuple(name for name, method in METHODS.items() if method.takes_samples)
if TYPE_CHECKING:
    MethodName = str
    SamplingMethodName = str
else:
    MethodName, SamplingMethodName = Literal[tuple(METHODS)], Literal[_SAMPLING_METHODS]


def _whole(value: object) -> object:
    """A whole float as an integer, since TOML reads 1e7 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _ordered(strictly: bool) -> Callable[[list[float]], list[float]]:
    def check(pair: list[float]) -> list[float]:
        if len(pair) != 2 or pair[0] > pair[1] or (strictly and pair[0] == pair[1]):
            raise ValueError("expected [low, high], with low below high")
        return pair

    return check


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _as_range(value: object) -> object:
    return value if isinstance(value, list) else [value, value]


def _for_each_method(value: object) -> object:
    return value if isinstance(value, dict) else dict.fromkeys(_SAMPLING_METHODS, value)


def _or_text(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    """A text as it is, or else the validated value. A union of types would give less plain messages."""
    return value if isinstance(value, str) else validate(value)


def _or_table(value: object, validate: ValidatorFunctionWrapHandler) -> object:
    """A table as it is, to be checked against the axes, the inputs or the actions, or else the validated value."""
    return value if isinstance(value, dict) else validate(value)


def _as_name(value: object) -> object:
    return f"{value:g}" if isinstance(value, int | float) and not isinstance(value, bool) else value


def _discrete_values(values: list[Any]) -> list[Any]:
    are_names = all(isinstance(one, str) and 0 < len(one.strip()) <= 200 for one in values)
    if not (are_names or all(type(one) in (int, float) and abs(one) <= 1e15 for one in values)):
        raise ValueError("expected either names or finite numbers")
    if len({one if are_names else f"{one + 0.0:.12g}" for one in values}) < len(values):
        raise ValueError("expected each value once")
    return values


Number = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
Edge = Annotated[float, Field(ge=-np.inf)]
Positive = Annotated[Number, Field(gt=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Whole = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Count = Annotated[int, Field(ge=1, le=MAX_SAMPLES), BeforeValidator(_whole)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
Range = Annotated[list[Number], AfterValidator(_ordered(strictly=True))]
RangeOrValue = Annotated[list[Number], AfterValidator(_ordered(strictly=False))]
Box = dict[str, Annotated[list[Edge], AfterValidator(_ordered(strictly=True))]]
PerAxis = Annotated[list[Positive], BeforeValidator(_listed)]
Lags = Annotated[Annotated[Whole, Field(le=1000)], WrapValidator(_or_text)]
PastTable = dict[str, object]
Rates = Annotated[list[Annotated[Number, Field(ge=0)]], BeforeValidator(_listed)]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class AxisTable(_Table):
    range: Range | None = None
    edge: Literal["leave", "wrap", "clip"] = "leave"
    previous: Name | None = None
    values: Annotated[list[Any], Field(min_length=1, max_length=10_000), AfterValidator(_discrete_values)] | None = None

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> "AxisTable":
        if (self.range is None) == (self.values is None):
            raise ValueError("expected either a range, or the values of a discrete axis")
        if self.values and (self.edge != "leave" or self.previous):
            raise ValueError("a discrete axis takes neither edge nor previous")
        return self

    def discrete(self) -> DiscreteAxis | None:
        return DiscreteAxis.of(self.values) if self.values else None

    def ends(self) -> list[float]:
        axis = self.discrete()
        return axis.edges[[0, -1]].tolist() if axis else self.range or []


class InputTable(_Table):
    range: Range | None = None
    levels: Annotated[Count, Field(le=10_000)] | None = None
    values: Annotated[list[Number], Field(min_length=1)] | None = None


def _under(key: str) -> BeforeValidator:
    """A validator that lets a table be written as the value of that key alone."""
    return BeforeValidator(lambda value: value if isinstance(value, dict | BaseModel) else {key: value})


class NetworkTable(_Table):
    file: Any
    output: str | None = None


class GridTable(_Table):
    cells: Annotated[list[Count], BeforeValidator(_listed)] | None = None
    width: PerAxis | None = None
    error: Fraction | None = None
    edges: dict[str, list[Number]] | None = None


class ModelTable(_Table):
    A: Any = None
    B: Any = None
    b: Any = None
    mean: Any = None
    next: dict[str, Any] | None = None
    error: dict[str, Any] | None = None
    slope: Any = None
    curvature: Any = None
    covariance: Any = None
    noise: Any = None
    weight: Annotated[float, Field(gt=0, le=1), WrapValidator(_or_text), WrapValidator(_or_table)] = 1.0


class SystemTable(_Table):
    actions: Annotated[list[Annotated[Name, BeforeValidator(_as_name)]], Field(min_length=1)] | None = None
    inputs: Annotated[dict[Name, Annotated[InputTable, _under("values")]], Field(min_length=1)] | None = None
    simulator: Any = None
    controller: Any = None
    depends_on: dict[str, list[str]] | None = None
    data: Any = None
    columns: dict[str, Any] | None = None
    ignore: Annotated[list[str], BeforeValidator(_listed)] | None = None
    missing: Annotated[list[Annotated[Edge, WrapValidator(_or_text)]], BeforeValidator(_listed)] | None = None
    skip: Annotated[list[Count], BeforeValidator(_listed)] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    model: Annotated[list[ModelTable], BeforeValidator(_listed), Field(min_length=1)] | None = None


class AbstractionTable(_Table):
    method: MethodName | None = None
    source: Literal["simulator", "data"] | None = None
    samples: Annotated[dict[SamplingMethodName, Count], BeforeValidator(_for_each_method)] = {}
    width: Positive | None = None
    confidence: Annotated[float, Field(ge=0.5, lt=1)] = 0.95
    mean: Any = "auto"
    history: Lags = cast(int, "auto")
    bandwidth: Any = None
    kernel: str = "gaussian"
    bootstrap: Annotated[Whole, Field(le=100_000)] | None = None
    rule: Literal["binomial", "chebyshev"] = "binomial"
    error: Fraction | None = None
    sharpen: bool = True
    form: Literal["auto", "flat", "staged"] = "auto"
    entries: Count | None = None
    budget: Annotated[float, Field(gt=0, le=MAX_BUDGET)] = 25.0
    run_steps: Count | None = None
    start_runs: Annotated[Whole, Field(le=MAX_SAMPLES)] | None = None


class LipschitzTable(_Table):
    bound: Rates | None = None
    variation: Rates | None = None
    slope: Any = None
    curvature: Any = None
    samples: Annotated[Count, Field(ge=100)] = 60_000
    repeats: Annotated[Count, Field(le=10_000)] | None = None
    density_bound: Positive | None = None
    third_derivative_bound: Positive | None = None
    state: dict[str, RangeOrValue] = {}
    next_state: dict[str, RangeOrValue] = {}
    edges: Literal["pad", "correct", "printed"] | None = None
    bandwidth_scale: PerAxis | None = None
    depends_on: dict[str, Annotated[list[str], Field(min_length=1)]] | None = None


class StudyTable(_Table):
    version: Count = VERSION
    property: Annotated[list[str], BeforeValidator(_listed)] | None = None
    seed: Whole = 0
    outside: Literal["absorbing", "unknown"] = "unknown"
    constants: dict[Name, Annotated[RangeOrValue, BeforeValidator(_as_range)]] = {}
    networks: dict[Name, Annotated[NetworkTable, _under("file")]] = {}
    definitions: dict[Name, Any] = {}
    state: Annotated[dict[Name, Annotated[AxisTable, _under("range")]], Field(min_length=1)]
    grid: GridTable | None = None
    regions: dict[Name, Annotated[list[Box], BeforeValidator(_listed), WrapValidator(_or_text)]] = {}
    starts: dict[Name, dict[str, Annotated[RangeOrValue, BeforeValidator(_as_range), WrapValidator(_or_table)]]] = {}
    rewards: dict[Name, Any] = {}
    system: SystemTable
    abstraction: AbstractionTable = AbstractionTable()
    lipschitz: LipschitzTable = LipschitzTable()
    _defined: dict[str, Expression | Network] = PrivateAttr(default_factory=dict)  # Once they are read.

    def read_networks(self) -> dict[str, Network]:
        return {name: one for name, one in self._defined.items() if isinstance(one, Network)}

    def fixed_constants(self) -> dict[str, float]:
        return {name: low for name, (low, high) in self.constants.items() if low == high}

    def uncertain_constants(self) -> dict[str, tuple[float, float]]:
        return {name: (low, high) for name, (low, high) in self.constants.items() if low < high}

    def ranges(self) -> dict[str, list[float]]:
        return {name: axis.ends() for name, axis in self.state.items()}

    def discrete(self) -> dict[int, DiscreteAxis]:
        return {at: own for at, axis in enumerate(self.state.values()) if (own := axis.discrete())}

    def continuous(self) -> list[str]:
        return [name for name, axis in self.state.items() if not axis.values]

    def known(self) -> dict[str, float | Expression | Network]:
        """What an expression may name besides variables: discrete values, fixed constants, definitions and networks."""
        return {**named_values(self.discrete().values()), **self.fixed_constants(), **self._defined}


TABLES: dict[str, type[BaseModel]] = {
    "": StudyTable,
    "grid": GridTable,
    "system": SystemTable,
    "system.model": ModelTable,
    "abstraction": AbstractionTable,
    "lipschitz": LipschitzTable,
}
# What each entry is, in the tables whose keys are names.
_ENTRIES: dict[str, type[BaseModel]] = {"state": AxisTable, "networks": NetworkTable, "system": InputTable}


def plain(value: object, path: tuple[object, ...] = ()) -> Any:
    """Tuples and NumPy values as the lists and numbers that TOML would give. The data is left as it is."""
    if path == ("system", "data") or (path[:2] == ("system", "model") and "noise" in path and path[-1] == "data"):
        return value
    if isinstance(value, Mapping):
        return {key: plain(item, (*path, key)) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [plain(item, (*path, 0)) for item in value] if isinstance(value, list | tuple) else value


def _explained(problem: ErrorDetails) -> str:
    *tables, last = [str(part) for part in problem["loc"] if isinstance(part, str) and part != "[key]"]
    table, key = ".".join(tables), ".".join([*tables, last])
    if tables[:1] == ["state"] and last == "range" and problem["type"] != "missing":
        key = table
    if problem["type"] == "extra_forbidden" and table not in TABLES:
        keys = _ENTRIES[tables[0]].model_fields
        return f"{key} is not a key of a study. {suggest(last, keys)}"
    if problem["type"] == "missing":
        return f"{key} is missing."
    if problem["type"] == "extra_forbidden":
        homes = [
            f"[{name}]" if name else "the top, above all tables" for name, t in TABLES.items() if last in t.model_fields
        ]
        hint = f"It belongs under {' or '.join(homes)}." if homes else suggest(last, TABLES[table].model_fields)
        return f"{key} is not a key of a study. {hint}"
    if problem["type"] == "literal_error" and isinstance(problem["input"], str):
        choices = re.findall(r"'(.*?)'", problem["ctx"]["expected"])
        return f"{key} cannot be {clipped(problem['input'])}. {suggest(problem['input'], choices)}"
    if problem["type"] == "value_error":
        reason = problem["ctx"]["error"]
    elif problem["type"] in ("model_type", "dict_type"):
        reason = "expected a table"
    else:
        reason = problem["msg"].replace("Input should be", "expected")
    return f"{key}: {reason}. Found {repr(problem['input'])[:60]}."


def _as_numbers(place: object, axes: Mapping[str, DiscreteAxis], key: str, as_cells: bool) -> object:
    """A start or a box, with a range for what it says of each discrete axis: of its values, or of their cells."""
    if isinstance(place, list):
        return [_as_numbers(one, axes, key, as_cells) for one in place]
    if not isinstance(place, dict):
        return place
    ranges = {}
    for name in axes.keys() & place.keys():
        axis, given = axes[name], place[name]
        if type(given) in (str, int, float):
            given = [axis.number_of(given, f"{key}.{name}")] * 2
        if not (isinstance(given, list) and len(given) == 2 and all(type(end) in (int, float) for end in given)):
            raise InputError(f"{key}.{name}: expected a value of that axis, or [low, high]. Found {repr(given)[:60]}.")
        if not (held := [at for at, value in enumerate(axis.values) if given[0] <= value <= given[1]]):
            raise InputError(f"{key}.{name}: that axis has no value from {given[0]:g} to {given[1]:g}.")
        ends = axis.edges[[held[0], held[-1] + 1]] if as_cells else np.take(axis.values, [held[0], held[-1]])
        ranges[name] = ends.tolist()
    return place | ranges


def _with_numbers(content: Mapping[str, Any]) -> Mapping[str, object]:
    """The keys with numbers for the discrete values that starts and regions name. A bad axis is reported later."""
    axes, numbered = {}, {}
    for name, given in content["state"].items() if isinstance(content.get("state"), dict) else ():
        if isinstance(given, dict) and "values" in given:
            try:
                axes[name] = cast(DiscreteAxis, AxisTable.model_validate(given).discrete())
            except ValidationError:
                return {key: value for key, value in content.items() if key not in ("starts", "regions")}
    axes = {name: axis for name, axis in axes.items() if axis}
    for key in (key for key in ("starts", "regions") if axes and isinstance(content.get(key), dict)):
        numbered[key] = {
            name: _as_numbers(own, axes, f"{key}.{name}", key == "regions") for name, own in content[key].items()
        }
    return {**content, **numbered}


def validate(content: Mapping[str, object]) -> StudyTable:
    version = content.get("version", VERSION)
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"version is {version}, and this release reads studies up to {VERSION}. Upgrade imdpbridge.")
    try:
        return StudyTable.model_validate(_with_numbers(content))
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to report.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_explained(problems[0])) from None
