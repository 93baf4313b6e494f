"""Which column of a log plays which part: by the study's `columns`, by our own names, or by what its name says."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import NamedTuple

from abstraction.runtime.errors import InputError, clipped, suggest
from abstraction.space.grid import DiscreteAxis

DAY = 86_400

_DATE = "date|datum|fecha|datetime|datumzeit|timestamp|zeitstempel|datenum"
_TIME = f"{_DATE}|time|times|timestamps|dates|zeit|uhrzeit|zeitpunkt|tiempo|tijd|tid|elapsed|unixtime|simtime|utc"
_COUNTER = "t|ts|k|step|steps|timestep|schritt|tick|frame|sample|iter|iteration|epoch|temps|tempo|unix|stamp|clock"
_NOT_A_TIME = {"delta", "diff", "dt", "left", "remaining", "to", "until", "since", "zone", "constant", "duration"}
_PARTS = {
    "year": "year|yr|yyyy|yy|jahr|annee|année|año|anno",
    "quarter": "quarter|qtr|quartal",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|tag|jour|dia|día|dayofmonth",
    "doy": "doy|dayofyear|yday|julianday",
}
_UNITS = {
    DAY: "d|days?|tage?|doy",
    3600: "h|hh|hrs?|hours?|stunden?|heure|hora",
    60: "mins?|minutes?|mn",
    1: "s|ss|secs?|seconds?|sekunden?",
    1e-3: "ms|msecs?|millis|milliseconds?",
    1e-6: "us|μs|usecs?|micros|microseconds?",
    1e-9: "ns|nsecs?|nanos|nanosec|nanoseconds?",
}
_SERIES = (
    "ep|episode|run|trial|traj|trajectory|rollout|series|serie|sequence|session|experiment|exp|replicate|rep|seed|"
    "batch|sim|simulation|sensor|station|device|subject|patient|participant|site|symbol|ticker|vehicle|agent|"
    "machine|unit|node|track|lauf|versuch|messreihe"
)
_SERIES_NAME = re.compile(rf"({_SERIES})s?(id|no|nr|num|number|name|index|idx)?|(unique)?id")
_END = "done|terminal|terminated|termination|truncated|truncation|trunc|timeout|timedout|timelimit"
_EPISODE = "(episode|ep|traj|trajectory|rollout)"
# For the row that a flag marks: the names that mean nothing else, and the words that may.
_FLAGS = {
    "last": (
        rf"(is|was|has|next|infos?|timelimit|{_EPISODE})*({_END})|islast(step)?|gameover|endof{_EPISODE}|"
        rf"(is)?{_EPISODE}(end|ended|over|finished|last)",
        f"{_END}|term|terminate|last|end|ended|final|finished|eoe",
    ),
    "first": (
        rf"(is|was|env|{_EPISODE})*reset|isfirst(step)?|(is)?(new|startof){_EPISODE}|(is)?{_EPISODE}(start|begin|first)",
        "reset|restart|first|start|begin",
    ),
}

NO_FLAGS = "If it ends no episodes, name the flags that do, or none: columns = { done = false } under [system]."
# The rows of an episode that a flag may mark, and how many rows later the last row comes.
MARKS = {"last": 0, "first": -1, "before last": 1}
_NOW = r"{0}[(\[{{]?[kt][)\]}}]?|{0}[(\[]n[)\]]"
_NEXT = r"{0}\.?(next|prime|plus|[kt]p1|'|\u2032|\u2019|\^?\+|[(\[{{]?[ktn]\+1[)\]}}]?)|next\.?{0}|next\({0}\)"


class FlagName(NamedTuple):
    """The row of an episode that a flag `marks`. One that `is_negated`, as not_done, does so where it is false."""

    marks: str
    is_sure: bool = True
    is_negated: bool = False


def name_words(title: str) -> list[str]:
    """The words of a column's name in lower case, also where only a capital parts them."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", title))
    return re.findall(r"[^\W_]+", spaced.casefold())


