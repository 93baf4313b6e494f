"""What the name of a column says of it: that it is a time, in which unit, or that it parts series or episodes."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from abstraction.logs.formats.times import DAY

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
