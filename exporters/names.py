"""Names that PRISM and Storm both accept, for whatever users call their regions and actions."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from abstraction.imdp.model import BETWEEN, IMDP, UNKNOWN, goes_on_outside, own_states, start_states, stored_names
from abstraction.imdp.rewards import STEPS, Reward
from abstraction.runtime.arrays import Mask

STATE_VARIABLE = "s"
MODULE = "imdp_model"

_PRISM_KEYWORDS = """A bool clock const ctmc C double dtmc E endinit endinvariant endmodule endobservables
endrewards endsystem false formula filter func F global G init invariant I int label maxmax maxmin max mdp
minmax minmin min module X nondeterministic observable observables Pmaxmax Pmaxmin Pmax Pminmax Pminmin Pmin P
pomdp popta probabilistic prob pta rate rewards Rmaxmax Rmaxmin Rmax Rminmax Rminmin Rmin R S stochastic system
true U W deadlock o"""
_STORM_KEYWORDS = """ma ctmdp smg floor ceil atLeastOneOf atMostOneOf exactlyOneOf player endplayer T LRA MP
multi quantile HOA"""
_RESERVED = frozenset([*_PRISM_KEYWORDS.split(), *_STORM_KEYWORDS.split(), STATE_VARIABLE, MODULE])
_IDENTIFIER = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_SIGNS = {"<=": "le", ">=": "ge", "!=": "ne", "<": "lt", ">": "gt", "!": "not", "-": "minus", "+": "plus"}
# A hyphen within a word is no sign, but that of an exponent is.
_SIGN = re.compile(r"[<>!]=|[<>!+]|(?<![^\W_])-|-(?![^\W_])|(?<=\de)-")


def _spelled(name: str) -> str:
    """The name in letters, digits and underscores. Signs become words, so that u=-1 is not taken for u=1."""
    worded = _SIGN.sub(lambda sign: f" {_SIGNS[sign[0]]} ", name.replace("\N{MINUS SIGN}", "-")).strip()
    plain = unicodedata.normalize("NFKD", worded).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9_]+", "_", plain)[:50]


def safe_names(wanted: Iterable[str], taken: Iterable[str] = (), stored: Mapping[str, str] = {}) -> dict[str, str]:
    """A distinct identifier for each name. One that is `stored` stays, as does a name that is fine as it is."""
    names, used, safe = list(wanted), {*_RESERVED, *taken}, {}
    for name in sorted(names, key=lambda name: name not in stored):
        if _IDENTIFIER.fullmatch(identifier := str(stored.get(name, name))) and identifier not in used:
            safe[name] = identifier
            used.add(identifier)
    for name in names:
        if name in safe:
            continue
        stem = _spelled(name)
        candidate = stem = stem if stem[:1].isalpha() else f"n_{stem}"
        number = 0
        while candidate in used:
            number += 1
            candidate = f"{stem}_{number}"
        safe[name] = candidate
        used.add(candidate)
    return {name: safe[name] for name in names}


def _ends_named(stem: str, reward: Reward, goes_on: bool) -> list[str]:
    """The names for a reward in a file. No file holds an infinite one, so an end that is capped says so."""
    is_capped = np.isinf(reward.beyond or (0, 0)) & goes_on
    if reward.is_exact and not is_capped.any():
        return [stem]
    return [
        f"{stem}_{end}{'_capped' * bool(capped)}" for end, capped in zip(("lower", "upper"), is_capped, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class FileNames:
    """What each name of a model is called in its files. It is the same in every format."""

    labels: dict[str, str]
    cut: dict[str, str]
    unknown: str | None
    actions: dict[str, str]
    between: str | None = None
    # No format takes an interval for a reward in both tools, so one that has intervals is written as its two ends.
    rewards: dict[str, list[str]] = field(default_factory=dict)
    starts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: IMDP) -> "FileNames":
        labels = safe_names(model.labels, stored=stored_names(model, "labels"))
        cut = safe_names([f"{labels[name]}_cut" for name in model.cut], labels.values())
        unknown = safe_names([UNKNOWN], [*labels.values(), *cut.values()])[UNKNOWN]
        wanted = {
            name: _ends_named(name or STEPS, reward, goes_on_outside(model))
            for name, reward in model._rewards.items()
            if reward.is_known
        }
        # Spaces set equal names apart.
        distinct: list[str] = []
        for one in (one for ends in wanted.values() for one in ends):
            distinct.append(one + " " * sum(other.rstrip() == one for other in distinct))
        safe = iter(safe_names(distinct).values())
        starts = safe_names([f"start_{name}" for name in start_states(model)], [*labels.values(), *cut.values()])
        return cls(
            starts=dict(zip(start_states(model), starts.values(), strict=True)),
            rewards={name: [next(safe) for _ in ends] for name, ends in wanted.items()},
            labels=labels,
            cut=dict(zip(model.cut, cut.values(), strict=True)),
            unknown=unknown if model.unknown.any() else None,
            actions=safe_names(filter(None, model.actions), stored=stored_names(model, "actions")),
            between=safe_names([BETWEEN], [*labels.values(), *cut.values()])[BETWEEN] if model.stages > 1 else None,
        )

    def file_labels(self, model: IMDP) -> dict[str, Mask]:
        labels = {safe: model.labels[name] for name, safe in self.labels.items()}
        labels |= {safe: model.cut[name] for name, safe in self.cut.items()}
        labels |= {self.between: np.arange(model.states) >= own_states(model)} if self.between else {}
        return labels | ({self.unknown: model.unknown} if self.unknown else {}) | self.start_labels(model)

    def start_labels(self, model: IMDP) -> dict[str, Mask]:
        return {safe: np.isin(np.arange(model.states), start_states(model)[name]) for name, safe in self.starts.items()}

    def file_rewards(self, model: IMDP) -> dict[str, Reward]:
        rewards = model._rewards
        return {
            safe: rewards[name].end(bool(at)) for name, ends in self.rewards.items() for at, safe in enumerate(ends)
        }

    def file_actions(self, model: IMDP) -> list[str]:
        return [self.actions.get(name, "") for name in model.actions]

    @property
    def renamed(self) -> dict[str, str]:
        return {name: safe for name, safe in (*self.labels.items(), *self.actions.items()) if name != safe}