def unit_of(title: str) -> float | None:
    words = name_words(title)
    return next((size for size, names in _UNITS.items() if words and re.fullmatch(names, words[-1])), None)


def is_unit(title: str) -> bool:
    """Whether a title is a unit of time. A lone letter such as h or s is more often a measurement."""
    return len(name_words(title)) == 1 and len(name_words(title)[0]) > 1 and unit_of(title) is not None


def with_minutes(titles: Sequence[str]) -> list[str]:
    """The titles, but "minute" for one such as mm that follows the hour. Elsewhere that is the month."""
    follows_hour = [False, *(is_unit(title) and unit_of(title) == 3600 for title in titles)]
    return [
        "minute" if after and title.casefold() in ("mm", "mi") else title
        for title, after in zip(titles, follows_hour, strict=False)
    ]


def calendar_part(title: str) -> str | None:
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, "".join(name_words(title)))), None)


def trust_in_name(title: str) -> str | None:
    """How surely a title names a time: "sure", "likely" for one such as t, "doubtful" for one such as T, or None."""
    words = name_words(re.sub(r"[(\[].*", "", title))
    stem = "".join(word for word in words if word != "in" and not (len(words) > 1 and unit_of(word)))
    if re.fullmatch(_TIME, stem):
        return "sure"
    if re.fullmatch(_COUNTER, stem):
        is_quantity = stem == "k" or (stem in ("t", "ts") and title[0] == "T" and not unit_of(title))
        return "doubtful" if is_quantity else "likely"
    if any(re.fullmatch(_TIME, word) for word in words) and not _NOT_A_TIME & set(words):
        return "likely"
    return "doubtful" if is_unit(title) else "likely" if calendar_part(title) else None


def is_date_name(title: str) -> bool:
    return any(re.fullmatch(_DATE, word) for word in name_words(title))


def is_series_name(title: str) -> bool:
    return bool(_SERIES_NAME.fullmatch("".join(name_words(title))))


def flag_name(title: str) -> FlagName | None:
    words = name_words(title)
    stem, negations = re.subn(rf"(not|non)(?={_END})", "", "".join(words))
    for marks, (names, _) in _FLAGS.items():
        if re.fullmatch(rf"({names})s?(flags?|bool)?", stem):
            return FlagName(marks, True, negations > 0)
    for marks, (_, hints) in _FLAGS.items():
        if any(re.fullmatch(rf"({hints})s?\d*", word) for word in words):
            return FlagName(marks, False, negations > 0)
    return None


def array_names(titles: Collection[str]) -> dict[str, str]:
    """Which arrays hold the states, the next states and so on, by our names or those of reinforcement learning."""
    states = ["states"] if "states" in titles else ["observations", "obs", "observation"]
    following = [form.format(name) for name in states for form in ("next_{}", "{}_next", "new_{}")]
    names = {"states": states, "next": following, "action": ["action", "acts", "act", "actions"]}
    names |= {"inputs": ["inputs"], "episode": ["episodes"]}
    return {part: name for part, spellings in names.items() for name in spellings if name in titles}


def _squeezed(name: object) -> str:
    return re.sub(r"[\s_\-]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def folded(name: object) -> str:
    """A name without letter case, spacing or the like."""
    return _squeezed(name).strip("#%'\"")


def _spelling(name: str) -> str:
    """A name as `folded` gives it, but with any prime."""
    text = _squeezed(name).strip('#%"')
    return text[1:].removesuffix("'") if text.startswith("'") else text


def numbered_titles(count: int) -> list[str]:
    return [f"column {number + 1}" for number in range(count)]


@dataclass(frozen=True)
class Wanted:
    """The columns that a study looks for in a log.

    `given` has the file's names for each of ours that the study maps. No names switch that part off.

    A column that it gives by number has a name such as "column 3" there, and its place, from 0, in `positions`.
    `missing` has the study's marks for no reading, if it states any, and `skip` the lines to leave out, from 1.
    """

    axes: tuple[str, ...]
    given: Mapping[str, tuple[str, ...]]
    time_format: str | None = None
    inputs: tuple[str, ...] = ()
    flag_marks: str | None = None
    positions: Mapping[str, int] = field(default_factory=dict)
    discrete: Mapping[str, DiscreteAxis] = field(default_factory=dict)
    missing: Sequence[str | float] | None = None
    skip: Collection[int] = ()
    takes_columns: bool = True  # Whether the key `columns` applies, as it does not to recorded noise.

    @property
    def is_by_number(self) -> bool:
        """Whether the axes can be found without a header."""
        return all(self.file_name(axis) in self.positions for axis in self.axes)

    @property
    def flag_names(self) -> tuple[str, ...] | None:
        """The flags that the study names. None if it says nothing of them."""
        return None if "done" in self.numeric else self.given.get("done")

    @property
    def ahead(self) -> list[str]:
        return [f"{axis}_next" for axis in self.axes]

    @property
    def numeric(self) -> list[str]:
        return [*self.axes, *self.ahead, *self.inputs]

    @property
    def named(self) -> list[str]:
        """The parts that are looked for under their own names. Inputs take the place of an action."""
        return [*self.numeric, *["action"] * (not self.inputs), "episode"]

    def file_name(self, role: str) -> str:
        return (self.given.get(role) or (role,))[0]

    def _fitting(self, header: Sequence[str], role: str, name: str) -> list[int]:
        """The positions that may hold a part. An exact name wins over a loose one, and that over another spelling."""
        if name in self.positions:
            return [at for at in [self.positions[name]] if at < len(header)]
        header = ["" if at in self.positions.values() else title for at, title in enumerate(header)]
        mapped = {given for names in self.given.values() for given in names}
        if name in header and (role in self.given or name not in mapped):
            return [at for at, title in enumerate(header) if title == name]
        taken = mapped | set(self.named) - self.given.keys()
        free = {at: _spelling(title) for at, title in enumerate(header) if title not in taken}
        patterns = [re.escape(_spelling(name))]
        if role not in self.given and role in (*self.axes, *self.ahead):
            stem = role if role in self.axes else role.removesuffix("_next")
            spelling = _NOW if role in self.axes else _NEXT
            patterns.append(spelling.format(re.escape(_spelling(self.file_name(stem)))))
        for pattern in patterns:
            matching = [at for at, title in free.items() if re.fullmatch(pattern, title)]
            # "xt" and "x_k" may be anything, unless the next state stands beside them.
            if pattern != patterns[0] and role in self.axes and not any("+1" in title for title in free.values()):
                matching = [at for at in matching if free[at][-1] in ")]"]
            if matching:
                return matching
        return []

    def axes_in(self, header: Sequence[str]) -> int:
        titles = [title.strip() for title in header]
        return sum(bool(self._fitting(titles, axis, self.file_name(axis))) for axis in self.axes)

    def absent_axis(self, header: Sequence[str], place: str) -> InputError:
        titles = [title.strip() for title in header]
        axis = next(axis for axis in self.axes if not self._fitting(titles, axis, self.file_name(axis)))
        return self._absent(titles, axis, self.file_name(axis), place)

    def _absent(self, header: Sequence[str], role: str, name: str, place: str) -> InputError:
        known = [title for title in header if title and title not in self.named]
        if name in self.positions:
            return InputError(f"{place}: `columns` gives {name} for {role!r}, and the last is column {len(header)}.")
        if name in header:
            return InputError(f"{place}: `columns` gives {clipped(name)} another part by its number. It plays one.")
        if role in self.given:
            return InputError(
                f"{place}: no column is called {clipped(name)}, which `columns` gives for {role!r}. "
                f"{suggest(name, filter(None, header))}"
            )
        kind = "input" if role in self.inputs else "axis"
        fault = f"{place}: no column is called {name!r}, as that {kind} is. {suggest(name, known or header)}"
        remedy = f' To use another, set columns = {{ {role} = "NAME" }} under [system], or give its number, from 1.'
        return InputError(fault + remedy * self.takes_columns)

    def find(self, header: Sequence[str], place: str) -> dict[str, tuple[int, ...]]:
        """The positions of each part that has columns. A time that the study does not name is looked for later."""
        positions: dict[str, tuple[int, ...]] = {}
        for role in dict.fromkeys([*self.named, *self.given]):
            for name in self.given.get(role, (role,)):
                fitting = self._fitting(header, role, name)
                if len(fitting) > 1:
                    raise InputError(f"{place}: {len(fitting)} columns could be {name!r}. Rename all but one.")
                if not fitting and (role in self.given or role in (*self.axes, *self.inputs)):
                    raise self._absent(header, role, name, place)
                if fitting:
                    positions[role] = (*positions.get(role, ()), fitting[0])
        present = [role for role in self.ahead if role in positions]
        if present and present != self.ahead:
            absent = next(role for role in self.ahead if role not in positions)
            raise InputError(
                f"{place}: there is a column {header[positions[present[0]][0]]!r}, so {absent!r} is needed too. "
                f"If it is no next state, set columns = {{ {present[0]} = false }}."
            )
        return positions


def _names(role: str, value: object, axes: Sequence[str], positions: dict[str, int]) -> tuple[str, ...]:
    may_be_several = role in ("time", "episode", "done") and role not in axes
    if value is False and role not in axes:
        return ()
    names = list(value) if may_be_several and isinstance(value, list | tuple) else [value]
    for at, entry in enumerate(names):
        if isinstance(entry, Integral) and not isinstance(entry, bool):
            if int(entry) < 1:
                raise InputError(f"columns.{role}: there is no column {entry}. Columns are counted from 1.")
            names[at], positions[f"column {entry}"] = f"column {entry}", int(entry) - 1
    if names and all(isinstance(name, str) and name.strip() for name in names):
        return tuple(str(name).strip() for name in names)
    forms = "the name of a column or its number" + (", a list of those" if may_be_several else "")
    raise InputError(f"columns.{role}: expected {forms}{'' if role in axes else ', or false'}, and got {value!r}.")


def wanted_columns(axes: Sequence[str], columns: Mapping[str, object] | None, inputs: Sequence[str] = ()) -> Wanted:
    if not isinstance(columns, Mapping | None):
        raise InputError('columns: expected a table from our names to the file\'s, such as { time = "Date" }.')
    roles = [*Wanted(axes=tuple(axes), given={}, inputs=tuple(inputs)).named, "time", "done"]
    given: dict[str, tuple[str, ...]] = {}
    positions: dict[str, int] = {}
    time_format = flag_marks = None
    for role, value in (columns or {}).items():
        if role not in roles:
            hint = suggest(str(role), roles)
            if value in roles:
                hint += f' Our name comes first, as in {value} = "{role}".'
            raise InputError(f"columns: {clipped(str(role))} is no axis or other part of a log. {hint}")
        if role == "time" and role not in axes and isinstance(value, Mapping):
            time_format = value.get("format")
            if "column" not in value or value.keys() - {"column", "format"} or not isinstance(time_format, str | None):
                raise InputError('columns.time: expected a table such as { column = "Date", format = "%d/%m/%Y" }.')
            value = value["column"]
        if role == "done" and role not in (*axes, *inputs) and isinstance(value, Mapping):
            if value.keys() != {"column", "marks"} or value["marks"] not in list(MARKS):
                raise InputError(
                    'columns.done: expected a table such as { column = "new", marks = "first" }, '
                    'where marks is "last", "first" or "before last".'
                )
            value, flag_marks = value["column"], value["marks"]
        given[role] = _names(role, value, [*axes, *inputs], positions)
    names = [name for names in given.values() for name in names]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"columns: {clipped(name)} is given twice. A column plays one part.")
    return Wanted(tuple(axes), given, time_format, tuple(inputs), flag_marks, positions)
